"""JSON Lines: an object on each line, whose keys are the columns."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from ....errors import InputError
from ....files.text import suffix_of
from ...options import CellwiseParsing, Tables
from ..table import Table, check_dense
from .frames import typed_column
from .typed_columns import from_columns


def is_json_lines(text: str, path: Path) -> bool:
    if suffix_of(path) in (".jsonl", ".ndjson"):
        return True
    return bool(re.match(r'\s*\{\s*"[^\n]*\}[ \t]*\n\s*\{', text))


def parse(text: str, path: Path, options: Tables) -> Table:
    """A key that a line lacks is a missing cell."""
    rows = {k: _row(line, k, path) for k, line in enumerate(text.split("\n"), 1) if line.strip()}
    names = dict.fromkeys(name for row in rows.values() for name in row)
    if isinstance(options, CellwiseParsing) and any(
        [*row] != [*names] for row in [*rows.values()][:2]
    ):
        raise InputError(
            f"The first two lines of {path} must each give all keys, in one order, so that no "
            "single row decides the order of the columns. Write null for a missing value."
        )
    has_chats = isinstance(next(iter(rows.values()), {}).get("messages"), list)
    if has_chats and options.text in ("messages", None) and "messages" not in options.drop:
        raise InputError(
            f"{path} holds chats as lists of messages. Turn each into one text with the "
            "tokenizer's apply_chat_template(messages, tokenize=False), and name that in data.text."
        )
    check_dense(len(rows), len(names), options, path)
    columns = [
        typed_column(name.strip(), np.fromiter((row.get(name) for row in rows.values()), object))
        for name in names
    ]
    if isinstance(options, CellwiseParsing) and options.decimal == ",":
        raise InputError(
            f"Each cell of {path} is read by itself, so its numbers must be JSON's own. Use "
            "decimal points, and unset data.decimal."
        )
    table = from_columns(path, columns, options, "line")
    table.lines = np.array(list(rows))
    return table


def _row(line: str, number: int, path: Path) -> dict[str, Any]:
    try:
        row = json.loads(line, object_pairs_hook=_once_each, strict=False)
        if not isinstance(row, dict):
            raise ValueError("it is not an object")
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}, line {number}, is not JSON Lines: {getattr(error, 'msg', error)}. Write one "
            'object on each line, as in {"text": "hello", "label": 1}.'
        ) from error
    return row


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("it gives a key twice")
    return found
