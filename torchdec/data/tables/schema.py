"""What each column means, decided from summaries so that no row has to leave its agent."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._checks import listing
from ...errors import InputError
from ...files.cells import to_number
from ...files.text import loose_name, natural_key, warn_of_twins
from .table import Table, label_of

MAX_CATEGORIES = 10_000
_FEW = 20
_DRESSED_NUMBER = re.compile(
    r"[-+(]?[$€£¥]\s*[-+]?[\d.,\s]+\)?|[-+]?[\d.,\s]*\d\s*[%$€£¥]"
    r"|\d+[-/.]\w+[-/.]\d+.*|[-+]?\d*[.,]\d+ ?\w+|[-+]?\d+ [^\W\d]+"
)
OTHER = "other"
_YES_AND_NO = ({"0", "1"}, {"no", "yes"}, {"false", "true"})


def count_cells(tables: list[Table]) -> list[list[int]]:
    """How many numbers, and how many words, each column has."""
    counts = np.zeros((2, len(tables[0].names)), int)
    for table in tables:
        counts[0] += (~np.isnan(table.numbers)).sum(0)
        for column, cells in table.words.items():
            counts[1, column] += (cells != "").sum()
    return counts.tolist()


def find_text_columns(counts: list[Any], tables: list[Table], forced: set[int]) -> list[int]:
    """The columns that hold categories. A word among numbers is an error, unless it is `forced`."""
    numbers, words = np.sum(counts, axis=0)
    text = forced | set(np.flatnonzero(words > numbers).tolist())
    for table in tables:
        for column, cells in table.words.items():
            is_target = column == len(table.names) - 1
            if column not in text and (stray := np.flatnonzero(cells != "")).size:
                if np.isnan(table.numbers[:, column]).all():
                    raise InputError(
                        f"{table.place(stray[0], column)}: this file has words such as "
                        f"{cells[stray[0]]!r} in the column, and other files have numbers. Agree "
                        "on one coding."
                    )
                raise InputError(
                    f"{table.place(stray[0], column)}: {cells[stray[0]]!r} is not a number, unlike "
                    "most of the column. Correct it, add it to data.missing_values, or list the "
                    "column in data.categorical."
                )
            if column in text - forced and not is_target:
                dressed = [bool(_DRESSED_NUMBER.fullmatch(cell)) for cell in cells[:100]]
                if 2 * sum(dressed) > len(dressed):
                    row = dressed.index(True)
                    raise InputError(
                        f"{table.place(row, column)}: {cells[row]!r} looks like a date or an "
                        "amount. Write plain numbers, or list the column in data.drop or "
                        "data.categorical."
                    )
    return sorted(text)


def most_values(values: set[str], cells: int, is_target: bool) -> int:
    """With more different values than this, a column is no set of categories."""
    numbers = map(to_number, values) if is_target else ()
    if any(number and not number.is_integer() for number in numbers):
        return _FEW
    return min(max(_FEW, cells // 2), MAX_CATEGORIES)


def require_categories(values: set[str], most: int, table: Table, column: int) -> None:
    require_few(len(values), most, table, column)
    words = sorted(value for value in values if to_number(value) is None)
    if words and len(values) - len(words) > max(len(words), 4):
        raise InputError(
            f"Column {table.names[column]!r} has many different numbers, and "
            f"{listing(map(repr, words))}. Add those to data.missing_values, or list the column in "
            "data.categorical."
        )


def in_order(values: set[str], most: int, table: Table, column: int, listed: bool) -> list[str]:
    """A text column's categories, or the target's classes. A `listed` column may have many."""
    if listed:
        require_few(len(values), MAX_CATEGORIES, table, column)
    else:
        require_categories(values, most, table, column)
    ordered = sorted(values, key=label_order)
    warn_of_twins(ordered, f"Column {table.names[column]!r}")
    return ordered


def require_one_coding(named: list[list[str]], name: str) -> None:
    """Of the values that each site has named in a column."""
    codings = {k: own for k, pair in enumerate(_YES_AND_NO) for own in named if _is_in(own, pair)}
    if len(codings) > 1:
        spelled = " and as ".join(listing(own) for own in codings.values())
        raise InputError(
            f"The sites write the column {name!r} as {spelled}, which would count as different "
            "values. Agree on one coding."
        )


def _is_in(values: list[str], pair: set[str]) -> bool:
    return bool(values) and {value.lower() for value in values} <= pair


def spelled_label(value: Any) -> str:
    """A config's value as a table's cell would be spelled."""
    number = to_number(str(value))
    return str(value) if number is None else label_of(number)


def label_order(label: str) -> Any:
    number = to_number(label)
    return (number is None, number or 0, natural_key(label))


def require_few(count: int, most: int, table: Table, column: int) -> None:
    if count <= most:
        return
    name = table.names[column]
    if column == len(table.names) - 1:
        raise InputError(
            f"The target {name!r} takes {count:,} values, too many for classes. To predict a "
            "quantity, set loss: least_squares. Otherwise check data.target."
        )
    raise InputError(
        f"Column {name!r} has {count:,} different texts, like a name or an identifier. List it in "
        f"data.drop, or in data.categorical to encode up to {MAX_CATEGORIES:,} of them."
    )


@dataclass
class Schema:
    """How the columns, of which the last is the target, become the model's inputs and targets."""

    names: list[str]
    categories: dict[int, list[str]]
    with_other: set[int] = field(default_factory=set)  # where an unknown value counts as OTHER

    @property
    def classes(self) -> list[str] | None:
        return self.categories.get(len(self.names) - 1)

    def features(self) -> list[dict[str, Any]]:
        return [
            {"column": name}
            | ({} if label is None else {"equals": label})
            | ({"or_unknown": True} if label == OTHER and column in self.with_other else {})
            for column, name in enumerate(self.names[:-1])
            for label in self.categories.get(column, [None])
        ]

    def compact(self, table: Table) -> np.ndarray:
        """The features, with a category as its number and a missing cell as NaN."""
        cells = table.numbers[:, :-1].copy()
        for column in set(self.categories) - {len(self.names) - 1}:
            codes = self.codes(table, column)
            cells[:, column] = np.where(codes < 0, np.nan, codes)
        return cells

    def expanded(self, compact: np.ndarray) -> np.ndarray:
        """Numbers, and a 0 or 1 per category; NaN where the cell is missing."""
        blocks, start = [], 0
        for column in sorted(set(self.categories) - {len(self.names) - 1}):
            codes = compact[:, column, None]
            hot = np.where(
                np.isnan(codes), np.nan, codes == np.arange(len(self.categories[column]))
            )
            blocks += [compact[:, start:column], hot]
            start = column + 1
        return np.hstack([*blocks, compact[:, start:]])

    def inputs(self, table: Table) -> np.ndarray:
        return self.expanded(self.compact(table))

    def targets(self, table: Table) -> np.ndarray:
        last = len(self.names) - 1
        return table.numbers[:, last].copy() if self.classes is None else self.codes(table, last)

    def unknown_values(self, table: Table, column: int) -> list[str]:
        values = set(table.labels(column)[self.codes(table, column) < 0].tolist())
        return sorted(values - {""}, key=label_order)

    def codes(self, table: Table, column: int) -> np.ndarray:
        labels, known = table.labels(column), self.categories[column]
        codes = class_codes(labels, known)
        if column in self.with_other:
            codes[(codes < 0) & (labels != "")] = known.index(OTHER)
        return codes


