"""Refuses a text file under privacy if a single row could decide how all rows are read.

Each check leaves a margin: two files that differ in one cell are read alike, or one is refused.
"""

from pathlib import Path

from ....errors import InputError
from ....files.cells import Row, find_separator, is_number
from ....files.text import is_guessed_code_page
from ...options import Tables
from ..table import Table, name_key

_WHY = "Under privacy, no single row may decide how the others are read."


def require_plain_top(
    first: list[str], is_header: bool, titles: list[Row], path: Path, options: Tables
) -> None:
    """`first` is the row below any titles. A header has no number, and data has two or more."""
    if titles and not is_header:
        raise InputError(
            f"{path}, line {titles[0][0]}, may be a title or a row. {_WHY} Remove the line, or add "
            "a header below it."
        )
    names_target = isinstance(options.target, str) and name_key(options.target) in map(
        name_key, first
    )
    numbers = sum(map(is_number, first))
    if options.header is None and not names_target and (numbers if is_header else numbers < 2):
        raise InputError(
            f"The first row of {path} may be a header or data. {_WHY} Set data.header to true or "
            "false."
        )


def require_plain_separator(text: str, separator: str, table: Table) -> None:
    """The header's line must show the separator by itself. Without one, so must two rows."""
    first_row = int(table.lines[0])
    above = [line for line in text.split("\n", first_row)[: first_row - 1] if line.strip()]
    witnesses = above[-1:] or [text.split("\n", k)[k - 1] for k in table.lines[:2].tolist()]
    if not text.startswith("sep=") and {find_separator(line) for line in witnesses} != {separator}:
        raise InputError(f"The separator of {table.path} is unclear. {_WHY} Set data.separator.")


def require_declared_decimal(found: str, path: Path, options: Tables) -> None:
    if found != (options.decimal or "."):
        raise InputError(f'{path} seems to have decimal commas. {_WHY} Set data.decimal to ",".')


def require_declared_encoding(data: bytes, path: Path, options: Tables) -> None:
    if not options.encoding and is_guessed_code_page(data):
        raise InputError(f"{path} is not UTF-8. {_WHY} Set data.encoding, to cp1252 for example.")
