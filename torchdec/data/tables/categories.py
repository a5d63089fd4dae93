"""Agreeing on which columns hold categories, and on those and the classes.

An agent with a file of its own names a value only if `min_count` of its rows have it.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..._checks import listing
from ..._rules import Behaviour
from ...errors import InputError, SiteWarning
from ...network import Cause, Network, Summary
from ..loaded import Request
from ..options import Tables
from . import schema as schemas
from .schema import OTHER, Schema
from .table import Table

# As labels these say nothing but that the class occurs, so a small file needs no declaration.
CLASS_NUMBERS = {str(number) for number in range(-1, 10)}

Everyone = Callable[[Summary, Any], list[Any]]


@dataclasses.dataclass
class Agreement:
    """The tables have the same columns, with the target last."""

    tables: list[Table]  # all of this rank's, which may lose rows between the calls
    training_files: int  # they come first
    options: Tables
    min_count: int
    network: Network
    everyone: Everyone  # gathers over the ranks, unless all of them hold the same files

    def __post_init__(self) -> None:
        self._names, self._target = self.tables[0].names, len(self.tables[0].names) - 1
        self.known_labels: set[str] = set()  # of class numbers, which count as those do

    @property
    def _speakers(self) -> list[Table]:
        """The tables whose values count. Of the ranks that read a test_file, one counts it."""
        counts_test = self.options.test_file and not (self.options.files and self.network.rank)
        return self.tables if counts_test else self.tables[: self.training_files]

    def classes(self, listed: set[str], request: Request) -> list[str] | None:
        """`listed` are the columns that the config or a file's format makes categorical."""
        with self.network.ranks.together(Cause.DATA):
            self._check_each(listed, request, self._speakers if self.min_count > 1 else [])
            with_test = not Behaviour.MATCHED_TEST_LABELS.holds(request.rules)
            own = self._common_values(self._target, with_test) if request.classify else []
        named = self.everyone(Summary.COMMON_VALUES, own)
        if not request.classify:
            return None
        return sorted(self._pooled(self._target, named), key=schemas.label_order)

    def schema(self, classes: list[str] | None) -> Schema:
        cells = self.everyone(Summary.SIZES, schemas.count_cells(self._speakers))
        with self.network.ranks.together(Cause.DATA):
            text = self._text_features(cells, self.tables)
            own = [self._common_values(column) for column in text]
        named = zip(*self.everyone(Summary.COMMON_VALUES, own), strict=True)
        found = {k: self._pooled(k, lists) for k, lists in zip(text, named, strict=True)}
        found |= {} if classes is None else {self._target: set(classes)}
        filled, categories = np.sum(cells, axis=(0, 1)), {}
        for column, values in found.items():
            most = schemas.most_values(values, int(filled[column]), column == self._target)
            is_listed = column in self._forced or column in self._declared
            categories[column] = schemas.in_order(values, most, self.tables[0], column, is_listed)
        return self._with_other(Schema(self._names, categories))

    def withheld_classes(self, classes: list[str]) -> list[int]:
        """The numbers of those that this rank has not named."""
        common = set(
            self._common_values(self._target) if self.min_count > 1 and classes else classes
        )
        return [k for k, name in enumerate(classes) if name not in common]

    def spellings(self, classes: list[str]) -> dict[str, str]:
        """How the files write the classes, where that is not their plain form."""
        named = set(classes) - {classes[k] for k in self.withheld_classes(classes)}
        own = {
            label: text
            for table in self.tables[: self.training_files]
            for label, text in table.spellings.get(self._names[-1], {}).items()
            if label in named
        }
        everyone = self.everyone(Summary.COMMON_VALUES, own)
        return {label: text for own in everyone for label, text in own.items()}

    def _declared_values(self) -> dict[int, list[str]]:
        return {
            self.tables[0].find("categories", column): list(map(schemas.spelled_label, values))
            for column, values in (self.options.categories or {}).items()
        }

    def _check_each(self, listed: set[str], request: Request, tables: list[Table]) -> None:
        self._classify, self._declared = request.classify, self._declared_values()
        self._forced = {k for k, name in enumerate(self._names) if name in listed}
        self._forced |= self._declared.keys() - {self._target}
        for table in tables:
            self._check_alone(table)

    def _check_alone(self, table: Table) -> None:
        """Before anything of its cells is said, a file must pass as if it were the only one."""
        for column in self._text_features([schemas.count_cells([table])], [table]):
            if column not in self._forced:
                values = set(table.labels(column).tolist()) - {""}
                most = schemas.most_values(values, len(table), False)
                schemas.require_categories(values, most, table, column)

    def _text_features(self, cells: list[Any], tables: list[Table]) -> list[int]:
        text = schemas.find_text_columns(cells, tables, self._forced)
        if self._target in text and not self._classify:
            raise InputError(
                f"The target {self._names[-1]!r} holds labels, not numbers. Set loss: "
                "cross_entropy to classify, or check data.target."
            )
        return [column for column in text if column != self._target]

    def _common_values(self, column: int, with_test_labels: bool = False) -> list[str]:
        is_target = column == self._target
        free = CLASS_NUMBERS | self.known_labels if is_target else ()
        count = self.training_files if is_target and not with_test_labels else None
        each = [
            [
                v
                for v, rows in table.people_with(column).items()
                if v and (rows >= self.min_count or v in free)
            ]
            for table in self._speakers[:count]
        ]
        schemas.require_one_coding(each[: self.training_files], self._names[column])
        common = {value for own in each for value in own}
        schemas.require_few(len(common), schemas.MAX_CATEGORIES, self.tables[0], column)
        return sorted(common)

    def _pooled(self, column: int, named: Iterable[list[str]]) -> set[str]:
        schemas.require_one_coding(named := list(named), self._names[column])
        values = {value for own in (*named, self._declared.get(column, [])) for value in own}
        is_target, name = column == self._target, self._names[column]
        if self.min_count > 1 and len(values) < 1 + is_target:
            remedy = "set loss: least_squares for a quantity" if is_target else "drop the column"
            raise InputError(
                f"Column {name!r} has {'fewer than two values' if is_target else 'no value'} that "
                f"{self.min_count} rows of one agent share, and rarer ones are not named to the "
                f"others. List its values in data.categories, lower data.min_count, or {remedy}."
            )
        return values

    def _with_other(self, schema: Schema) -> Schema:
        """A column gets the category "other" if some agent has a value that nobody named."""
        features, own = sorted(schema.categories.keys() - {self._target}), set()
        for table in self.tables if self.min_count > 1 else ():
            for column in features:
                if rare := schema.unknown_values(table, column):
                    own.add(column)
                    warnings.warn(
                        f"In {table.path}, column {self._names[column]!r}, these values are too "
                        f'rare to be named to the others, and count as "{OTHER}": {listing(rare)}. '
                        "To keep one apart, list it in data.categories.",
                        SiteWarning,
                        stacklevel=2,
                    )
        for columns in self.everyone(Summary.SIZES, sorted(own)):
            schema.with_other.update(columns)
        for column in schema.with_other:
            schema.categories[column] += [OTHER] * (OTHER not in schema.categories[column])
        return schema


def rows_with_known_labels(table: Table, classes: list[str]) -> np.ndarray:
    labels = table.labels(len(table.names) - 1)
    known = schemas.class_codes(labels, classes) >= 0
    if (unknown := ~known & (labels != "")).any():
        rare = listing(dict.fromkeys(labels[unknown]))
        text = (
            f"In {table.path}, {unknown.sum():,} of {len(table):,} rows have labels that are too "
            f"rare to be named to the others: {rare}."
        )
        remedy = "list the labels in data.categories, or without privacy lower data.min_count."
        if known.sum() < unknown.sum():
            raise InputError(f"{text} Check data.target, {remedy}")
        warnings.warn(f"{text} They are left out. To keep them, {remedy}", SiteWarning, 2)
    return np.flatnonzero(known)
