"""Filling a table's columns from text, and leaving out those that only pad it."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from ....errors import InputError
from ....files.cells import to_number
from ..table import Table, numbered_columns

MISSING = ("", "?", "NA", "N/A", "#N/A", "<NA>", "NaN", "null", "na", "n/a", "nan", "NULL", "NAN")
TRUTH = {"false": 0.0, "true": 1.0}
WHOLE_NUMBER = re.compile(r"[-+]?[0-9]{1,300}")
LEAST_INEXACT = 2**53  # from here on, a float does not hold every integer


def read_texts(
    table: Table, column: int, texts: list[str], missing: Collection[str], decimal: str
) -> None:
    numbers = {text: to_number(text, decimal) for text in set(texts)}
    words = {text for text, number in numbers.items() if number is None and text not in missing}
    if words:
        table.words[column] = np.array([text if text in words else "" for text in texts], object)
    table.numbers[:, column] = np.array([numbers[text] for text in texts], float)


def merge_truth_values(table: Table, column: int) -> None:
    """In a column whose numbers are 1 and 0, TRUE and FALSE are those numbers."""
    numbers, words = table.numbers[:, column], table.words.get(column)
    if words is None or not {word.lower() for word in set(words)} <= {"", *TRUTH}:
        return
    if (present := numbers[~np.isnan(numbers)]).size and np.isin(present, (0, 1)).all():
        numbers[words != ""] = [TRUTH[word.lower()] for word in words if word]
        del table.words[column]


def has_decimal_commas(table: Table, column: int) -> bool:
    """Whether the column's words are all numbers such as 1,5."""
    words = set(table.words.get(column, ())) - {""}
    return bool(words) and all(to_number(word, ",") is not None for word in words)


def keep_large_integers(table: Table, column: int, cells: Any) -> None:
    """Integers that a float rounds stay different labels."""
    large = np.flatnonzero(np.abs(table.numbers[:, column]) >= LEAST_INEXACT)
    if whole := [row for row in large.tolist() if WHOLE_NUMBER.fullmatch(str(cells[row]))]:
        exact = table.exact.setdefault(column, np.full(len(table), "", object))
        exact[whole] = [str(int(cells[row])) for row in whole]


def keep_codes(table: Table, column: int, texts: list[str], declared: Collection[str] = ()) -> None:
    """In a column that is declared as text, 1.1 and 1.10 are two labels, and 007 is a category."""
    numerals = {t: number for t in {*texts, *declared} if (number := to_number(t)) is not None}
    if len(set(numerals.values())) < len(numerals):
        table.exact[column] = np.array(texts, object)
    zero_padded = any(len(text) > 1 and text[0] == "0" for text in numerals)
    if zero_padded and all(map(str.isdecimal, numerals)) and column not in table.words:
        table.nominal.add(table.names[column])


def without_padding(table: Table, named: bool, cells_apart: bool) -> Table:
    """Drop the empty columns that spreadsheets leave, and the row numbers that pandas and R add.

    With `cells_apart`, an unnamed first column is taken for those numbers whatever its cells hold.
    """
    empty = np.asarray(table.is_missing().all(0))
    blank = [not name or not named or name.startswith("Unnamed: ") for name in table.names]
    kept = list(range(len(blank)))
    while kept and blank[kept[-1]] and empty[kept[-1]]:
        kept.pop()
    while kept and blank[kept[0]] and empty[kept[0]]:
        kept.pop(0)
    if named and kept and blank[kept[0]] and (cells_apart or _is_index(table, kept[0])):
        table.notes.append(f"The unnamed first column of {table.path.name} is an index: left out.")
        kept.pop(0)
    table = table.columns(kept) if len(kept) < len(blank) else table
    plain = numbered_columns(len(kept))
    table.names = [name or plain[k] for k, name in enumerate(table.names)] if named else plain
    require_distinct_names(table)
    return table


def require_distinct_names(table: Table) -> None:
    for name, uses in Counter(table.names).items():
        if uses > 1:
            raise InputError(f"{table.path} has {uses} columns named {name!r}. Rename them.")


def _is_index(table: Table, column: int) -> bool:
    return not (table.numbers[:, column] % 1 != 0).any() or len(set(table.labels(column))) == len(
        table
    )
