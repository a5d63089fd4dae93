"""From plain values to a checked `Config`, and back."""

import dataclasses
from pathlib import Path
from typing import Any

from .._checks import suggest
from ..errors import InputError
from . import live
from .auto_weight import auto_penalty
from .keys import REQUIRED, Key, checked, keys_of, unmarked
from .kinds.graphs import UNDIRECTED
from .records import TermKeys
from .schema import RECORDS, SECTIONS
from .sections import Choice, Section

_FUNCTION = Section({}, takes_code=True, is_call=True)


def within(place: str, key: str) -> str:
    return f"{place}.{key}" if place else key


def check(place: str, raw: Any) -> Any:
    """The record or section at `place`, where "" is the whole config."""
    if not isinstance(raw, dict):
        key = next(iter(keys_of(RECORDS[place])[0])) if place in RECORDS else "name"
        raise InputError(
            f"{place} is {raw!r}, but must be a section of keys and values. Set one of its keys, "
            f"such as {within(place, key)}."
        )
    if place in RECORDS:
        return RECORDS[place](**_check_keys(place, raw, keys_of(RECORDS[place])[0]))
    section = SECTIONS[place]
    if "name" not in raw and not raw.keys() & {"file", "files"}:
        for key in raw:
            if suggest(key, ["name", "file"]).startswith("Did"):
                raise InputError(
                    f"Unknown key {within(place, key)}. {suggest(key, ['name', 'file'])}"
                )
    kind = section.kind_of(place, raw)
    if place == "prox" and not kind.is_code and raw.get("weight") == "auto":
        return auto_penalty(raw)
    own, shared, open_ended = section.keys(kind)
    given = {key: value for key, value in raw.items() if key != "name"}
    if not kind.is_code and kind.name is not None:
        given = {k: v for k, v in given.items() if v is not None or k not in ("file", "files")}
    if place == "topology" and kind.name in UNDIRECTED and given.get("directed") is False:
        del given["directed"]
    # An objective may have an argument of its own that is called terms.
    is_problem = place == "problem" and kind.is_code
    terms: Any = given.pop("terms", None) if is_problem else None
    if open_ended:
        own |= {key: Key(Any, None) for key in given if key not in own | shared}
    # Only torchdec's own defaults are written down: those of other code need not be plain values.
    is_ours = getattr(kind.target, "__module__", "").startswith("torchdec.") and not kind.is_code
    unset = [key for key in own if key not in given]
    implicit = [
        k for k in unset if k in section.supplied or not (is_ours or own[k].default is REQUIRED)
    ]
    values = _check_keys(place, given, own | shared, implicit, kind.name or "a file")
    if is_problem and are_terms(terms):
        values["terms"] = list(map(_check_term, terms))
    common = kind.shared(**{key: values.pop(key) for key in shared}) if kind.shared else None
    values |= {"terms": terms} if terms and not are_terms(terms) else {}
    return dataclasses.replace(kind, options=values, shared=common)


def are_terms(raw: Any) -> bool:
    listed = raw if isinstance(raw, list) else []
    return any(isinstance(term, dict) and term.keys() & {"prox", "of"} for term in listed)


def _check_term(raw: Any) -> TermKeys:
    if not isinstance(raw, dict) or raw.keys() != {"prox", "of"}:
        raise InputError(
            f"problem.terms holds {raw!r}. Write each as {{prox: {{name: l1, weight: 0.1}}, "
            "of: file.py:Name}."
        )
    prox, of = (own if isinstance(own, dict) else {"name": own} for own in (raw["prox"], raw["of"]))
    if prox.get("weight") == "auto":
        raise InputError("A term's weight cannot be auto. Give it as a number.")
    function = _FUNCTION.kind_of("problem.terms.of", of)
    options = {key: value for key, value in of.items() if key != "name"}
    return TermKeys(check("prox", prox), dataclasses.replace(function, options=options))


def _check_keys(
    place: str, raw: dict[str, Any], keys: dict[str, Key], implicit: Any = (), kind: str = ""
) -> dict[str, Any]:
    for name in raw:
        if name not in keys:
            for_kind = f" for {kind}" if kind else ""
            names = ["name"] * bool(kind) + list(keys)
            raise InputError(f"Unknown key {within(place, name)}{for_kind}. {suggest(name, names)}")
    values = {}
    for name, key in keys.items():
        inner, value = within(place, name), raw.get(name, key.default)
        if name in implicit:
            continue
        if value is REQUIRED:
            raise InputError(
                f"{inner} is missing{f', and {kind} needs it' if kind else ''}. Set it."
            )
        if inner in SECTIONS or inner in RECORDS:
            values[name] = None if value is None and key.default is None else check(inner, value)
        elif inner == "compare.methods" and isinstance(value, list):
            values[name] = value  # each is checked as a config of its own
        else:
            values[name] = checked(inner, value, key.type)
    return values


def resolved(value: Any) -> Any:
    """Plain values that `check` turns into `value` again."""
    if isinstance(value, Choice):
        named = {"name": value.name} if value.name else {}
        return (
            named | (options := resolved(value.options)) | (resolved(value.shared) or {}) | options
        )
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return resolved(vars(value))
    if isinstance(value, dict):
        return {key: resolved(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [resolved(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return live.name_of(value) if live.is_live(value) else unmarked(value)
