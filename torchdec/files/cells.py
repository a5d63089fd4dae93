"""Delimited text as rows of cells, and cells as numbers, however a spreadsheet wrote them."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import InputError

Row = tuple[int, list[str]]  # the line number, and the cells without surrounding spaces

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 200
_SPACED_NUMBER = r"([-+\d.]+|\S+\s+\S+)(\s+[-+\d.]+)+"
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’\xa0\u202f]\d{{3}})+)(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+){_EXPONENT}",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}


def lines_of(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def find_separator(text: str) -> str:
    """The separator that cuts the most lines into one number of cells. " " is any white space."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1]
    filled = (line for line in lines_of(text) if line.strip() and line.lstrip()[0] not in "#%")
    sample = list(itertools.islice(filled, _SAMPLE_LINES))
    scores = {}
    for separator in _SEPARATORS:
        try:
            rows = [cells for _, cells in _split(sample, separator, strict=False)]
        except csv.Error:
            continue
        names = rows[0] if rows and not any(" " in c or is_number(c) for c in rows[0]) else []
        if separator == "," and len(names) < 2:  # in "1 2,5", the comma is a decimal one
            rows = [row for row in rows if not re.fullmatch(_SPACED_NUMBER, row[0])]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if widths:  # a separator on most lines wins over a later one, however ragged it cuts
            scores[separator] = max(min(widths.total() / len(sample), 0.6), 0.01)
    return max(scores, key=lambda separator: scores[separator], default=",")


def split_rows(text: str, separator: str, path: Path, trims_inside: bool = False) -> Iterator[Row]:
    """The rows that are not blank. `trims_inside` is how earlier runs read `"a ""b"" , c"`."""
    line, mark = 0, re.escape(separator)
    if separator != " " and '" ' in text:  # csv's strict mode refuses spaces after a closing quote
        cell = '"' if trims_inside else rf'(?:^|{mark}) *"(?:[^"]++|"")*+"'
        text = re.sub(rf"({cell})(?: +(?={mark}|$))?", r"\1", text, flags=re.MULTILINE)
    try:
        for line, cells in _split(lines_of(text), separator, strict=True):
            if not (line == 1 and cells[0].startswith("sep=") and not any(cells[1:])):
                yield line, cells
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be split into cells after line {line}: {error}. Look there for a "
            "quotation mark that is not closed."
        ) from error


def _split(lines: Iterable[str], separator: str, strict: bool) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield line, cells
        line = reader.line_num + 1


def to_number(cell: str, decimal: str = ".") -> float | None:
    cell = cell.replace("−", "-")
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    return float(re.sub(rf"[^-+\deE{decimal}]", "", cell).replace(",", "."))


def is_number(cell: str) -> bool:
    return to_number(cell) is not None or to_number(cell, ",") is not None


def find_decimal(cells: Iterable[tuple[int, str]], separator: str, path: Path) -> str:
    """The decimal mark of a file, from its cells (with their lines) that hold a point or comma."""
    proof: dict[str, str] = {}
    doubt = None
    for line, cell in cells:
        marks = [mark for mark in ".," if to_number(cell, mark) is not None]
        if len(marks) == 1:
            proof.setdefault(marks[0], f"{cell!r} on line {line}")
        elif marks and ("," in cell or separator == ";"):
            doubt = doubt or f"{cell!r} on line {line}"
    if len(proof) == 2:
        raise InputError(
            f"{path} mixes decimal points ({proof['.']}) with decimal commas ({proof[',']}). "
            "Write all numbers one way."
        )
    if doubt and not proof:
        raise InputError(
            f"In {path}, {doubt} may have decimals or thousands. Say which mark is the decimal one "
            'with the decimal setting ("." or ","), or write the numbers without grouping.'
        )
    return next(iter(proof), ".")
