"""A site's columns as its file has them, before any row is left out or any cell filled in."""

from dataclasses import dataclass

import numpy as np

from ..schema import Schema
from ..table import Table

MOST_COLUMNS = 2000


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


def columns_of(agent: int, table: Table, kept_rows: int, schema: Schema) -> SiteColumns:
    cells = table.numbers.copy()
    for column in schema.categories:
        cells[:, column] = np.where(table.labels(column) == "", np.nan, schema.codes(table, column))
    return SiteColumns(agent, table, cells, kept_rows)
