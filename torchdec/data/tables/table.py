"""One file's cells, before anything is decided about their meaning."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._checks import listing, suggest
from ...errors import InputError
from ...files.text import MAX_BYTES
from ..options import Column, Tables

MAX_COLUMNS = 200_000
MAX_SPARSE_COLUMNS = 2**24


@dataclass
class Declared:
    """What a file says of a column's values, whichever of them its rows happen to have."""

    labels: dict[str, str] = field(default_factory=dict)  # by code, as `Table.labels` spells that
    measure: str | None = None  # "nominal", "ordinal" or "scale"
    order: list[str] = field(default_factory=list)  # of categories that have no codes

    def names(self) -> dict[str, str]:
        """For each code that has a label, a name that no other code has."""
        uses = Counter(self.labels.values())
        return {
            code: label if uses[label] == 1 else f"{label} ({code})"
            for code, label in self.labels.items()
            if label
        }


@dataclass
class Table:
    """A cell is a number, a word, or missing. `numbers` is NaN at words and missing cells."""

    path: Path
    names: list[str]
    numbers: np.ndarray
    lines: np.ndarray  # where each row is in the file
    words: dict[int, np.ndarray] = field(default_factory=dict)  # by column; "" at other cells
    notes: list[str] = field(default_factory=list)
    unit: str = "line"
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)  # of labels such as +1
    nominal: set[str] = field(default_factory=set)  # columns that the file declares as categories
    declared: dict[str, Declared] = field(default_factory=dict)  # by the column's name
    owner: str | None = None  # the column in which the format itself names each row's agent
    # By column: the label of each number that a float cannot tell from another; "" at other cells.
    exact: dict[int, np.ndarray] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)  # by column: the error, if it is used
    # By column: each cell as it is written, where it may be a text or the path of an image.
    raw: dict[int, np.ndarray] = field(default_factory=dict)
    side: dict[str, np.ndarray] = field(default_factory=dict)  # columns that are no input, by key
    side_names: dict[str, str] = field(default_factory=dict)
    whole: "Table | None" = None  # with the rows that were left out for a missing cell

    def __len__(self) -> int:
        return len(self.numbers)

    def rows(self, which: np.ndarray) -> "Table":
        cells = self.words, self.exact, self.raw
        words, exact, raw = ({k: v[which] for k, v in by.items()} for by in cells)
        numbers, lines = self.numbers[which], self.lines[which]
        side = {key: cells[which] for key, cells in self.side.items()}
        return replace(
            self, numbers=numbers, lines=lines, words=words, exact=exact, raw=raw, side=side
        )

    def blank(self, rows: np.ndarray, columns: int) -> None:
        """Make the cells of these rows missing, in the first so many columns."""
        self.numbers[rows, :columns] = np.nan
        for column in (column for column in self.words if column < columns):
            self.words[column][rows] = ""

    def columns(self, which: list[int]) -> "Table":
        def moved(by_column: dict[int, Any]) -> dict[int, Any]:
            return {new: by_column[old] for new, old in enumerate(which) if old in by_column}

        return replace(
            self,
            names=[self.names[column] for column in which],
            numbers=self.numbers[:, which],
            words=moved(self.words),
            exact=moved(self.exact),
            faults=moved(self.faults),
            raw=moved(self.raw),
        )

    def require_usable(self, columns: list[int]) -> None:
        for column in filter(self.faults.__contains__, columns):
            raise InputError(self.faults[column])

    def is_missing(self) -> np.ndarray:
        missing = np.isnan(self.numbers)
        for column, cells in self.words.items():
            missing[:, column] &= cells == ""
        return missing

    def labels(self, column: int) -> np.ndarray:
        """A column as text, in which +1, 1 and 1.0 are one label and a missing cell is ""."""
        values, codes = np.unique(self.numbers[:, column], return_inverse=True)
        spelled = [label_of(value) for value in values.tolist()]
        labels = np.array(spelled, object)[codes]
        if column in self.exact:
            labels = np.where(
                (self.exact[column] == "") | (labels == ""), labels, self.exact[column]
            )
        if column in self.words:
            labels = np.where(self.words[column] == "", labels, self.words[column])
        return labels

    def named(self, column: int, names: dict[str, str]) -> "Table":
        """A copy in which these codes of a column are replaced by their names."""
        codes = self.labels(column)
        new = np.array([names.get(code, "") for code in codes.tolist()], object)
        if not (is_named := new != "").any():
            return self
        numbers = self.numbers.copy()
        numbers[is_named, column] = np.nan
        words = self.words | {column: np.where(is_named, new, self.words.get(column, new))}
        exact = {k: own for k, own in self.exact.items() if k != column}
        exact |= (
            {column: np.where(is_named, "", self.exact[column])} if column in self.exact else {}
        )
        return replace(self, numbers=numbers, words=words, exact=exact)

    def people_with(self, column: int) -> Counter[str]:
        """For each label in a column, how many rows have it, or how many groups of rows."""
        labels = self.labels(column).tolist()
        if "group" not in self.side:
            return Counter(labels)
        return Counter(label for label, _ in set(zip(labels, self.side["group"], strict=True)))

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, {self.unit} {self.lines[row]}, column {self.names[column]!r}"

    def find(self, setting: str, column: Column) -> int:
        """The position of the column that a setting names."""
        keys = [name_key(name) for name in self.names]
        if isinstance(column, str):
            if column in self.names:
                return self.names.index(column)
            if Counter(keys)[name_key(column)] == 1:
                return keys.index(name_key(column))
            found = "several columns" if name_key(column) in keys else "no column"
            raise InputError(
                f"data.{setting} is {column!r}, but {self.path} has {found} of that name. "
                f"{suggest(column, self.names[:500])}"
            )
        if str(column) in self.names and self.names.index(str(column)) != column % len(keys):
            raise InputError(
                f"data.{setting} is {column}, which in {self.path} is both a position and the name "
                f'of another column. For the name, write it in quotes: "{column}".'
            )
        if not -len(keys) <= column < len(keys):
            raise InputError(
                f"data.{setting} is {column}, but the columns of {self.path} are numbered 0 to "
                f"{len(keys) - 1}: {listing(self.names)}."
            )
        return column % len(keys)


