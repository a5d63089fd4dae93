"""CSV with a column of prose, which would mislead the guesses that suit a table of numbers."""

import csv
import re
from pathlib import Path
from typing import Any

from ....errors import InputError
from ....files.cells import find_separator, lines_of
from ...options import Tables
from ..table import Table, name_key, numbered_columns
from .typed_columns import TypedColumn, as_texts, from_columns

_ONE_COLUMN = "\0"  # no decoded text holds it


def parse(text: str, path: Path, options: Tables) -> Table:
    """If `data.text` is a name, the first row is the header."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    body = "\n" + text[declared.end() :] if declared else text
    has_header = isinstance(options.text, str) if options.header is None else options.header
    separator = options.separator or (declared[1] if declared else _separator(body, options))
    rows = _rows(body, separator, path)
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


def _separator(text: str, options: Tables) -> str:
    if not isinstance(options.text, str):
        return _ONE_COLUMN if (found := find_separator(text)) == " " else found
    header = next((line for line in lines_of(text) if line.strip()), "")
    for separator in (_ONE_COLUMN, "\t", ";", "|", ","):
        names = (name_key(name.strip().strip('"')) for name in header.split(separator))
        if name_key(options.text) in names:
            return separator
    return max(",\t;|", key=header.count)


def _rows(text: str, separator: str, path: Path) -> dict[int, list[str]]:
    try:
        return _split(text, separator, csv.QUOTE_MINIMAL)
    except ValueError as error:
        if separator == "\t":  # most TSV files quote nothing, so a text may begin with a quote
            return _split(text, separator, csv.QUOTE_NONE)
        raise InputError(
            f"{path} cannot be split into cells at {error}. Look there for a quotation mark that "
            "is not closed, or one inside a quoted text that is not doubled."
        ) from error


def _split(text: str, separator: str, quoting: Any) -> dict[int, list[str]]:
    reader = csv.reader(
        lines_of(text), delimiter=separator, skipinitialspace=True, strict=True, quoting=quoting
    )
    rows, line, usual_limit = {}, 1, csv.field_size_limit(2**31 - 1)
    try:
        for cells in reader:
            if any(map(str.strip, cells)) or cells == [""]:
                rows[line] = cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}") from error
    finally:
        csv.field_size_limit(usual_limit)
    return rows
