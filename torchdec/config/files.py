"""Reading YAML, JSON and TOML into plain values, and writing YAML."""

import datetime
import io
import json
import tomllib
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError, events

from ..errors import InputError
from ..files.text import decode, read_bytes, suffix_of

MAX_BYTES = 2**18
MAX_DEPTH = 32
MAX_VALUES = 100_000
_TEXT_KEYS = (
    "out",
    "file",
    "files",
    "test_file",
    "test_files",
    "root",
    "sites",
    "site",
    "start_from",
    "second_matrix",
    "separator",
    "decimal",
)


class FromFile(str):
    """Text that, if it is a path, is relative to `folder`."""

    folder: Path


def read_config(path: Path) -> dict[str, Any]:
    text, suffix = decode(read_bytes(path, MAX_BYTES), path), suffix_of(path)
    try:
        if suffix == ".json":
            raw = json.loads(text, object_pairs_hook=_without_repeats)
        else:
            raw = tomllib.loads(text) if suffix == ".toml" else _parse_yaml(text)
        raw = _plain(raw, path.parent)
    except RecursionError as error:
        raise InputError(f"{path} nests deeper than {MAX_DEPTH} levels. Flatten it.") from error
    except (ValueError, TypeError, YAMLError) as error:
        raise InputError(f"{path} cannot be read: {_describe(error, text)}") from error
    if not text.strip():
        raise InputError(f"{path} is empty. For the built-in config, leave the file out.")
    if not isinstance(raw, dict):
        raise InputError(
            f"{path} is not a config: it must map keys to values, as in 'train: {{steps: 100}}', "
            "in YAML, or in JSON or TOML with that extension."
        )
    return raw


def parse_override(override: str) -> dict[str, Any]:
    """`a.b=1` as `{"a": {"b": 1}}`."""
    dotted, equals, text = override.partition("=")
    keys = dotted.strip().split(".")
    if not equals or not all(keys) or len(keys) > MAX_DEPTH:
        raise InputError(f"{override!r} is not an override. Write it like train.steps=100.")
    nested = _parse_value(keys[-1], text.strip(), override)
    for key in reversed(keys):
        nested = {key: nested}
    return nested


def to_yaml(values: dict[str, Any]) -> str:
    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.default_flow_style = False
    yaml.dump(values, stream)
    return stream.getvalue()


def _parse_value(key: str, text: str, override: str) -> Any:
    if key in _TEXT_KEYS and text not in ("", "null") and text[0] not in "'\"":
        return text
    structured = text.startswith(("[", "{", "'", '"'))
    try:
        value = _plain(_parse_yaml(text), None)
    except (ValueError, TypeError, YAMLError, RecursionError) as error:
        if structured:
            raise InputError(
                f"{override[:80]!r} cannot be read: {_describe(error, text)}"
            ) from error
        return text
    return text if isinstance(value, dict | list) and not structured else value


def _parse_yaml(text: str) -> Any:
    sizes, anchors, open_anchors = [0], {}, []
    for event in YAML(typ="safe", pure=True).parse(text):  # measured before aliases are expanded
        if isinstance(event, events.CollectionStartEvent):
            sizes.append(1)
            open_anchors.append(event.anchor)
        elif isinstance(event, events.CollectionEndEvent):
            anchors[open_anchors.pop()] = size = sizes.pop()
            sizes[-1] += size
        elif isinstance(event, events.NodeEvent):
            sizes[-1] += anchors.get(event.anchor, 1) if isinstance(event, events.AliasEvent) else 1
        if len(sizes) > MAX_DEPTH:
            raise RecursionError
        if sizes[-1] > MAX_VALUES:
            raise ValueError(f"with its aliases it has over {MAX_VALUES:,} values. Use fewer")
    return YAML(typ="safe", pure=True).load(text)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f'found duplicate key "{key}"')
        mapping[key] = value
    return mapping


def _plain(value: Any, folder: Path | None, depth: int = 0) -> Any:
    if depth > MAX_DEPTH:
        raise RecursionError
    if isinstance(value, dict):
        return {str(key): _plain(item, folder, depth + 1) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, folder, depth + 1) for item in value]
    if not isinstance(value, str | datetime.date | datetime.time | bytes | set):
        return value
    text = FromFile(value)
    text.folder = folder or Path()
    return text


def _describe(error: Exception, text: str) -> str:
    problem = str(getattr(error, "problem", None) or error).partition(" with value")[0]
    line = getattr(getattr(error, "problem_mark", None), "line", None)
    if isinstance(error, tomllib.TOMLDecodeError) and "line " in problem:
        line = int(problem.rpartition("line ")[2].partition(",")[0]) - 1
    if line is not None:
        problem = (
            f"line {line + 1}, {''.join(text.splitlines()[line : line + 1])[:60]!r}: {problem}"
        )
    if any(word in problem for word in ("duplicate", "twice", "overwrite")):
        return f"{problem}. The key is repeated: keep one."
    return f"{problem}." + " Indent with spaces, not tabs." * ("\\t" in problem)
