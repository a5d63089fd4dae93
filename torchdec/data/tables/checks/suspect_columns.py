"""Columns and labels that are read as written, but are probably not what the user means."""

import re
import warnings
from dataclasses import replace

import numpy as np

from ...._checks import listing
from ....errors import InputError, SiteWarning
from ..schema import class_codes, label_order
from ..table import Table, name_key

_ID = re.compile(r"(row ?)?(id|index)|row( number)?|(.* )id")
_LEAST_ROWS = 30  # with fewer, chance explains too much
_SAMPLE = 2000
_MOST_COLUMNS = 2000


def warn_of_columns(table: Table, classes: list[str] | None, categories: set[int]) -> None:
    """The target is the last column, and `categories` are those that are one-hot encoded."""
    last = len(table.names) - 1
    y = table.numbers[:, last] if classes is None else class_codes(table.labels(last), classes)
    telling = len(table) >= _LEAST_ROWS and len(np.unique(y)) >= max(len(classes or ()), 2)
    spread = np.arange(0, len(table), len(table) // _SAMPLE + 1)
    for column, name in enumerate(table.names[: min(last, _MOST_COLUMNS)]):
        x, coded = table.numbers[:, column], column in categories
        if coded:
            x = np.unique(table.labels(column).astype(str), return_inverse=True)[1]
        fault = None
        if not coded and _is_id(name, x, column == 0):
            fault = "looks like an id, but counts as a feature"
        elif not coded and _is_long_number(x):
            fault = "looks like a telephone or record number, but counts as a feature"
        elif telling and all(
            _gives_away(x[rows], y[rows], coded, classes is not None)
            for rows in (spread, slice(None))
        ):
            fault = f"alone gives the target {table.names[last]!r} away, in every row"
        if fault:
            warnings.warn(
                f"The column {name!r} {fault}. To leave it out, list it in data.drop.",
                SiteWarning,
                2,
            )


def _is_id(name: str, x: np.ndarray, is_first: bool) -> bool:
    named = _ID.fullmatch(name_key(re.sub(r"(?<=[a-z])(?=Id$|ID$)", " ", name)))
    if not (named or is_first) or (x % 1 != 0).any() or len(np.unique(x)) < len(x):
        return bool(named) and name_key(name) == "id"
    counts_rows = np.ptp(x) == len(x) - 1 or (np.diff(x) > 0).all()
    return bool(named or (len(x) >= _LEAST_ROWS and counts_rows))


def _is_long_number(x: np.ndarray) -> bool:
    """Nearly all cells differ, and have one number of digits, from 9 to 16."""
    x = x[~np.isnan(x)]
    if len(x) < _LEAST_ROWS or (x % 1 != 0).any() or not 1e8 <= x.min() <= x.max() < 1e16:
        return False
    return not np.ptp(np.floor(np.log10(x))) and len(np.unique(x)) > 0.9 * len(x)


def warn_of_repeats(table: Table, dropped: set[int]) -> None:
    """Of a column that is left out, and whose many values each have a few rows."""
    for column in sorted(dropped) if len(table) >= _LEAST_ROWS else ():
        labels = table.labels(column)
        values, counts = np.unique(labels[labels != ""].astype(str), return_counts=True)
        if len(values) < 15:
            continue
        is_id = _ID.fullmatch(name_key(table.names[column])) or counts.std() < counts.mean() / 2
        if is_id and len(table) / 20 <= len(values) <= counts.sum() / 1.5:
            warnings.warn(
                f"The dropped column {table.names[column]!r} repeats as a patient's number would. "
                "If it is one, name it in data.group, or the test score will be too good.",
                SiteWarning,
                2,
            )


def _gives_away(x: np.ndarray, y: np.ndarray, coded: bool, classify: bool) -> bool:
    known = ~np.isnan(x) & ~np.isnan(y) & ((y >= 0) | (not classify))
    x, y = x[known], y[known]
    if len(x) < _LEAST_ROWS or not np.ptp(x) or not np.ptp(y):
        return False
    if not (classify or coded):
        return abs(np.corrcoef(x, y)[0, 1]) > 1 - 1e-6
    order = np.lexsort((y, x))
    new_x, new_y = np.diff(x[order]) != 0, np.diff(y[order]) != 0
    if (new_y & ~new_x).any():
        return False
    # A few values with one class each, or one stretch of the column for each class.
    return 5 * new_x.sum() < len(x) or new_y.sum() == len(np.unique(y)) - 1 < len(x) / 5


def match_labels(test: Table, trained: set[str]) -> tuple[Table, np.ndarray]:
    """`test` with its labels spelled as in training, and the rows whose label training has."""
    last, classes = len(test.names) - 1, sorted(trained, key=label_order)
    labels = test.labels(last)
    codes = class_codes(labels, classes)
    unseen, known = sorted(set(labels[codes < 0]) - {""}, key=label_order), codes >= 0
    both = (
        f"{test.path} has the labels {listing(map(repr, unseen))}, which no training row has. "
        f"Those have {listing(map(repr, classes))}."
    )
    if 2 * known.sum() < (labels != "").sum():
        raise InputError(f"{both} Spell them alike, or check data.target.")
    if unseen:
        warnings.warn(f"{both} The {(~known).sum():,} rows are not scored.", SiteWarning, 2)
    matched = np.array(classes, object)[codes]
    if (changed := known & (matched != labels)).any():
        was, now = labels[changed][0], matched[changed][0]
        test.notes.append(f"Labels such as {was!r} in {test.path.name} count as {now!r}.")
        words = np.where(changed, matched, test.words[last])
        test = replace(test, words=test.words | {last: words})
    return test, np.flatnonzero(known)
