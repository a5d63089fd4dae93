"""Categories and classes under a privacy budget: those declared, and those found with noise."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np

from ..._checks import listing
from ...data.loaded import Request
from ...data.options import CellwiseParsing
from ...data.tables import schema as schemas
from ...data.tables.categories import Agreement
from ...data.tables.schema import OTHER, Schema
from ...data.tables.table import Table
from ...data.tables.threshold import split_target
from ...errors import InputError, SiteWarning
from ...network import Cause, Summary

_NO_NAMES = ("column ", "Unnamed: ")


@dataclasses.dataclass
class NoisyAgreement(Agreement):
    """Whether a column holds numbers or text is public, as its name is."""

    # The texts that many rows have, of each local agent's `[rows, columns]`.
    common_words: Callable[[list[np.ndarray], list[str]], list[set[str]]]
    public: list[str]  # what the guarantee turns out not to cover

    def classes(self, listed: set[str], request: Request) -> list[str] | None:
        own = self.tables[: self.training_files]
        with self.network.ranks.together(Cause.DATA):
            self._check_each(listed, request, own)
            numbers, words = np.array(schemas.count_cells(own))
            for table in own if isinstance(self.options, CellwiseParsing) else ():
                self._refuse_lone_cells(table)
        kinds = self.everyone(Summary.SIZES, [[0] * len(words), (words > numbers).tolist()])
        with self.network.ranks.together(Cause.DATA):
            columns = self._text_features(kinds, self.tables) + [self._target] * request.classify
        self._values = {column: set(self._declared.get(column, ())) for column in columns}
        if request.classify and split_target(self.options.target, own[0])[1]:
            self._values[self._target] = {"0", "1"}
        unknown = [column for column in columns if not self._values[column]]
        if unknown and not request.earlier:
            shards = [np.stack([table.labels(k) for k in unknown], 1) for table in own]
            if not self.options.files:  # the first agent counts for all, and all pay for it
                shards = [shards[0][: None if agent == 0 else 0] for agent in self.network.local]
            found = self.common_words(shards, [self._names[k] for k in unknown])
            self._values |= dict(zip(unknown, found, strict=True))
        if request.classify and not request.earlier and len(self._values[self._target]) < 2:
            self._take_labels_as_public(own[0])
        self._warns = not request.earlier
        classes = sorted(self._values.pop(self._target, ()), key=schemas.label_order)
        return classes if request.classify else None

    def _take_labels_as_public(self, table: Table) -> None:
        """Only where all agents hold the one file. The run's summary then says so."""
        name = self._names[self._target]
        if self.options.files:
            raise InputError(
                f"Fewer than two labels of {name!r} are common enough to be found under privacy. "
                f"Declare them all, as in data.categories={{{name}: [a, b]}}."
            )
        self._values[self._target] = set(table.labels(self._target).tolist()) - {""}
        self.public.append(f"the classes of {name!r}, which too few rows have to find with noise")

    def _refuse_lone_cells(self, table: Table) -> None:
        """A column's only cell would decide that it holds text, or if unnamed, that it exists."""
        is_filled = ~table.is_missing()
        for column in set(np.flatnonzero(is_filled.sum(0) == 1).tolist()) - self._forced:
            if column not in table.words and not table.names[column].startswith(_NO_NAMES):
                continue
            raise InputError(
                f"{table.place(int(is_filled[:, column].argmax()), column)}: no other row has a "
                "value there, and under privacy one row may not decide how a column is read. "
                "Empty the cell, or list the column in data.drop or data.categorical."
            )

    def schema(self, classes: list[str] | None) -> Schema:
        known = {
            k: sorted(own - {OTHER}, key=schemas.label_order) for k, own in self._values.items()
        }
        schema = Schema(self._names, known | ({} if classes is None else {self._target: classes}))
        for column in known:
            found = (schema.unknown_values(table, column) for table in self.tables)
            if self._warns and (rare := sorted(set().union(*found) - {OTHER})):
                warnings.warn(
                    f"In column {self._names[column]!r}, these values are too rare to be found "
                    f'under privacy, and count as "{OTHER}": {listing(rare)}. To keep them apart, '
                    "list all of the column's values in data.categories.",
                    SiteWarning,
                    stacklevel=2,
                )
            schema.with_other.add(column)
            schema.categories[column].append(OTHER)
        return schema

    def withheld_classes(self, classes: list[str]) -> list[int]:
        return list(range(len(classes)))

    def spellings(self, classes: list[str]) -> dict[str, str]:
        return {}
