"""LIBSVM files."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ....errors import InputError
from ..table import Sparse, Table, spellings_of


def is_libsvm(text: str) -> bool:
    lines = [line.partition("#")[0].split() for line in text[:100_000].split("\n")[:50]]
    pairs = [cells[1] for cells in lines if len(cells) > 1 and not re.search("[;|]", cells[0])]
    fitting = sum(bool(re.fullmatch(r"(qid|\d+):[^:;|]*", pair)) for pair in pairs)
    labelled = all(not re.search(r"\d[-/,]\d+[-/,]", cells[0]) for cells in lines if cells)
    return labelled and 2 * fitting > len(pairs)


def parse(text: str, path: Path) -> Sparse:
    from sklearn.datasets import load_svmlight_file

    def load(lines: list[str]) -> Any:
        return load_svmlight_file(io.BytesIO("\n".join(lines).encode()), zero_based=True)

    lines = text.replace("−", "-").split("\n")
    try:
        matrix, labels = load(lines)
    except (ValueError, OverflowError) as error:
        low, high = 0, len(lines)
        while high - low > 1:
            middle = (low + high) // 2
            try:
                load(lines[low:middle])
                low = middle
            except (ValueError, OverflowError):
                high = middle
        raise InputError(
            f"{path}, line {low + 1}, is not LIBSVM ({error}): {lines[low][:60]!r}. A line is a "
            "number, then index:value pairs with rising indices of a sensible size."
        ) from error
    filled = [number for number, line in enumerate(lines, 1) if line.partition("#")[0].strip()]
    written = [lines[number - 1].split(None, 1)[0] for number in filled]
    spellings = {"label": spellings_of(labels, written)}
    return Sparse(
        matrix, Table(path, ["label"], labels[:, None], np.array(filled), spellings=spellings)
    )
