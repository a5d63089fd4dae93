"""`torchdec site`: a site's key, its tunnel, and the check of its links."""

import argparse
from pathlib import Path

from ..errors import InputError, TorchdecError
from ..sites import SiteEntry, find_site, keys, read_sites, tunnel
from ..sites.link_check import check_links
from ..sites.sites_file import checked

_ACTIONS = {
    "new": "make a key that stays on this machine, and print the site's line for the file",
    "up": "start the WireGuard tunnel to the sites of the file; it needs root",
    "down": "stop that tunnel",
    "check": "tell whether each other site answers, how fast, and what to open if not",
}


def add_actions(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    for name, summary in _ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        action.add_argument("--keys", type=Path, help="the key's folder (~/.config/torchdec)")
        if name == "new":
            action.add_argument("name", help="the site's name")
            action.add_argument("--address", help="its address in the tunnel: 10.77.0.1:29500")
            action.add_argument("--endpoint", help="its public host and UDP port, if it has one")
            continue
        action.add_argument(
            "words",
            nargs="*",
            metavar="key=value",
            help="sites=FILE (sites.yaml) and site=NAME (the one whose key is here)",
        )
        if name == "up":
            action.add_argument(
                "--print", action="store_true", help="print the config for wg-quick, and stop"
            )


def site(arguments: argparse.Namespace) -> None:
    folder = arguments.keys or keys.key_folder()
    if arguments.action == "new":
        _new(arguments, folder)
        return
    path, name = _file_and_name(arguments.words)
    if arguments.action == "down":  # the site may be out of the file by now
        names = [name] if name else [key.stem for key in folder.glob("*.key")]
        were_up = [tunnel.take_down(own) for own in names]
        print("The tunnel is down." if any(were_up) else "The tunnel was not up.")
        return
    sites = read_sites(path)
    own = find_site(sites, name or _whose_key_is_here(sites, folder), path)
    if arguments.action == "check":
        results = check_links(own, sites)
        print(*(line for _, line in results), sep="\n")
        if silent := sum(not answers for answers, _ in results):
            raise TorchdecError(f"{silent} of the {len(results)} other sites cannot be reached.")
    elif not own.key:
        raise InputError("The sites have no keys, so there is no tunnel. See torchdec site new.")
    else:
        _up(own, sites, keys.key_path(folder, own.name), arguments.print)


def _new(arguments: argparse.Namespace, folder: Path) -> None:
    given = {key: getattr(arguments, key) for key in ("name", "address", "endpoint")}
    fields = {key: checked(key, value) for key, value in given.items() if value is not None}
    keys.make_key(path := keys.key_path(folder, fields["name"]))
    line = {"name": "", "address": "10.77.0.NUMBER:29500", "key": keys.public_key(path)} | fields
    print(f"# Its private key is in {path}, and stays there.")
    print("- {" + ", ".join(f'{key}: "{value}"' for key, value in line.items()) + "}")


def _up(own: SiteEntry, sites: list[SiteEntry], key: Path, only_print: bool) -> None:
    text = tunnel.config_text(own, sites, key)
    if only_print:
        print(text, end="")
        return
    if keys.public_key(key) != own.key:
        raise InputError(
            f"The file lists another key for {own.name} than that of {key}. Put in the line that "
            f"torchdec site new {own.name} prints."
        )
    tunnel.bring_up(own.name, text, key)
    print(f"The tunnel {tunnel.interface_of(own.name)} is up, and {own.name} is at {own.host}.")


def _file_and_name(words: list[str]) -> tuple[Path, str]:
    given = {"sites": "sites.yaml", "site": ""}
    for key, _, value in (word.partition("=") for word in words):
        if key not in given or not value:
            raise InputError(f"{key!r} is not understood. Give sites=FILE and site=NAME.")
        given[key] = value
    return Path(given["sites"]), given["site"]


def _whose_key_is_here(sites: list[SiteEntry], folder: Path) -> str:
    here = [site.name for site in sites if keys.key_path(folder, site.name).exists()]
    if len(here) != 1:
        raise InputError(f"{folder} has keys of {len(here)} of the sites. Say which, as site=NAME.")
    return here[0]
