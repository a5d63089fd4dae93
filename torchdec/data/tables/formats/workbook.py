"""Excel workbooks."""

import dataclasses
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ...._checks import listing, needing
from ....errors import InputError
from ....files.cells import Row, to_number
from ...options import CellwiseParsing, Tables, UntypedTables
from ..table import Table, check_dense, check_unpacked, name_key
from .delimited import from_rows
from .typed_columns import allow_named_columns, as_texts, doubt_decimal_commas, wrong_type

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')
_UNSAVED = "=(no saved value)"
_SAVE_AGAIN = (
    "a formula has no saved value. Open the file in a spreadsheet program, and save it from there."
)


@dataclasses.dataclass
class _Content:
    """A sheet's rows as text, and what the types of its cells say."""

    rows: list[Row] = dataclasses.field(default_factory=list)
    number_columns: set[int] = dataclasses.field(default_factory=set)  # with at least one number
    errors: set[str] = dataclasses.field(default_factory=set)  # such as #DIV/0!
    dates: set[str] = dataclasses.field(default_factory=set)  # also times and durations


def parse(data: bytes, path: Path, options: Tables, least_width: int) -> Table:
    with needing("formats", f"Reading {path}"):
        import openpyxl

    def opened(data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_unpacked(sum(entry.file_size for entry in archive.infolist()), path)
            sheets = (name for name in archive.namelist() if "worksheets/" in name)
            has_formulas = any(_FORMULA.search(archive.read(name)) for name in sheets)
            never_calculated = bool(_RECALCULATE.search(archive.read("xl/workbook.xml")))
        with warnings.catch_warnings(action="ignore"):  # they are about styles
            book = opened(data_only=True)
            sheet = _chosen(book.worksheets, path, options.sheet, least_width)
            formulas = opened(data_only=False)[sheet.title] if has_formulas else None
            unsaved = _unsaved(sheet, formulas, never_calculated) if formulas else set()
            content = _content(sheet, unsaved, path, options)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on those of zipfile and of its XML parser
        raise InputError(f"{path} cannot be read as xlsx: {error!r}. Save it again.") from error
    is_typed = not isinstance(options, UntypedTables)
    rows, errors = content.rows, content.errors if is_typed else set()
    missing = [
        *options.missing_values,
        *sorted(errors) * (not isinstance(options, CellwiseParsing)),
    ]
    options = dataclasses.replace(options, decimal=".", missing_values=missing)
    text_columns = set(range(len(rows[0][1]) if rows and is_typed else 0)) - content.number_columns
    table = from_rows(iter(rows), len(rows), ",", path, options, least_width, text_columns)
    table.unit = "row"
    if is_typed:
        _mark_faults(table, content.dates, options)
    if errors:
        table.notes.append(
            f"In {path.name}, the errors {listing(sorted(errors))} count as missing."
        )
    if options.sheet is None and len(book.worksheets) > 1:
        table.notes.append(
            f"Of the {len(book.worksheets)} sheets of {path.name}, {sheet.title!r} is read. For "
            "another, set data.sheet."
        )
    return table


def _mark_faults(table: Table, dates: set[str], options: Tables) -> None:
    if _UNSAVED in table.names:
        raise InputError(f"{table.path}, the header: {_SAVE_AGAIN}")
    for column, cells in table.words.items():
        doubt_decimal_commas(table, column)
        if set(cells) <= {"", *dates}:
            table.faults[column] = wrong_type(table, column, "date or time")
    allow_named_columns(table, options)
    for column, cells in table.words.items():
        for row in np.flatnonzero(cells == _UNSAVED)[:1]:
            table.faults[column] = f"{table.place(row, column)}: {_SAVE_AGAIN}"


def _chosen(sheets: list[Any], path: Path, wanted: str | int | None, least_width: int) -> Any:
    if wanted is None:
        tables = (s for width in (least_width, 1) for s in sheets if _shows_cells(s, width))
        return next(tables, sheets[0])
    for sheet in sheets:
        if name_key(sheet.title) == name_key(str(wanted)):
            return sheet
    if isinstance(wanted, int) and 0 <= wanted < len(sheets):
        return sheets[wanted]
    if least_width == 1 and len(filled := [s for s in sheets if _shows_cells(s, 1)]) == 1:
        return filled[0]  # of rows to predict: data.sheet was meant for the training file
    raise InputError(
        f"data.sheet is {wanted!r}, but {path} has the sheets {listing(s.title for s in sheets)}."
    )


def _shows_cells(sheet: Any, in_a_row: int) -> bool:
    sheet.reset_dimensions()
    top = sheet.iter_rows(1, 50, values_only=True)
    return sheet.sheet_state == "visible" and any(
        len(row) - row.count(None) >= in_a_row and any(row) for row in top
    )


def _unsaved(values: Any, formulas: Any, never_calculated: bool) -> set[tuple[int, int]]:
    """The row and column of each formula that a program wrote, and no spreadsheet calculated."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()
    saved = {
        (formula.row, formula.column): (cell.value, cell.data_type)
        for pair in zip(values.iter_rows(), formulas.iter_rows(), strict=True)
        for cell, formula in zip(*pair, strict=True)
        if formula.data_type == "f"
    }
    if never_calculated and set(saved.values()) == {(0, "n")}:  # XlsxWriter stores 0 for each
        return set(saved)
    return {place for place, value in saved.items() if value == (None, "n")}


def _content(sheet: Any, unsaved: set[tuple[int, int]], path: Path, options: Tables) -> _Content:
    sheet.reset_dimensions()  # the stated ones are often wrong
    content, rows, width = _Content(), [], 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = as_texts(cell.value for cell in row).tolist()
        for column, cell in enumerate(row):
            if (number, column + 1) in unsaved:
                cells[column] = _UNSAVED
            elif cells[column] and cell.data_type == "e":
                content.errors.add(cells[column])
                cells[column] = "NA" if isinstance(options, CellwiseParsing) else cells[column]
            elif cells[column] and cell.data_type == "d":
                content.dates.add(cells[column])
            elif cells[column] and cell.data_type == "n":
                content.number_columns.add(column)
            elif options.decimal == "," and (value := to_number(cells[column], ",")) is not None:
                cells[column] = cells[column] if cells[column].isdecimal() else repr(value)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
            width = max(width, len(cells))
            check_dense(len(rows), width, options, path)
    content.rows = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    return content
