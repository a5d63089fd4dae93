"""The file that lists a job's sites.

Each site writes its own line, and every other site runs commands from it as root. So each value
must match a pattern that leaves no room for anything but a name, an address or a key.
"""

import ipaddress
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from .._addresses import join_address, split_address
from .._checks import suggest
from ..errors import InputError
from ..files.text import decode, read_bytes

_MOST_BYTES = 2**18
_PORT = r":[1-9]\d{0,4}"
_FORMS = {
    "name": (r"[A-Za-z0-9][\w-]{0,62}", "letters, digits, - and _"),
    "address": (rf"([\d.]+|\[[\da-fA-F:.]+\]){_PORT}", '"10.77.0.1:29500" or "[fd77::1]:29500"'),
    # The last character has two spare bits, and wg rejects a key that sets them.
    "key": (
        r"[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=",
        "the public key that torchdec site new prints",
    ),
    "endpoint": (
        rf"([A-Za-z0-9][A-Za-z0-9.-]{{0,252}}|\[[\da-fA-F:.]+\]){_PORT}",
        'a host and a UDP port, as in "example.org:51820"',
    ),
}
_EXAMPLE = '- {name: cleveland, address: "10.77.0.1:29500"}'


@dataclass(frozen=True)
class SiteEntry:
    name: str
    address: str  # at which its job listens
    key: str | None = None  # WireGuard's public one
    endpoint: str | None = None  # at which its tunnel can be reached from outside

    @property
    def host(self) -> str:
        return split_address(self.address)[0]


def checked(field: str, value: Any) -> str:
    pattern, form = _FORMS[field]
    if not (isinstance(value, str) and re.fullmatch(pattern, value, re.ASCII)):
        raise InputError(f"the {field} is {str(value)[:80]!r}. Write it as {form}.")
    if field in ("address", "endpoint") and split_address(value)[1] > 65535:
        raise InputError(f"the {field} is {value!r}, but a port is at most 65535.")
    if field != "address":
        return value
    host, port = split_address(value)
    try:
        number = ipaddress.ip_address(host)
    except ValueError as error:
        raise InputError(f"the address is {value!r}. Write it as {form}.") from error
    if number.is_unspecified or number.is_multicast:
        raise InputError(f"the address is {value!r}, which is not one machine's. Give its own.")
    return join_address(str(number), port)


def read_sites(path: Path) -> list[SiteEntry]:
    try:
        entries = YAML(typ="base").compose(decode(read_bytes(path, _MOST_BYTES), path))
    except (YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: "
            f"{getattr(error, 'problem', 'it is no YAML')}. Write each site as: {_EXAMPLE}"
        ) from error
    if entries is None or entries.id != "sequence" or len(entries.value) < 2:
        raise InputError(f"{path} must list two sites or more, each on a line like: {_EXAMPLE}")
    sites: list[SiteEntry] = []
    for entry in entries.value:
        try:
            _require_fit(site := _site_of(entry), sites)
        except InputError as error:
            raise InputError(f"{path}, line {entry.start_mark.line + 1}: {error}") from None
        sites.append(site)
    return sites


def _site_of(entry: Any) -> SiteEntry:
    if entry.id != "mapping" or any(part.id != "scalar" for pair in entry.value for part in pair):
        raise InputError(f"this is not a site. Write it like: {_EXAMPLE}")
    fields: dict[str, str] = {}
    for field, value in ((key.value, value.value) for key, value in entry.value):
        if field not in _FORMS:
            raise InputError(f"a site has no {field[:40]!r}. {suggest(field, list(_FORMS))}")
        if field in fields:
            raise InputError(f"the {field} is given twice. Keep one.")
        fields[field] = checked(field, value)
    for field in (field for field in ("name", "address") if field not in fields):
        raise InputError(f"the {field} is missing. Write it like: {_EXAMPLE}")
    if "endpoint" in fields and "key" not in fields:
        raise InputError("an endpoint needs a key. Run torchdec site new at that site.")
    return SiteEntry(**fields)


def _require_fit(site: SiteEntry, earlier: list[SiteEntry]) -> None:
    for other in earlier:
        for field in ("name", "address", *(("key", "host") if site.key else ())):
            if getattr(site, field) == getattr(other, field):
                raise InputError(f"{other.name} has this {field} too. Give each site its own.")
        if (":" in site.host) != (":" in other.host):
            raise InputError(f"{other.name}'s address is of another kind. Use only IPv4 or IPv6.")
        if bool(site.key) != bool(other.key):
            raise InputError(
                f"only one of {site.name} and {other.name} has a key, so their link would be open. "
                "Give every site a key, or none if the network is private already."
            )


def find_site(sites: list[SiteEntry], name: str, path: Path) -> SiteEntry:
    for site in sites:
        if site.name == name:
            return site
    raise InputError(f"{path} lists no site {name!r}. {suggest(name, [s.name for s in sites])}")
