"""CSV, TSV and their relatives."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....files.cells import Row, find_decimal, find_separator, is_number, split_rows
from ...options import CellwiseParsing, CodesReplaced, Tables
from ..table import Table, check_dense, name_key, numbered_columns, spellings_of
from . import private_layout
from .text_columns import (
    MISSING,
    keep_codes,
    keep_large_integers,
    merge_truth_values,
    read_texts,
    without_padding,
)

_SAMPLE_ROWS = 200
_CHUNK_CELLS = 200_000
_TEXT = np.dtypes.StringDType()


def parse(text: str, path: Path, options: Tables, least_width: int = 2) -> Table:
    text = re.sub(r"\A\s*# ?(?=[^\n]*\n[-+\d.])", "", text)  # numpy.savetxt's header
    separator = options.separator or find_separator(text)
    rows = split_rows(text, separator, path, isinstance(options, CodesReplaced))
    table = from_rows(rows, text.count("\n"), separator, path, options, least_width)
    if isinstance(options, CellwiseParsing) and not options.separator:
        private_layout.require_plain_separator(text, separator, table)
    return table


def from_rows(
    rows: Iterator[Row],
    count: int,
    separator: str,
    path: Path,
    options: Tables,
    least_width: int,
    text_columns: Collection[int] = (),
) -> Table:
    """About `count` rows of text, which may begin with titles and a header.

    `text_columns` are those that the file itself declares as text.
    """
    sample = list(itertools.islice(rows, _SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{path} is empty. Check the path.")
    missing = [*MISSING, *map(str, options.missing_values)]
    width = Counter(len(cells) for _, cells in reversed(sample)).most_common(1)[0][0]
    if width < least_width:
        raise InputError(
            f"{path} has one column, and a table needs features and a target. If its separator is "
            "unusual, set data.separator."
        )
    check_dense(count, width, options, path)
    titles, header, body = _split_top(sample, width, missing, path, options)
    if not body:
        raise InputError(f"{path} has a header but no rows. Check the file.")
    lines, cells = _gather(itertools.chain(body, rows), width, path)
    table = Table(path, header or numbered_columns(width), np.empty(cells.shape), lines)
    table.notes += [f"Line {line} of {path.name} is a title, and is skipped." for line, _ in titles]
    decimal = options.decimal or _decimal_of(cells, lines, separator, path)
    if cells_apart := isinstance(options, CellwiseParsing):
        private_layout.require_plain_top(header or body[0][1], bool(header), titles, path, options)
        private_layout.require_declared_decimal(decimal, path, options)
        for column, texts in enumerate(cells.T):
            read_texts(table, column, texts.tolist(), missing, decimal)
    else:
        _read_cells(table, cells, missing, decimal)
    for column, (name, texts) in enumerate(zip(table.names, cells.T, strict=True)):
        table.spellings[name] = (
            spellings_of(table.numbers[:, column], texts) if width <= 1000 else {}
        )
        keep_large_integers(table, column, texts)
        if options.text is not None:
            table.raw[column] = texts.astype(object)
        if column in text_columns and not cells_apart:
            keep_codes(table, column, texts.tolist())
        if least_width == 1:  # rows to predict: the run may tell 1.10 from 1.1
            table.exact[column] = texts
    if header is None and least_width == 1:  # rows to predict: an empty column keeps its place
        return table
    return without_padding(table, header is not None, cells_apart)


def _split_top(
    sample: list[Row], width: int, missing: list[str], path: Path, options: Tables
) -> tuple[list[Row], list[str] | None, list[Row]]:
    """The title rows, the header and the rows of data."""
    start = 0
    while start < len(sample) - 1 and _is_title(sample[start][1], width, missing):
        start += 1
    titles, (line, first), rest = sample[:start], sample[start], sample[start + 1 :]
    header = options.header
    if header is None and len(first) == width:
        header = _is_header(first, [cells for _, cells in rest], missing, options)
        if header is None:
            raise InputError(
                f"{path}, line {line}, may be a header or data: {', '.join(first)[:80]!r}. "
                "Set data.header to true or false."
            )
    if header and len(first) == width:
        return titles, first, rest
    if titles and options.header is not False and len(above := titles[-1][1]) > 1:
        if len(above) == width - 1 and all(above):  # no cell for R's row names, or a last separator
            trailing = not any(cells[-1] for _, cells in sample[start:])
            return titles[:-1], [*above, ""] if trailing else ["", *above], sample[start:]
        if 2 * sum(map(bool, above)) > width + 2:  # too full for a title
            raise _ragged(titles[-1], width, path)
    if header or (len(first) > width and not any(map(is_number, first))):
        if any(first[width:]) or len(first) < width:
            raise _ragged((line, first), width, path)
        return titles, first[:width], rest
    return titles, None, sample[start:]


def _is_title(cells: list[str], width: int, missing: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    wordy = 2 * sum(map(is_number, filled)) <= len(filled) and not is_number(filled[0])
    alone = len(filled) == 1 and cells[0] not in missing and (width > 2 or " " in cells[0])
    trailing = len(filled) == width < len(cells) and not any(cells[width:])
    return wordy and (alone or cells[0].startswith("# ") or len(cells) != width and not trailing)


def _is_header(
    first: list[str], rest: list[list[str]], missing: list[str], options: Tables
) -> bool | None:
    """None if it cannot be told."""
    named = {name_key(name) for name in (options.target, options.text) if isinstance(name, str)}
    if named & set(map(name_key, first)):
        return True
    if not rest:
        return not any(map(is_number, first))
    counting = (
        [str(int(first[-1]) - k) for k in range(len(first))][::-1] if first[-1].isdecimal() else []
    )
    if len(first) > 2 and first[1:] == counting[1:] and not first[0]:
        return True  # pandas' numbered columns, after its index
    fractions = any(
        is_number(cell) and not cell.lstrip("+-").isdecimal() for row in rest for cell in row
    )
    if first == counting and (len(first) > 3 or fractions):
        return None
    columns = [
        [row[k] for row in rest if row[k:] and row[k] not in missing] for k in range(len(first))
    ]
    numeric = [k for k, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]
    filled = [first[k] for k in numeric if first[k] not in missing]
    words = sum(not is_number(cell) for cell in filled)
    texts = [k for k, cells in enumerate(columns) if cells and k not in numeric]
    recurring = any(first[k] in columns[k] for k in texts)
    if filled and not words:
        # Numbers can be names, as years are, when every text column has a word of its own on top.
        repetitive = [k for k in texts if len(set(columns[k])) < len(rest) / 5]
        return None if repetitive and not recurring else False
    if filled:
        return True if words == len(filled) or (2 * words > len(filled) and not recurring) else None
    return not recurring


def _gather(rows: Iterator[Row], width: int, path: Path) -> tuple[np.ndarray, np.ndarray]:
    lines, blocks = [], []
    while chunk := list(itertools.islice(rows, _CHUNK_CELLS // width + 1)):
        for row in chunk:
            if len(row[1]) < width or any(row[1][width:]):
                raise _ragged(row, width, path)
        lines.append(np.array([line for line, _ in chunk]))
        blocks.append(np.array([cells[:width] for _, cells in chunk], _TEXT))
    return np.concatenate(lines), np.concatenate(blocks)


def _ragged(row: Row, width: int, path: Path) -> InputError:
    return InputError(
        f"{path}, line {row[0]}, has {len(row[1])} cells where the other rows have {width}: "
        f"{', '.join(row[1])[:80]!r}. Mend or remove the line; a cell that holds the separator "
        "needs quotes."
    )


def _decimal_of(cells: np.ndarray, lines: np.ndarray, separator: str, path: Path) -> str:
    marked = [np.strings.find(cells, mark) >= 0 for mark in ",."]
    if not marked[0].any() and separator != ";":
        return "."
    # A spread of each kind is evidence enough: a cell that breaks the rule is reported as a word.
    places = [np.argwhere(mask) for mask in marked]
    picks = np.concatenate([found[:: len(found) // 2000 + 1] for found in places])
    return find_decimal(
        ((lines[row], cells[row, column]) for row, column in picks), separator, path
    )


def _read_cells(table: Table, cells: np.ndarray, missing: list[str], decimal: str) -> None:
    # Python reads 1_000 as a number, and with decimal commas 1.000 is a thousand.
    traps = "_." if decimal == "," else "_"
    for column, texts in enumerate(cells.T):
        try:
            if any((np.strings.find(texts, mark) >= 0).any() for mark in traps):
                raise ValueError
            table.numbers[:, column] = np.strings.replace(texts, decimal, ".").astype(np.float64)
        except ValueError:
            read_texts(table, column, texts.tolist(), missing, decimal)
            merge_truth_values(table, column)
