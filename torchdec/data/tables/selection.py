"""A table's features and target, the columns beside them, and the rows that have what is needed."""

import dataclasses
from typing import Any

import numpy as np

from ...errors import InputError
from ...files.cells import to_number
from ..options import CellwiseParsing, Tables
from .checks.suspect_columns import warn_of_repeats
from .table import Declared, Table, name_key
from .threshold import split_target

_MEASURES, _LABELS = ("time", "exposure"), ("group", "agent_column")  # the keys of `Table.side`
_LARGEST = 1e150  # the square of a larger cell would come close to overflowing


def select(table: Table, options: Tables, default_target: int) -> Table:
    """The features and then the target, without missing cells unless they are to be filled."""
    column, test = split_target(options.target, table)
    target = default_target if column is None else table.find("target", column)
    target %= len(table.names)
    dropped = {table.find("drop", column) for column in options.drop}
    named = {key: getattr(options, key) for key in (*_MEASURES, *_LABELS)}
    side = {key: table.find(key, column) for key, column in named.items() if column is not None}
    for key in (key for key, own in (side | {"drop": target}).items() if own == target):
        if key != "drop" or target in dropped:
            raise InputError(
                f"The target is {table.names[target]!r}, which data.{key} also names. Set "
                "data.target to the column to predict."
            )
    left_out = {target, *dropped, *side.values()}
    features = [column for column in range(len(table.names)) if column not in left_out]
    if not features:
        raise InputError(f"{table.path} has no column left as a feature. Drop fewer.")
    if options.group is None:
        warn_of_repeats(table, dropped - set(side.values()))
    table.require_usable(used := [*features, target, *side.values()])
    whole = table.columns(used)
    needed = len(features) + 1 + len(side.keys() & _MEASURES)
    kept, whole = (
        _with_side(own if test is None else test.applied(own, len(features)), list(side))
        for own in (complete_rows(whole, options, len(features), needed), whole)
    )
    if isinstance(options, CellwiseParsing) and "group" in side:
        # From here on rows are told by their places, or one group's name would move the others.
        firsts = np.unique(kept.side.pop("group").astype(str), return_index=True)[1]
        kept = kept.rows(np.sort(firsts))
        kept.notes.append("To protect each group as one row, only the first row of each is used.")
    return dataclasses.replace(kept, whole=whole)


def _with_side(table: Table, keys: list[str]) -> Table:
    """Move the last columns, one for each key, to `side`."""
    first, side = len(table.names) - len(keys), {}
    for column, key in enumerate(keys, first):
        names = table.declared.get(table.names[column], Declared()).names()
        named = table.named(column, names) if key == "agent_column" else table
        side[key] = named.labels(column) if key in _LABELS else table.numbers[:, column]
        if key in _MEASURES:
            is_zero = (side[key] == 0) & (key == "exposure")
            wrong = (side[key] < 0) | is_zero | (table.words.get(column, np.array("")) != "")
            wanted = "above 0" if key == "exposure" else "that is not negative"
            require_cells(table, column, wrong, f"data.{key} needs a number {wanted}")
    if not keys:
        return table
    side_names = dict(zip(keys, table.names[first:], strict=True))
    return dataclasses.replace(table.columns(list(range(first))), side=side, side_names=side_names)


def require_cells(table: Table, column: int, wrong: np.ndarray, need: str) -> None:
    for row in np.flatnonzero(wrong)[:1]:
        raise InputError(
            f"{table.place(row, column)}: the value is {table.labels(column)[row]}, but {need}. "
            "Correct it, or add it to data.missing_values."
        )


def mark_missing(table: Table, by_column: dict[Any, Any], may_lack: bool) -> None:
    """Make the cells missing that are spelled as `data.missing_values` says for their column."""
    for name, values in by_column.items():
        if may_lack and name_key(str(name)) not in map(name_key, table.names):
            continue
        column = table.find("missing_values", name)
        texts = list(map(str, values if isinstance(values, list) else [values]))
        labels = table.declared.get(table.names[column], Declared()).labels
        texts += [code for code, label in labels.items() if label in texts]
        numbers = np.array([to_number(text) for text in texts], float)
        # A typed file may hold −999.9 in single precision.
        is_marker = np.isin(table.numbers[:, column], [*numbers, *numbers.astype(np.float32)])
        table.numbers[is_marker, column] = np.nan
        if column in table.words:
            table.words[column][np.isin(table.words[column].astype(str), texts)] = ""
            if not (table.words[column] != "").any():
                del table.words[column]


def complete_rows(table: Table, options: Tables, features: int, needed: int | None = None) -> Table:
    """The first `needed` columns are those that training reads. By default, that is all."""
    needed = needed or len(table.names)
    for number in (to_number(str(value)) for value in options.missing_values):
        table.numbers[table.numbers == number] = np.nan
    for row, column in np.argwhere(np.isinf(table.numbers))[:1]:
        raise InputError(f"{table.place(row, column)}: the value is infinite. Correct it.")
    too_large = np.abs(table.numbers[:, :needed]) > _LARGEST
    too_large[:, [column for column in table.exact if column < needed]] = False
    for column in np.flatnonzero(too_large.any(0) & (not isinstance(options, CellwiseParsing)))[:1]:
        require_cells(table, column, too_large[:, column], f"none may be beyond {_LARGEST:g}")
    missing = table.is_missing()
    if not missing.any():
        return table
    if options.missing == "error":
        raise InputError(
            f"{table.place(*np.argwhere(missing)[0])}: the value is missing, as in "
            f"{missing.any(1).sum():,} rows in all. Set data.missing to drop, which leaves out "
            "those rows, or to fill, which puts in the column's mean."
        )
    lost = missing[:, features if options.missing == "fill" else 0 :].any(1)
    if lost.all():
        worst = table.names[missing.sum(0).argmax()]
        raise InputError(
            f"Every row of {table.path} has a missing value, most often in {worst!r}. List that "
            "column in data.drop."
        )
    if isinstance(options, CellwiseParsing):  # the count and the split must not depend on a cell
        if lost.any():  # so the run's record of its rows lacks them
            table.notes.append(f"{lost.sum():,} rows of {table.path.name} lack a value: left out.")
        table = table.rows(
            np.arange(len(table))
        )  # the checks of the data read the cells as written
        table.blank(np.flatnonzero(lost), features + 1)
        lost = missing[:, needed:].any(1)  # a row with no owner is no agent's to count
    return table.rows(np.flatnonzero(~lost))