def class_codes(labels: np.ndarray, classes: list[str]) -> np.ndarray:
    """Each label's class, or −1. A label may differ from its class in case or a full stop."""
    loose = [loose_name(label) for label in classes]
    code = (
        {key: k for k, key in enumerate(loose) if loose.count(key) == 1} if len(loose) < 999 else {}
    )
    exact = {label: k for k, label in enumerate(classes)}
    found = {t: exact.get(t, code.get(loose_name(t), -1)) for t in set(labels.tolist())}
    return np.array([found[label] for label in labels.tolist()], np.int64)


def moments(inputs: np.ndarray, least: int) -> list[list[float]]:
    """Each feature's count, mean and sum of squared deviations, if `least` cells are there."""
    present = ~np.isnan(inputs)
    present &= present.sum(0) >= least
    count = present.sum(0)
    # Relative to a value of the column, so that a constant one has a deviation of exactly 0.
    origin = np.nan_to_num(inputs[present.argmax(0), np.arange(inputs.shape[1])]) * (count > 0)
    shifted = np.where(present, inputs - origin, 0)
    mean = shifted.sum(0) / np.maximum(count, 1)
    shifted -= mean
    shifted *= present
    return [
        count.tolist(),
        (origin + mean).tolist(),
        np.einsum("ij,ij->j", shifted, shifted).tolist(),
    ]


def joined_moments(parts: list[Any]) -> list[np.ndarray]:
    """The `moments` of all the parts' rows."""
    count, means, squares = np.array(parts).transpose(1, 0, 2)
    origin = means[count.argmax(0), np.arange(means.shape[1])]
    mean = origin + (count * (means - origin)).sum(0) / np.maximum(count.sum(0), 1)
    return [count.sum(0), mean, (squares + count * (means - mean) ** 2).sum(0)]


def pool_moments(parts: list[Any], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The pooled mean, and the population deviation once missing cells hold that mean."""
    _, mean, squares = joined_moments(parts)
    deviation = np.sqrt(squares / rows)
    return mean, np.where(deviation > 0, deviation, 1)