@dataclass
class Sparse:
    """A sparse file, whose width and first index are settled together with its siblings'."""

    matrix: Any  # in CSR form
    labels: Table  # of one column
    has_width: bool = False  # whether the file states it, and counts from 0

    @property
    def path(self) -> Path:
        return self.labels.path

    def index_range(self) -> list[int]:
        if self.has_width:
            return [0, self.matrix.shape[1] - 1]
        indices = self.matrix.indices
        return [int(indices.min(initial=1)), int(indices.max(initial=0))]

    def window(self, first: int, width: int) -> Any:
        """The columns from `first` on."""
        own = self.matrix
        shape = own.shape[0], max(own.shape[1], first + width)
        matrix = sp.csr_array((own.data, own.indices, own.indptr), shape)[:, first : first + width]
        matrix.sum_duplicates()
        return matrix

    def dense(self, first: int, width: int, options: Tables) -> Table:
        check_dense(len(self.labels), width, options, self.path)
        numbers, entries = (
            np.zeros((len(self.labels), width + 1)),
            self.window(first, width).tocoo(),
        )
        numbers[:, :1] = self.labels.numbers
        numbers[entries.row, entries.col + 1] = entries.data
        names = ["label", *(f"feature {index}" for index in range(first, first + width))]
        return replace(self.labels, names=names, numbers=numbers)


def label_of(number: float) -> str:
    return "" if np.isnan(number) else repr(float(number) + 0.0).removesuffix(".0")


def spellings_of(numbers: np.ndarray, texts: Any) -> dict[str, str]:
    """How a column that may hold labels writes them, where that is not their plain form."""
    if len(set(numbers[:1000].tolist())) > 200:
        return {}
    values, places = np.unique(numbers, return_index=True)
    pairs = ((label_of(v), str(texts[k])) for v, k in zip(values.tolist(), places, strict=True))
    return {label: text for label, text in pairs if label and label != text}


def name_key(name: str) -> str:
    """A column's name without its letter case and spacing."""
    return " ".join(name.replace("_", " ").split()).casefold()


def numbered_columns(count: int) -> list[str]:
    return [f"column {position}" for position in range(count)]


def check_dense(rows: int, columns: int, options: Tables, subject: object) -> None:
    """Refuse a dense table that is too large, before its memory is taken."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{subject} would have {columns:,} columns, above the limit of {MAX_COLUMNS:,}. Look "
            "for a mistyped index, or select fewer features."
        )
    if (size := rows * columns * 8 / 2**30) > options.memory_limit_gb:
        raise InputError(
            f"{subject} would take {size:,.2f} GB as {rows:,} rows of {columns:,} numbers, above "
            f"the limit of {options.memory_limit_gb:g} GB. Raise data.memory_limit_gb, or use "
            "fewer rows or columns."
        )


def check_width(columns: int, subject: object) -> None:
    if columns > MAX_SPARSE_COLUMNS:
        raise InputError(
            f"{subject} would have {columns:,} columns, above the limit of {MAX_SPARSE_COLUMNS:,} "
            "for sparse data. Look for a mistyped index, or hash the features."
        )


def check_unpacked(size: int, path: Path) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} unpacks to {size:,} bytes, above the limit of {MAX_BYTES:,}. Split it, or use "
            "less of it."
        )
