"""Weka's ARFF files."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...._checks import needing
from ....errors import InputError
from ...options import Tables
from ..table import Table, check_dense
from .typed_columns import TypedColumn, as_texts, from_columns

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_COMMENT = re.compile(rf"({_QUOTED})|\s%.*")
_ATTRIBUTE = re.compile(rf"@attribute\S*\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_NUMERIC = re.compile(r"(numeric|real|integer)\s*([\[(].*)?", re.IGNORECASE)  # with any range


def is_arff(text: str) -> bool:
    lines = (match[0] for match in re.finditer(r"[^\s][^\n]*", text))
    first = next((line for line in lines if line[0] != "%"), "")
    return bool(re.match(r"@relation\b", first, re.IGNORECASE))


def parse(text: str, path: Path, options: Tables) -> Table:
    with needing("formats", f"Reading {path}"):
        import arff

    lines = [_COMMENT.sub(r"\1", line) if "%" in line else line for line in text.split("\n")]
    start = next((k for k, line in enumerate(lines) if line.strip().lower() == "@data"), None)
    if start is None:
        raise InputError(f"{path} begins like ARFF, but has no @data line. Check the file.")
    declared = [found for line in lines[:start] if (found := _ATTRIBUTE.fullmatch(line.strip()))]
    check_dense(len(lines) - start, len(declared), options, path)
    try:
        content = arff.loads(
            [*map(_plain, lines[: start + 1], range(start + 1)), *lines[start + 1 :]]
        )
    except arff.ArffException as error:
        # Its own str() fails if the row that it quotes holds a percent sign.
        cause = error.message.replace("%d", str(error.line), 1).replace("%%", "%").rstrip(".")
        line = lines[error.line - 1].strip()[:80]
        quoted = "" if line in cause else f": {line!r}"
        raise InputError(
            f"{path} cannot be read as ARFF: {cause[:200]}{quoted}. Mend that line."
        ) from error
    except (ValueError, IndexError) as error:
        raise InputError(f"{path} cannot be read as ARFF: {error}. Mend that line.") from error
    cells = zip(*content["data"], strict=True)
    columns = [
        _typed(found[1].strip("\"'"), found[2], kind, own)
        for found, (_, kind), own in zip(declared, content["attributes"], cells, strict=False)
    ]
    return from_columns(path, columns, options, "data row")


def _plain(line: str, number: int) -> str:
    """A header line in the one form that the library reads.

    It knows no dates or ranges, cuts the fractions off an integer column, and misplaces the end of
    a quoted name.
    """
    line = line.strip()
    if not (found := _ATTRIBUTE.fullmatch(line)):
        return "@relation r" if line.lower().startswith("@relation") else line
    kind = "real" if _NUMERIC.fullmatch(found[2]) else found[2]
    return f"@attribute a{number} {'string' if _is_date(kind) else kind}"


def _is_date(declaration: str) -> bool:
    return bool(re.match(r"date\b", declaration, re.IGNORECASE))


def _typed(name: str, declaration: str, kind: Any, cells: tuple[Any, ...]) -> TypedColumn:
    if kind == "REAL":
        return TypedColumn(name, np.array(cells, float))
    if _is_date(declaration):
        return TypedColumn(name, as_texts(cells), unusable_type="date")
    categories = as_texts(kind).tolist() if isinstance(kind, list) else None
    return TypedColumn(name, as_texts(cells), is_text=True, categories=categories)
