"""Whether each other site answers, how fast, and what to open if it does not."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor

from .._addresses import split_address
from ..errors import InputError
from .sites_file import SiteEntry
from .tunnel import go_between

_PATIENCE = 6.0  # seconds; WireGuard repeats a handshake after 5


def check_links(own: SiteEntry, sites: list[SiteEntry]) -> list[tuple[bool, str]]:
    """For each other site, whether it answers, and a line that says more."""
    try:
        socket.create_server((own.host, 0), family=_family(own)).close()
    except OSError as error:
        remedy = "Run torchdec site up first." if own.key else "Correct its line in the file."
        raise InputError(f"This machine lacks {own.name}'s address {own.host}. {remedy}") from error
    with ThreadPoolExecutor(32) as threads:
        others = (site for site in sites if site != own)
        return list(threads.map(lambda site: _check(own, site, sites), others))


def _family(site: SiteEntry) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in site.host else socket.AF_INET


def _check(own: SiteEntry, other: SiteEntry, sites: list[SiteEntry]) -> tuple[bool, str]:
    try:
        _knock(own, other)  # the first may wait for a handshake
        start, listens = time.perf_counter(), _knock(own, other)
    except OSError:
        return False, f"{other.name} does not answer. {_remedy(own, other, sites)}"
    milliseconds = 1000 * (time.perf_counter() - start)
    job = "Its job is running." if listens else "Its job has not started."
    return True, f"{other.name} answers in {milliseconds:.1f} ms. {job}"


def _knock(own: SiteEntry, other: SiteEntry) -> bool:
    """Whether its job's port is open. A refusal is an answer too."""
    try:
        socket.create_connection(split_address(other.address), _PATIENCE, (own.host, 0)).close()
    except ConnectionRefusedError:
        return False
    return True


def _remedy(own: SiteEntry, other: SiteEntry, sites: list[SiteEntry]) -> str:
    if not own.key:
        return f"Allow TCP on all ports between {own.host} and {other.host}."
    middle = None if own.endpoint or other.endpoint else go_between(sites)
    reached = middle or (other if other.endpoint else own)
    host, port = split_address(str(reached.endpoint))
    return (
        f"It must run torchdec site up with this same file, and UDP port {port} must be open to "
        f"{host}, which is {reached.name}."
    )
