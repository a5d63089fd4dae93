"""The cells of new rows, matched to the numbers, categories and classes that a run knows."""

import warnings
from collections import Counter
from typing import Any

import numpy as np

from ..._checks import listing
from ...errors import InputError
from ...files.cells import to_number
from ..tables.formats.text_columns import MISSING, TRUTH, WHOLE_NUMBER
from ..tables.schema import class_codes, spelled_label
from ..tables.table import Declared, Table


def encoded(table: Table, column: int, features: list[dict[str, Any]]) -> np.ndarray:
    """The model's inputs for one column, with NaN where the cell is missing."""
    table.require_usable([column])
    if "equals" not in features[0]:
        return _numbers(table, column)
    known = [feature["equals"] for feature in features]
    labels = _spelled_as(known, table, column)
    hot = labels[:, None] == np.array(known, object)
    for place, feature in enumerate(features):
        if feature.get("or_unknown"):
            hot[:, place] |= ~hot.any(1) & (labels != "")
    for row in np.flatnonzero(~hot.any(1) & (labels != ""))[:1]:
        warnings.warn(
            f"{table.place(row, column)}: the category {labels[row]!r} was never seen in training, "
            f"which had {listing(known)}. It counts as missing.",
            stacklevel=2,
        )
    return np.where(hot.any(1, keepdims=True), hot, np.nan)


def with_names(table: Table, column: int, known: list[str], recorded: dict[str, str]) -> Table:
    """A code becomes the known category that its file's label names, or else the run's label."""
    declared, names = table.declared.get(table.names[column], Declared()), {}
    unique = declared.names()
    for code in set(table.labels(column).tolist()):
        own = (
            [unique[code], declared.labels[code]] if code in unique else [code, recorded.get(code)]
        )
        own = [name for name in [*own, *map(spelled_label, own), code] if name in known] + own
        names[code] = own[0] if own[0] != code else ""
    return table.named(column, names)


def targets_of(table: Table, column: int, classes: list[str] | None) -> np.ndarray:
    if not classes:
        return table.numbers[:, column]
    labels = _spelled_as(classes, table, column)
    codes = class_codes(labels, classes)
    if unknown := sorted(set(labels[(codes < 0) & (labels != "")])):
        warnings.warn(
            f"{table.path} has the labels {listing(unknown)}, but the model knows only "
            f"{listing(classes)}. Those rows are not scored.",
            stacklevel=2,
        )
    return np.where(codes < 0, np.nan, codes)


def _numbers(table: Table, column: int) -> np.ndarray:
    numbers = table.numbers[:, column].copy()
    words = table.words.get(column, np.full(len(table), ""))
    for row in np.flatnonzero((words != "") | np.isinf(numbers)).tolist():
        if (word := words[row] or "inf").lower() not in TRUTH and word not in MISSING:
            raise InputError(f"{table.place(row, column)}: {word!r} is not a number.")
        numbers[row] = TRUTH.get(word.lower(), np.nan)
    return numbers


def _spelled_as(known: list[str], table: Table, column: int) -> np.ndarray:
    """A column's labels. One that is not `known` becomes the known one of equal value, if any."""
    uses = Counter(map(_value, known))
    by_value = {_value(label): label for label in known if uses[_value(label)] == 1}
    spellings = {} if column in table.exact else table.spellings.get(table.names[column], {})
    labels: list[str] = table.labels(column).tolist()
    names = set(known)
    if column in table.exact:  # NA is no gap to a run that has a category of that name
        labels = [t if t in names else k for t, k in zip(table.exact[column], labels, strict=True)]
    matched = {"": ""}
    for label, number in dict(zip(labels, table.numbers[:, column].tolist(), strict=True)).items():
        written: str = spellings.get(label) or label
        # The table has read a decimal comma, and the text has every digit of a large integer.
        value = _value(label) if np.isnan(number) or WHOLE_NUMBER.fullmatch(label) else number
        matched.setdefault(label, written if written in names else by_value.get(value, label))
    return np.array([matched[label] for label in labels], object)


def _value(label: str) -> float | str:
    """The same for 1, 1.0 and True."""
    if WHOLE_NUMBER.fullmatch(label):
        return int(label)
    number = TRUTH.get(label.lower(), to_number(label))
    return label if number is None else number
