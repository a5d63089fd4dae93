"""A site's columns, with any times and exposures, and with no cell filled in."""

from dataclasses import dataclass, replace

import numpy as np

from ..schema import Schema
from ..table import Table

_MOST_COLUMNS = 2000
_MOST_LINES = 100_000  # columns times sites
_MEASURES = ("time", "exposure")


def why_too_wide(columns: int, sites: int) -> str | None:
    if columns <= (most := min(_MOST_COLUMNS, _MOST_LINES // sites)):
        return None
    return (
        f"The data is not described or checked: it has {columns:,} columns, and the limit for "
        f"{sites} {'site' if sites == 1 else 'sites'} is {most:,}. Choose fewer with data.columns."
    )


@dataclass
class SiteColumns:
    """The target is the last column. A category is its number, and a missing cell is NaN."""

    agent: int
    table: Table
    cells: np.ndarray
    kept_rows: int  # that have all the cells which training needs

    def present(self, column: int) -> np.ndarray:
        return self.cells[~np.isnan(self.cells[:, column]), column]

    def counts(self, column: int, values: np.ndarray, min_count: int) -> np.ndarray:
        """The rows with each of these values, or 0 where fewer than `min_count` people have it."""
        has, groups = self.cells[:, column] == values[:, None], self.table.side.get("group")
        people = has.sum(1) if groups is None else np.array([len(set(groups[own])) for own in has])
        return has.sum(1) * (people >= min_count)


def with_measures(schema: Schema, table: Table) -> Schema:
    """The columns of `columns_of`, in which times and exposures come before the target."""
    more, last = [table.side_names[k] for k in _MEASURES if k in table.side], len(schema.names) - 1
    categories = {k + len(more) * (k == last): own for k, own in schema.categories.items()}
    return Schema([*schema.names[:-1], *more, schema.names[-1]], categories, schema.with_other)


def columns_of(agent: int, table: Table, kept_rows: int, schema: Schema) -> SiteColumns:
    cells = table.numbers.copy()
    for column in schema.categories:
        cells[:, column] = np.where(table.labels(column) == "", np.nan, schema.codes(table, column))
    more = [table.side[key] for key in _MEASURES if key in table.side]
    cells = np.column_stack([cells[:, :-1], *more, cells[:, -1]])
    named = replace(table, names=with_measures(schema, table).names)
    return SiteColumns(agent, named, cells, kept_rows)
