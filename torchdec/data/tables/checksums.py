"""Checksums of the files that a rank has read."""

from pathlib import Path
from typing import Any

import numpy as np

from ..loaded import checksum
from .reading import Files


def rows_and_checksum(files: Files, number: int) -> list[Any]:
    """Of what was read, so that two copies of a file may differ in encoding and line ends."""
    table, matrix = files.tables[number], files.matrices[number] if files.matrices else None
    entries = () if matrix is None else (matrix.data, matrix.indices, matrix.indptr)
    words = ["\n".join(table.words[column]) for column in sorted(table.words)]
    words += ["\n".join(cells) for cells in table.raw.values() if table.unit != "image"]
    return [len(table), checksum(table.numbers, *entries, *words)]


def exact_checksum(files: Files, number: int) -> str:
    """Of all columns that a run uses, to the last digit. An image counts by its name and size."""
    table = files.tables[number].whole or files.tables[number]
    matrix = files.matrices[number] if files.matrices else None
    parts: list[Any] = [table.numbers, *([] if matrix is None else [matrix.data])]
    parts += [own for by in (table.words, table.exact) for _, own in sorted(by.items())]
    parts += table.side.values()
    for cells in table.raw.values():
        named = (f"{Path(own).name} {Path(own).stat().st_size}" for own in cells)
        parts.append(np.array(list(named), object) if table.unit == "image" else cells)
    bits = (
        "\n".join(own) if own.dtype == object else np.nan_to_num(own + 0.0, nan=-0.0).view(np.int64)
        for own in parts
    )
    return checksum(*bits, *(() if matrix is None else (matrix.indices, matrix.indptr)))
