"""The user's data frames as arrays to train on, with columns matched by name."""

import warnings
from typing import Any

import numpy as np

from .._checks import listing
from ..errors import InputError
from .options import Tables
from .tables.formats.frames import frame_table, has_names, is_frame
from .tables.formats.text_columns import TRUTH
from .tables.schema import label_order
from .tables.table import Table, check_dense

_SUBJECTS = ("the data frame", "the test data frame")
_FEW = 20


def without_frames(pairs: list[Any]) -> tuple[list[Any], dict[str, list[str]]]:
    """`pairs` with numbers in each x, and the categories of each column that is one-hot encoded."""
    for x, y in pairs:
        _require_same_order(x, y)
    xs, ys = (
        [side[0], *(_by_name(s, side[0]) for s in side[1:])] for side in zip(*pairs, strict=True)
    )
    if not any(is_frame(x) and any(kind.kind not in "biuf" for kind in x.dtypes) for x in xs):
        return list(zip(xs, ys, strict=True)), {}
    if not all(map(is_frame, xs)):
        raise InputError("In data, only one x is a data frame. Give both as frames, or as numbers.")
    tables = [_table(x, subject) for x, subject in zip(xs, _SUBJECTS, strict=False)]
    categories = {
        name: _categories(tables, column)
        for column, name in enumerate(tables[0].names)
        if any(name in table.nominal or column in table.words for table in tables)
    }
    width = len(tables[0].names) + sum(len(known) - 1 for known in categories.values())
    check_dense(sum(map(len, tables)), width, Tables(), "The encoded data frame")
    return [(_encoded(t, categories), y) for t, y in zip(tables, ys, strict=True)], categories


def _require_same_order(x: Any, y: Any) -> None:
    if not (is_frame(x) and hasattr(y, "iloc")) or len(x) != len(y) or x.index.equals(y.index):
        return
    if set(x.index) == set(y.index):
        raise InputError(
            "In data, x and y have the same index in different orders. Give y.loc[x.index] to "
            "pair rows by the index, or y.to_numpy() to pair them by position."
        )


def _by_name(test: Any, train: Any) -> Any:
    if not (is_frame(test) and is_frame(train)) or list(test.columns) == list(train.columns):
        return test
    if not (lacking := [repr(name) for name in train.columns if name not in test.columns]):
        return test[list(train.columns)]
    if test.shape[1] == train.shape[1] and not (has_names(test) and has_names(train)):
        return test.set_axis(train.columns, axis=1)
    raise InputError(
        f"The test data frame lacks the columns {listing(lacking)}. It has: "
        f"{listing(test.columns)}. Name them as in the training frame."
    )


def _table(frame: Any, subject: str) -> Table:
    table = frame_table(frame, subject, Tables())
    for column in table.faults:  # their own messages name keys that only files have
        name = table.names[column]
        raise InputError(
            f"The column {name!r} of {subject} holds neither numbers nor words, but values such "
            f"as {max(table.labels(column))!r}. Convert it to numbers or to a category, or drop it."
        )
    for row, column in np.argwhere(table.is_missing())[:1]:
        raise InputError(f"{table.place(row, column)}: the value is missing. Fill or drop it.")
    for column, (name, cells) in enumerate(frame.items()):
        is_numeric = column not in table.words and str(name) not in table.nominal
        if is_numeric and isinstance(cells.iloc[0], str):
            warnings.warn(
                f"The text in the column {name!r} of {subject} spells only numbers, and is read as "
                "numbers. For categories, give the column the type 'category'.",
                stacklevel=2,
            )
    for column, words in list(table.words.items()):
        if table.names[column] not in table.nominal and set(words) <= {"True", "False"}:
            table.numbers[:, column] = [TRUTH[word.lower()] for word in table.words.pop(column)]
    return table


def _categories(tables: list[Table], column: int) -> list[str]:
    labels, name = np.concatenate([t.labels(column) for t in tables]), tables[0].names[column]
    known = sorted(set(labels.tolist()), key=label_order)
    if any(name in table.nominal for table in tables):
        return known
    words = [word for table in tables for word in table.words.get(column, ()) if word]
    if 2 * len(words) <= len(labels):
        raise InputError(
            f"In the column {name!r} of the data frame, {words[0]!r} is not a number, unlike most "
            "of the column. Correct it, or give the column the type 'category'."
        )
    if len(known) > max(_FEW, len(labels) // 2):
        raise InputError(
            f"The column {name!r} of the data frame has {len(known):,} different texts, like a "
            "name or an identifier. Drop it, or give it the type 'category'."
        )
    return known


def _encoded(table: Table, categories: dict[str, list[str]]) -> np.ndarray:
    return np.column_stack(
        [
            table.labels(column)[:, None] == np.array(categories[name], object)
            if name in categories
            else table.numbers[:, column]
            for column, name in enumerate(table.names)
        ]
    )
