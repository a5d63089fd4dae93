"""Columns whose types, categories and missing cells are declared, by a file or a data frame."""

import unicodedata
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...._checks import listing
from ....errors import InputError, SiteWarning
from ....files.cells import to_number
from ...options import CellwiseParsing, CodesReplaced, Column, Tables, UntypedTables
from ..table import Declared, Table, name_key, spellings_of
from .text_columns import (
    MISSING,
    has_decimal_commas,
    keep_codes,
    keep_large_integers,
    merge_truth_values,
    read_texts,
    require_distinct_names,
    without_padding,
)


@dataclass
class TypedColumn:
    name: str
    cells: np.ndarray  # numbers, with NaN if missing; or strings, with "" if missing
    is_text: bool = False  # otherwise strings only spell out values, and are read as in CSV
    categories: Collection[str] | None = None  # if categorical, those that are known
    unusable_type: str | None = None  # one that is neither a number nor text, such as a date
    is_index: bool = False
    declared: Declared | None = None


def is_absent(value: Any) -> bool:
    """None, NaN, or one of pandas' own marks."""
    return value is None or not isinstance(value, str) and str(value) in ("nan", "<NA>", "NaT")


def as_texts(values: Iterable[Any]) -> np.ndarray:
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values)
    return np.array(
        ["" if v is None else unicodedata.normalize("NFC", str(v).strip()) for v in texts], object
    )


def from_columns(
    path: Path, columns: list[TypedColumn], options: Tables, unit: str = "row", trim: bool = True
) -> Table:
    """An index comes first in `columns`. `trim` drops padding and row numbers, as in CSV."""
    if not columns or not (count := len(columns[0].cells)):
        raise InputError(f"{path} has no rows. Check the file.")
    is_typed = not isinstance(options, UntypedTables)
    columns = columns if is_typed else list(map(_untyped, columns))
    names, numbers = [column.name for column in columns], np.empty((count, len(columns)))
    table = Table(path, names, numbers, np.arange(1, count + 1), unit=unit)
    table.nominal = {column.name for column in columns if column.categories is not None}
    for column in columns:
        if column.declared and not (column.declared.order and isinstance(options, CodesReplaced)):
            table.declared[column.name] = column.declared
    for place, column in enumerate(columns):
        if column.cells.dtype.kind in "iuf":
            numbers[:, place] = without_markers(column.cells, options)
        else:
            _read_strings(table, place, column, options)
        if options.text is not None and column.cells.dtype == object and not column.unusable_type:
            table.raw[place] = column.cells
        if is_typed:
            keep_large_integers(table, place, column.cells)
        if column.is_index:
            table.faults[place] = (
                f"The column {column.name or 'column 0'!r} of {path} is an index, not a feature. "
                "List it in data.drop."
            )
        elif column.unusable_type:
            table.faults[place] = wrong_type(table, place, column.unusable_type)
        elif column.is_text and column.categories is None:
            doubt_decimal_commas(table, place)
    if numerals := [
        repr(column.name)
        for place, column in enumerate(columns)
        if column.is_text and column.name not in table.nominal and place not in table.words
    ]:
        table.notes.append(
            f"In {path.name}, the text in {listing(numerals)} spells only numbers, and is read as "
            "numbers. For categories, list the column in data.categorical."
        )
    data = {column.name for column in columns if not column.is_index}
    table = without_padding(table, True, isinstance(options, CellwiseParsing)) if trim else table
    require_distinct_names(table)
    allow_named_columns(table, options)
    return _without_index(table, data, options)


def _untyped(column: TypedColumn) -> TypedColumn:
    cells = column.cells.astype(np.float64) if column.cells.dtype.kind == "f" else column.cells
    return TypedColumn(column.name, cells, categories=column.categories)


