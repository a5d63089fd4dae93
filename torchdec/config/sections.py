"""Sections that name one of several kinds, each kind with its own keys."""

import dataclasses
import functools
import hashlib
import importlib
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._checks import choose, squash
from ..errors import InputError, TorchdecError
from . import live
from .files import FromFile
from .keys import Key, absolute, keys_of

Kinds = dict[str, Callable[..., Any]]
FILE_KEYS = ("file", "files")


@dataclasses.dataclass(frozen=True)
class Choice:
    """A checked section: `target` builds it from `options`."""

    name: str | None  # None if a file stands for the name
    target: Callable[..., Any]
    options: dict[str, Any]
    shared: Any = None  # the keys that every kind of the section has
    is_code: bool = False

    def build(self, *arguments: Any, **supplied: Any) -> Any:
        """Call `target`, with those of the `supplied` values that it names and the config lacks."""
        wanted = keys_of(self.target)[0]
        supplied = {key: value for key, value in supplied.items() if key in wanted}
        try:
            return self.target(*arguments, **supplied | self.options)
        except Exception as error:
            if isinstance(error, TorchdecError) or not self.is_code:
                raise
            raise InputError(f"{self.name} could not be built: {error!r}.") from error


@dataclasses.dataclass(frozen=True)
class Section:
    kinds: Kinds
    more_kinds: Callable[[], Kinds] = dict  # slow to list, so only asked for other names
    file_kind: Callable[..., Any] | None = None
    shared: Any = None  # a dataclass of the keys that all kinds have
    fixed: tuple[str, ...] = ()  # arguments that the run passes, and a config cannot
    supplied: tuple[str, ...] = ()  # arguments that the run passes unless the config does
    takes_code: bool = False
    shared_by_code: Any = None  # in place of `shared`, for the user's own kinds
    own_keys: Callable[[Any], tuple[dict[str, Key], bool]] = keys_of
    optional: bool = False
    is_call: bool = False  # whether the user's function is the thing itself, and no builder

    def kind_of(self, place: str, raw: dict[str, Any]) -> Choice:
        """The kind that `raw` names, with no options yet and the class of its shared keys."""
        name = raw.get("name")
        if live.is_live(name) or str(name).startswith(live.PREFIX):
            return self._live_kind(place, name)
        files = [key for key in FILE_KEYS if raw.get(key) is not None and self.file_kind]
        named = next(
            (kind for k, kind in self.kinds.items() if squash(k) == squash(str(name))), None
        )
        files = [key for key in files if not (named and key in keys_of(named)[0])]
        if isinstance(name, str) and ":" in name and self.takes_code:
            name, target = load_code(place, name)
            return self._own_kind(name, target)
        if len(files) + (name is not None) != 1:
            given = " and ".join(["name"] * (name is not None) + files) or "none"
            needed = "one of name and file" if self.file_kind else "a name"
            raise InputError(f"{place} needs {needed}, but has {given}.")
        if files:
            assert self.file_kind is not None
            return Choice(None, self.file_kind, {}, self.shared)
        kinds = self.kinds
        if squash(str(name)) not in map(squash, kinds):
            kinds = kinds | self.more_kinds()
        if self.takes_code and str(name).endswith(".py"):
            raise InputError(
                f"{place}.name is {name!r}. Add what to use from it, as in {name}:Net."
            )
        name = choose(f"{place}.name", name, kinds)
        return Choice(name, kinds[name], {}, self.shared)

    def _live_kind(self, place: str, thing: Any) -> Choice:
        if isinstance(thing, str) or not self.takes_code:
            raise InputError(
                f"{place} is {str(thing)[:80]}, an object of a running program. "
                + ("Pass it to td.train again." if self.takes_code else "Give its name and keys.")
            )
        if place.endswith("optimizer") and not isinstance(thing, type):
            raise InputError(
                f"{place} must be a class, but is {thing!r}. Give its options as keys."
            )
        builds = isinstance(thing, type) or (inspect.isfunction(thing) and place != "prox")
        return self._own_kind(live.name_of(thing), thing if builds else lambda: thing)

    def _own_kind(self, name: str, target: Any) -> Choice:
        if self.is_call and not isinstance(target, type) and inspect.signature(target).parameters:
            target = _binding(target)
        return Choice(name, target, {}, self.shared_by_code or self.shared, is_code=True)

    def keys(self, kind: Choice) -> tuple[dict[str, Key], dict[str, Key], bool]:
        """A kind's own keys, the shared ones, and whether it takes any others."""
        own, open_ended = self.own_keys(kind.target)
        shared = keys_of(kind.shared)[0] if kind.shared else {}
        own = {k: key for k, key in own.items() if k not in self.fixed and k not in shared}
        return own, shared, open_ended


def _binding(function: Any) -> Callable[..., Any]:
    """What builds `function` with the config's other keys as its keyword arguments."""

    def bind(**options: Any) -> Any:
        return functools.partial(function, **options) if options else function

    return bind


def load_code(place: str, spec: str) -> tuple[str, Any]:
    """The object that `file.py:Name` or `package.module:Name` names, and its absolute spelling."""
    home, _, attribute = spec.rpartition(":")
    if os.getcwd() not in sys.path:  # as under python -m, and so under torchrun
        sys.path.append(os.getcwd())
    try:
        if home.endswith(".py"):
            marked = FromFile(home)
            marked.folder = getattr(spec, "folder", Path())
            home = str(absolute(marked))
            module = _import_file(Path(home))
        else:
            module = importlib.import_module(home)
    except Exception as error:  # it is the user's code
        raise InputError(
            f"{place}.name: {home} cannot be imported: {error!r}. Mend it, or name a "
            "file of a package as package.module:Name."
        ) from error
    if not callable(getattr(module, attribute, None)):
        public = (
            name for name, value in vars(module).items() if callable(value) and name[0] != "_"
        )
        attribute = choose(f"name in {home}:", attribute, public)
    return f"{home}:{attribute}", getattr(module, attribute)


def _import_file(path: Path) -> Any:
    name = f"{path.stem}_{hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:8]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        sys.path.append(str(path.parent))  # for its own imports of the files beside it
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
