"""Checksums of the user's own code. A change may be a harmless repair, so it only warns."""

import ast
import contextlib
import importlib.util
import site
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from pathlib import Path

from .._checks import listing
from ..config import Choice, Config
from ..errors import SiteWarning
from ..network import Network, Summary
from .identity import digest

_INSTALLED = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
_LIBRARIES = [Path(__file__).resolve().parents[1], *(Path(own).resolve() for own in _INSTALLED)]


def code_digests(config: Config) -> dict[str, str]:
    """Of each file that the config names. They are part of the name of a run's folder."""
    return {
        f"the code of {key}": digest(_lines(Path(home)) if home.endswith(".py") else [])
        for key, home in _homes(config).items()
    }


def imported_digests(config: Config) -> dict[str, str]:
    """Of all other modules of the user's that those import, however indirectly.

    A module that is named as `package.module:Name` counts here too. Installed libraries do not.
    """
    found = {}
    for key, home in _homes(config).items():
        named = Path(home).resolve() if home.endswith(".py") else None
        files: set[Path] = set()
        _collect(named or _file_of(home), "" if named else _package_of(home), files)
        if files := files - {named}:  # type: ignore[operator]
            found[f"the code that {key} imports"] = digest(sorted(map(_lines, files)))
    return found


def warn_of_unlike_code(config: Config, network: Network) -> None:
    """All ranks."""
    own, keys = code_digests(config) | imported_digests(config), list(_homes(config))
    digests = [digest([own[name] for name in own if key in name.split()]) for key in keys]
    everyone = network.ranks.values(Summary.CHECKSUMS, digests)
    for place, key in enumerate(keys):
        if others := [k for k, theirs in enumerate(everyone) if theirs[place] != digests[place]]:
            warnings.warn(
                f"The code of {key}, or a module that it imports, is not the same here as on "
                f"{listing(map(network.ranks.name, others))}. If they compute different things, "
                "the joint model is wrong. Give every machine the same files.",
                SiteWarning,
                stacklevel=2,
            )


def _homes(config: Config) -> dict[str, str]:
    """The file or module of each section that is the user's own."""
    own = {key: c for key, c in vars(config).items() if isinstance(c, Choice) and c.is_code}
    for number, term in enumerate(config.terms, 1):
        own |= {f"term{number}.{key}": c for key, c in vars(term).items() if c.is_code}
    return {key: str(choice.name).rpartition(":")[0] for key, choice in own.items()}


def _lines(file: Path) -> list[str]:
    """Without comments and blank lines."""
    lines = file.read_text(errors="replace").splitlines()
    return [line.rstrip() for line in lines if line.strip() and line.strip()[0] != "#"]


def _collect(file: Path | None, package: str, files: set[Path]) -> None:
    if file is not None and file not in files:
        files.add(file)
        for name in _imports(file, package):
            _collect(_file_of(name), _package_of(name), files)


def _imports(file: Path, package: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):  # a relative one outside of a package
                home = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (home, *(f"{home}.{alias.name}" for alias in node.names))


def _file_of(name: str) -> Path | None:
    """The source of a module that has been imported, unless it is a library's."""
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "").resolve()
    is_own = file.suffix == ".py" and not any(map(file.is_relative_to, _LIBRARIES))
    return file if is_own and file.exists() else None


def _package_of(name: str) -> str:
    return getattr(sys.modules.get(name), "__package__", None) or ""
