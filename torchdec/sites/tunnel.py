"""The WireGuard tunnel between the sites, as a standard config for wg-quick."""

import hashlib
import os
import re
import sys
from pathlib import Path

from .._addresses import split_address
from ..errors import InputError, TorchdecError
from .sites_file import SiteEntry
from .tools import run_tool

_KEEP_OPEN_SECONDS = 15  # a firewall forgets an outgoing flow after 30 or more
# AppArmor may let WireGuard's tools read only the first. torchdec 0.1.0 used the second.
_FOLDERS = Path("/etc/wireguard"), Path("/run/torchdec")
_KEY_FROM_FILE = "PostUp = wg set %i private-key "
_FORWARDING = "PostUp = echo 1 > /proc/sys/net/ipv4/conf/%i/forwarding"


def interface_of(name: str) -> str:
    return f"td{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def go_between(sites: list[SiteEntry]) -> SiteEntry | None:
    """The site through which those without an endpoint reach each other, if they need one."""
    if sum(not site.endpoint for site in sites) < 2:
        return None
    if ":" in sites[0].host or not any(site.endpoint for site in sites):
        raise InputError(
            "Two sites without an endpoint are linked through a third, which needs an endpoint "
            "and IPv4 addresses in the tunnel. Give one of them an endpoint, or use such addresses."
        )
    return next(site for site in sites if site.endpoint)


def config_text(own: SiteEntry, sites: list[SiteEntry], key: Path) -> str:
    """It names the private key's file, and so holds nothing secret."""
    if not re.fullmatch(r"[\w./@+-]+", str(key), re.ASCII):
        raise InputError(f"wg-quick cannot take the path {key}. Pass a plainer folder as --keys.")
    middle, ip = go_between(sites), "ip -6" if ":" in own.host else "ip -4"
    table = 51_000_000 + int(interface_of(own.name)[2:], 16) % 1_000_000
    # Linux takes a packet for the tunnel's address on any interface. With these rules the answer
    # goes into the tunnel, where only listed keys get it, and so does all that is passed on.
    rules = [f"from {own.host} lookup {table}", f"iif %i lookup {table}"]
    lines = ["[Interface]", f"Address = {_only(own)}"]
    lines += [f"ListenPort = {split_address(own.endpoint)[1]}"] if own.endpoint else []
    lines += [f"{_KEY_FROM_FILE}{key}"]
    lines += [f"PostUp = {ip} route add default dev %i table {table}"]
    lines += [f"PostUp = {ip} rule add {rule}" for rule in rules]
    lines += [f"PreDown = {ip} rule delete {rule} || true" for rule in rules]
    lines += [_FORWARDING] * (own == middle)
    peers = [site for site in sites if site != own and (own.endpoint or site.endpoint)]
    beyond = [site for site in sites if site != own and site not in peers]
    for peer in peers:
        reached = [peer, *(beyond if peer == middle else [])]
        lines += ["", f"# {peer.name}", "[Peer]", f"PublicKey = {peer.key}"]
        lines += [f"AllowedIPs = {', '.join(map(_only, reached))}"]
        if peer.endpoint:
            lines += [f"Endpoint = {peer.endpoint}", f"PersistentKeepalive = {_KEEP_OPEN_SECONDS}"]
    return "\n".join(lines) + "\n"


def _only(site: SiteEntry) -> str:
    return f"{site.host}/{128 if ':' in site.host else 32}"


def bring_up(own: str, text: str, key: Path) -> None:
    """A tunnel that is up with another config or key is replaced, and comes back if this fails."""
    text = text.replace(f"{_KEY_FROM_FILE}{key}", f"PrivateKey = {key.read_text().strip()}")
    text = text.replace(_FORWARDING, f"# {_FORWARDING}")  # AppArmor may deny wg-quick that file
    earlier = next((path.read_text() for path in _applied(own) if _is_up(own)), None)
    if earlier == text:
        return
    take_down(own)
    try:
        _start(own, text)
    except TorchdecError:
        take_down(own)
        if earlier:
            _start(own, earlier)
        raise


def _start(own: str, text: str) -> None:
    path = _FOLDERS[0] / f"{interface_of(own)}.conf"
    path.parent.mkdir(mode=0o700, exist_ok=True)
    path.touch(0o600)
    path.write_text(text)
    run_tool("wg-quick", "up", str(path))
    if _FORWARDING in text:
        Path("/proc/sys/net/ipv4/conf", interface_of(own), "forwarding").write_text("1")


def take_down(own: str) -> bool:
    """Returns whether it was up."""
    paths = _applied(own)
    if was_up := _is_up(own) and bool(paths):
        run_tool("wg-quick", "down", str(paths[0]))
    for path in paths:
        path.unlink()
    return was_up


def _is_up(own: str) -> bool:
    return interface_of(own) in run_tool("wg", "show", "interfaces").split()


def _applied(own: str) -> list[Path]:
    """The config that the tunnel was started with, if there is one."""
    if sys.platform != "linux" or os.geteuid():
        raise InputError(
            "The tunnel needs root on Linux. Run this with sudo, or give your administrator the "
            "config that torchdec site up --print writes."
        )
    paths = (folder / f"{interface_of(own)}.conf" for folder in _FOLDERS)
    return [path for path in paths if path.exists()]
