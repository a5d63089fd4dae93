"""Columns whose codes have labels: whether they hold categories, and their names and order."""

import dataclasses
import graphlib
import itertools
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ...._checks import listing
from ....errors import InputError, SiteWarning
from ....files.cells import to_number
from ....network import Cause, Network, Summary
from ...options import CellwiseParsing, Tables
from ..categories import CLASS_NUMBERS, Everyone
from ..schema import label_order, spelled_label
from ..table import Declared, Table, name_key

_GAP_CODES = {*range(-99, 0), *(10**digits - k for digits in range(2, 10) for k in range(1, 5))}
_GAP_CODES |= {int(digit * digits) for digit in "78" for digits in range(2, 10)}
_MOST_UNLABELLED = 20  # values of a nominal column with no labels; SPSS calls many counts nominal


class _Facts(NamedTuple):
    """What the other sites learn of one file's column."""

    measure: str | None
    labels: int  # that are not of a usual code for a gap
    has_more_codes: bool  # without a label than with one
    labelled_rows: int  # all of the file's rows if most cells have a label, and else minus that


@dataclasses.dataclass
class Codes:
    """The tables have the same columns, with the target last. Those for training come first.

    Attributes:
        names: For each column of categories, the names that all sites know of its codes.
        ordered: The columns for which some file gives the order of all values.
        notes: What to tell the user.
    """

    training_files: int
    options: Tables
    min_count: int
    network: Network
    everyone: Everyone

    def __post_init__(self) -> None:
        self.names: dict[str, dict[str, str]] = {}
        self.ordered: set[str] = set()
        self.notes: list[str] = []
        self._is_private = isinstance(self.options, CellwiseParsing)

    def apply(self, tables: list[Table], listed: set[str], has_classes: bool) -> set[str]:
        """Put names for the codes of each column of categories, and return those columns."""
        columns, own = tables[0].names, tables[: self.training_files]
        facts = [
            {name: self._facts(t, name) for name in columns if name in t.declared} for t in own
        ]
        told = _by_name(self.everyone(Summary.COLUMN_NAMES, facts))
        listed = listed | {columns[tables[0].find("categories", k)] for k in self._declared()}
        categorical = {
            name
            for name in columns
            if name in told
            and (
                has_classes
                if name == columns[-1]
                else name in listed or self._judge(name, told[name])
            )
        }
        named = [name for name in columns if name in categorical and not self._keeps_codes(name)]
        common = [{name: self._common_names(t, name) for name in named} for t in own]
        others = _by_name(
            [common] if self._is_private else self.everyone(Summary.COMMON_VALUES, common)
        )
        with self.network.ranks.together(Cause.DATA):
            for number, table in enumerate(tables):
                for name in named:
                    names = self._names_for(table, name, others[name])
                    whole = table.whole and table.whole.named(columns.index(name), names)
                    table = dataclasses.replace(
                        table.named(columns.index(name), names), whole=whole
                    )
                tables[number] = table
                for name in table.declared.keys() & set(columns) - categorical:
                    _warn_of_gap_codes(table, name)
        self.names = {name: _agreed(others[name]) for name in named}
        return categorical

    def put_in_order(self, tables: list[Table], values: dict[str, list[str]]) -> set[str]:
        """Sort each column's values as the files do. Returns the columns on which they differ."""
        own = [
            {name: _keys(t.declared[name], values[name]) for name in values if name in t.declared}
            for t in tables[: self.training_files]
        ]
        disputed = set()
        for name, keys in _by_name(self.everyone(Summary.COLUMN_NAMES, own)).items():
            try:
                values[name][:] = _merged(values[name], keys, name)
            except graphlib.CycleError:
                disputed.add(name)
            if any(len(own) == len(values[name]) for own in keys):
                self.ordered.add(name)
            known = _agreed(
                [{code: v for v, code in own.items() if isinstance(code, str)} for own in keys]
            )
            self.names[name] = {
                c: v for c, v in (self.names.get(name, {}) | known).items() if v in values[name]
            }
        return disputed

    def record(self) -> dict[str, Any]:
        """For data.json, so that new rows may have codes in place of labels."""
        named = {column: own for column, own in self.names.items() if own}
        return {"value_labels": named} if named else {}

    def _declared(self) -> dict[str, list[Any]]:
        return self.options.categories or {}

    def _keeps_codes(self, name: str) -> bool:
        """The config lists the column's values, and all are numbers."""
        lists = (own for key, own in self._declared().items() if name_key(key) == name_key(name))
        return any(all(to_number(str(value)) is not None for value in own) for own in lists)

    def _facts(self, table: Table, name: str) -> _Facts:
        declared, column = table.declared[name], table.names.index(name)
        markers = set(map(spelled_label, self.options.missing_values))
        labels = sum(not _is_gap_code(code) for code in declared.labels.keys() - markers)
        if self._is_private or declared.order:  # no cell may decide how the others are read
            measure = "nominal" if declared.order else declared.measure
            return _Facts(measure, labels, not (declared.labels or declared.order), 1)
        cells = [cell for cell in table.labels(column).tolist() if cell]
        others = [cell for cell in cells if cell not in declared.labels]
        has_more = len(set(others)) > (labels or _MOST_UNLABELLED)
        rows = len(table) * (1 if 2 * len(others) <= len(cells) else -1)
        return _Facts(
            "nominal" if column in table.words else declared.measure, labels, has_more, rows
        )

    def _judge(self, name: str, told: list[Any]) -> bool:
        """Whether an input holds categories. A declared measure decides, and else the labels do."""
        facts = [_Facts(*own) for own in told]
        measures = {own.measure for own in facts} & {"nominal", "scale"}
        labels, has_more = (
            max(own.labels for own in facts),
            any(own.has_more_codes for own in facts),
        )
        is_labelled = labels > 1 and not has_more and sum(own.labelled_rows for own in facts) >= 0
        is_nominal = measures == {"nominal"} and bool(labels or not has_more)
        if is_nominal or (is_labelled and measures != {"scale"}):
            return True
        if labels > 1 or "nominal" in measures:
            self.notes.append(
                f"The column {name!r} has labels or is called nominal, but is read as a quantity. "
                "For categories, list it in data.categorical."
            )
        return False

    def _common_names(self, table: Table, name: str) -> dict[str, str]:
        """A label is told only if its value would be."""
        column, names = table.names.index(name), table.declared.get(name, Declared()).names()
        rows, free = table.people_with(column), CLASS_NUMBERS if name == table.names[-1] else ()
        return {
            code: own
            for code, own in names.items()
            if not self._is_private and (rows[code] >= (1 if code in free else self.min_count))
        }

    def _names_for(self, table: Table, name: str, told: list[dict[str, str]]) -> dict[str, str]:
        """A code that this file does not label takes the label that the others give it."""
        own, column = table.declared.get(name, Declared()).names(), table.names.index(name)
        names, taken = dict(own), set(own.values())
        for code in set(table.labels(column).tolist()) - own.keys():
            theirs = {each[code] for each in told if code in each}
            if len(theirs) > 1:
                raise InputError(
                    f"{table.path} has no label for the code {code} of {name!r}, which other files "
                    f"call {listing(sorted(theirs))}. Give it a label."
                )
            if theirs - taken:
                names[code] = theirs.pop()
            elif code in taken:
                names[code] = f"{code} (no label)"
        return names