def without_markers(numbers: np.ndarray, options: Tables) -> np.ndarray:
    """NaN for `missing_values`, compared in the array's own precision: −999.9 differs in each."""
    if numbers.dtype.kind != "f" or numbers.itemsize >= 8 or not options.missing_values:
        return numbers
    with np.errstate(over="ignore"):
        markers = np.array([to_number(str(v)) for v in options.missing_values], numbers.dtype)
    return np.where(np.isin(numbers, markers[np.isfinite(markers)]), np.nan, numbers)


def _read_strings(table: Table, place: int, column: TypedColumn, options: Tables) -> None:
    texts, decimal = column.cells.tolist(), (options.decimal or ".") if column.is_text else "."
    missing = {"", *map(str, options.missing_values)}
    if isinstance(options, CellwiseParsing):
        declared = {name_key(name): own for name, own in (options.categories or {}).items()}
        is_category = column.categories is not None
        words = set(MISSING if is_category else map(str, declared.get(name_key(column.name), ())))
        read_texts(table, place, texts, missing | (set(MISSING) - words), decimal)
        if column.is_text:
            _warn_of_merged_codes(table, place, texts)
        return
    others = set(texts) - missing - set(MISSING)
    spells_numbers = bool(others) and all(to_number(text, decimal) is not None for text in others)
    # NA is a word among words and among categories, but among numbers it can only be a gap.
    if not column.is_text or (spells_numbers and column.categories is None):
        missing |= set(MISSING)
    read_texts(table, place, texts, missing, decimal)
    table.spellings[column.name] = spellings_of(table.numbers[:, place], column.cells)
    if column.is_text:
        keep_codes(table, place, texts, column.categories or ())
    else:
        merge_truth_values(table, place)


def _warn_of_merged_codes(table: Table, column: int, texts: list[str]) -> None:
    spelled: dict[float, str] = {}
    for text in sorted(set(texts)):
        if (number := to_number(text)) is not None and spelled.setdefault(number, text) != text:
            warnings.warn(
                f"In {table.path}, column {table.names[column]!r}, {spelled[number]!r} and "
                f"{text!r} count as one number in this run. If they are different codes, put a "
                "letter before each code.",
                SiteWarning,
                stacklevel=2,
            )
            return


def wrong_type(table: Table, column: int, kind: str) -> str:
    return (
        f"The column {table.names[column]!r} of {table.path} has the type {kind}, which is neither "
        "a number nor text. Convert it to numbers, or list it in data.drop or data.categorical."
    )


def doubt_decimal_commas(table: Table, column: int) -> None:
    """Text such as 1,5 may be a number or a code, and the file does not say which."""
    if has_decimal_commas(table, column):
        row = int(np.argmax(table.words[column] != ""))
        table.faults[column] = (
            f"{table.place(row, column)}: the text {table.words[column][row]!r} looks like a "
            'number with a decimal comma. Set data.decimal to ",", or list the column in '
            "data.categorical."
        )


def allow_named_columns(table: Table, options: Tables) -> None:
    """A column that the config names may be used, whatever its type."""
    keys = {name_key(column) for column in _named(options) if isinstance(column, str)}
    positions = [column for column in _named(options) if isinstance(column, int)]
    for place, name in enumerate(table.names):
        if name_key(name) in keys or place in positions or place - len(table.names) in positions:
            table.faults.pop(place, None)


def _named(options: Tables) -> list[Column | None]:
    named = options.target, options.agent_column, options.group
    return [*named, *options.categorical, *options.drop]


def _without_index(table: Table, data: set[str], options: Tables) -> Table:
    index = [place for place in table.faults if table.names[place] not in data]
    # A position counts the index, as in CSV, so leaving it out would name another column.
    if not index or any(isinstance(column, int) and column >= 0 for column in _named(options)):
        return table
    names = listing(repr(table.names[place]) for place in index)
    table.notes.append(f"The index of {table.path.name} ({names}) is left out.")
    return table.columns([place for place in range(len(table.names)) if place not in index])
