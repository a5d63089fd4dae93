"""Whether each other site answers, how fast, and what to open if it does not."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor

from .._addresses import split_address
from ..errors import InputError
from .sites_file import SiteEntry
from .tunnel import go_between

_ANY_PORT = 49999  # among those that the system picks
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
    try:
        _knock(own, other, _ANY_PORT)
    except OSError:
        return False, (
            f"{other.name} answers only on its listed port. The job also uses ports that the "
            f"system picks, so allow TCP on all ports between {own.host} and {other.host}."
        )
    job = "Its job is running." if listens else "Its job has not started."
    return True, f"{other.name} answers in {milliseconds:.1f} ms. {job}"


def _knock(own: SiteEntry, other: SiteEntry, port: int | None = None) -> bool:
    """Whether that port, or its job's, is open. A refusal is an answer too."""
    try:
        place = other.host, port or split_address(other.address)[1]
        socket.create_connection(place, _PATIENCE, (own.host, 0)).close()
    except ConnectionRefusedError:
        return False
    return True


def _remedy(own: SiteEntry, other: SiteEntry, sites: list[SiteEntry]) -> str:
    """The likely causes, in order."""
    if not own.key:
        return f"Is its machine up? Allow TCP on all ports between {own.host} and {other.host}."
    middle = None if own.endpoint or other.endpoint else go_between(sites)
    ends = [site for site in ([middle] if middle else [other, own]) if site.endpoint]
    ports = " or ".join(
        "UDP port {1} must be open to {0}, which is {2}".format(
            *split_address(str(site.endpoint)), site.name
        )
        for site in ends
    )
    return (
        f"1. It may be down, or may not have run torchdec site up. 2. {ports}. 3. Its key or this "
        "site's may differ between the two sites files: both must run site up with this same file."
    )