def _by_name(told: list[list[dict[str, Any]]]) -> dict[str, list[Any]]:
    """From each rank's list with a dict for each of its files."""
    found = defaultdict(list)
    for own in itertools.chain(*told):
        for name, value in own.items():
            found[name].append(value)
    return dict(found)


def _agreed(told: list[dict[str, str]]) -> dict[str, str]:
    pairs = sorted({pair for own in told for pair in own.items()})
    codes = [code for code, _ in pairs]
    return {code: name for code, name in pairs if codes.count(code) == 1}


def _keys(declared: Declared, values: list[str]) -> dict[str, str | int]:
    """Each value's code, or its place in an order without codes."""
    known = set(values)
    if declared.order:
        return {own: place for place, own in enumerate(declared.order) if own in known}
    return {name: code for code, name in declared.names().items() if name in known}


def _merged(values: list[str], told: list[dict[str, Any]], name: str) -> list[str]:
    pairs = {pair for own in told for pair in own.items() if isinstance(pair[1], str)}
    codes = dict(pairs)
    for value, code in pairs:
        if code in values and code not in codes and len(codes) == len(pairs):
            raise InputError(
                f"Some files have the code {code} in the column {name!r}, and others its label "
                f"{value!r}. Give all files the labels, or list the codes in data.categories."
            )
    if codes and len(codes) == len(pairs) == len(set(codes.values())):
        return sorted(values, key=lambda value: label_order(str(codes.get(value, value))))
    earlier: dict[str, set[str]] = {value: set() for value in values}
    for own in told:
        for first, second in itertools.pairwise(
            sorted(own, key=lambda v: label_order(str(own[v])))
        ):
            earlier[second].add(first)
    sorter, merged = graphlib.TopologicalSorter(earlier), []
    sorter.prepare()
    ready: list[str] = []
    while ready := sorted([*ready, *sorter.get_ready()], key=values.index):
        merged.append(ready.pop(0))
        sorter.done(merged[-1])
    return merged


def _is_gap_code(code: str) -> bool:
    return to_number(code) in _GAP_CODES


def _warn_of_gap_codes(table: Table, name: str) -> None:
    numbers = table.numbers[:, table.names.index(name)]
    for code, label in table.declared[name].labels.items():
        if _is_gap_code(code) and np.any(numbers == to_number(code)):
            warnings.warn(
                f"In {table.path}, the value {code} of {name!r} has the label {label!r}, but "
                "counts as a number. If it stands for a gap, list it in data.missing_values.",
                SiteWarning,
                stacklevel=2,
            )
