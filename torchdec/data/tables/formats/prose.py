"""CSV with a column of prose, which would mislead the guesses that suit a table of numbers."""

import csv
import itertools
import re
import warnings
from pathlib import Path
from typing import Any

from ....errors import InputError, SiteWarning
from ....files.cells import find_separator, lines_of
from ...options import CellwiseParsing, Tables
from ..table import Table, name_key, numbered_columns
from .typed_columns import TypedColumn, as_texts, from_columns

_ONE_COLUMN = "\0"  # no decoded text holds it
_MOST_TITLES = 10


def parse(text: str, path: Path, options: Tables, needs_target: bool) -> Table:
    """If `data.text` is a name, there is a header."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    has_header = isinstance(options.text, str) if options.header is None else options.header
    separator, titles = _layout(text, options.separator or (declared and declared[1]), options)
    titles = max(titles, bool(declared))
    rows = _rows("\n" * titles + text.split("\n", titles)[-1], separator, path, options)
    if needs_target and options.target is not None:  # a spreadsheet leaves rows of empty cells
        rows = {line: cells for line, cells in rows.items() if any(map(str.strip, cells))}
    if len(rows) <= has_header:
        raise InputError(f"{path} has no rows. Check the file.")
    first = rows.pop(min(rows)) if has_header else rows[min(rows)]
    for line, cells in rows.items():
        if len(cells) < len(first) or any(cells[len(first) :]):
            raise InputError(
                f"{path}, line {line}, has {len(cells)} cells where the first has {len(first)}. "
                "Put a text that holds the separator or a line break in double quotes."
            )
    names = [name.strip() for name in first] if has_header else numbered_columns(len(first))
    columns = [as_texts(row[k] for row in rows.values()) for k in range(len(first))]
    table = from_columns(path, list(map(TypedColumn, names, columns)), options, "line")
    table.lines[:] = list(rows)
    return table


def _layout(text: str, given: str | None, options: Tables) -> tuple[str, int]:
    """The separator, and the number of lines above the header."""
    if not isinstance(options.text, str):
        return given or (_ONE_COLUMN if (found := find_separator(text)) == " " else found), 0
    top = list(itertools.islice(lines_of(text), _MOST_TITLES))
    for number, line in enumerate(top):
        for separator in given or f"{_ONE_COLUMN}\t;|,":
            names = (name_key(name.strip().strip('"')) for name in line.split(separator))
            if name_key(options.text) in names:
                return separator, number
    return given or max(",\t;|", key="".join(top[:1]).count), 0


def _rows(text: str, separator: str, path: Path, options: Tables) -> dict[int, list[str]]:
    try:
        rows = _split(text, separator, csv.QUOTE_MINIMAL)
    except ValueError as error:
        # Most TSV files quote nothing, so a text may begin with a quote.
        if separator == "\t" and not isinstance(options, CellwiseParsing):
            return _split(text, separator, csv.QUOTE_NONE)
        raise InputError(
            f"{path} cannot be split into cells at {error}. Look there for a quotation mark that "
            "is not closed, or one inside a quoted text that is not doubled."
        ) from error
    for line, cells in rows.items() if separator == "\t" else ():
        if any("\t" in cell and "\n" in cell for cell in cells):
            warnings.warn(
                f"{path}, line {line}: a quoted text spans lines that hold tabs. If those are rows "
                "of their own, remove the quotation mark that begins it.",
                SiteWarning,
                stacklevel=2,
            )
    return rows


def _split(text: str, separator: str, quoting: Any) -> dict[int, list[str]]:
    reader = csv.reader(
        lines_of(text), delimiter=separator, skipinitialspace=True, strict=True, quoting=quoting
    )
    rows, line, usual_limit = {}, 1, csv.field_size_limit(2**31 - 1)
    try:
        for cells in reader:
            if cells[1:] or "".join(cells).strip() or (cells and separator == _ONE_COLUMN):
                rows[line] = cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}") from error
    finally:
        csv.field_size_limit(usual_limit)
    return rows
