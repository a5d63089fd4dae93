"""Each column's rows, share missing, and mean and deviation or shares of categories."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....network import Summary
from ..schema import Schema
from .columns import SiteColumns

FIELDS = ("site", "column", "category", "rows", "missing", "mean", "deviation", "share")
ALL = "(all)"
_MOST_CATEGORIES = 50
Summed = Callable[[Summary, np.ndarray], np.ndarray]


def describe(
    sites: list[SiteColumns],
    schema: Schema,
    names: list[str],
    min_count: int,
    summed: Summed,
    each: Callable[[Summary, Any], list[Any]],
) -> list[dict[str, Any]]:
    """The lines of describe.csv: those of all sites together, and then each site's.

    A site's count under `min_count` is left out everywhere, and so is a mean of so few cells.
    """
    lines: list[tuple[int, int | None]] = []
    for column in range(len(schema.names)):
        count = len(schema.categories.get(column, ()))
        lines += [
            (column, None),
            *((column, k) for k in range(count * (count <= _MOST_CATEGORIES))),
        ]
    own = np.array([_sums(site, schema, lines, min_count) for site in sites])
    whole = summed(Summary.DESCRIPTION, own[:, :, :4].sum(0))
    # The squares are about the pooled mean, which keeps the digits of a column far from 0.
    apart = _ratio(own[:, :, 3], own[:, :, 2]) - _ratio(whole[:, 3], whole[:, 2])
    squares = summed(Summary.DESCRIPTION, (own[:, :, 4] + own[:, :, 2] * apart**2).sum(0))
    told = each(
        Summary.DESCRIPTION, [[s.agent, k.tolist()] for s, k in zip(sites, own, strict=True)]
    )
    everyone = [(names[agent], sums) for some in told for agent, sums in some]
    return [
        _line(name, schema, *line, *sums)
        for name, table in [(ALL, np.column_stack([whole, squares]).tolist()), *everyone][
            : None if len(names) > 1 else 1
        ]
        for line, sums in zip(lines, table, strict=True)
    ]


def _sums(site: SiteColumns, schema: Schema, lines: list[Any], min_count: int) -> list[list[float]]:
    """For each line: the rows, the cells that are present, those counted, their sum and squares."""
    found = []
    for column, category in lines:
        x = site.present(column)
        sums = [0.0, 0.0, 0.0]
        if category is not None:
            sums[0] = site.counts(column, np.array([category]), min_count)[0]
        elif column not in schema.categories and len(x) >= min_count:
            sums = [len(x), x.sum(), np.square(x - x.mean()).sum()]
        found.append([len(site.cells), len(x), *sums])
    return found


def _line(site: str, schema: Schema, column: int, category: int | None, *sums: float) -> Any:
    rows, present, counted, total, squares = sums
    line = dict.fromkeys(FIELDS) | {"site": site, "column": schema.names[column]}
    if category is not None:
        shown = {"rows": int(counted), "share": counted / present} if counted else {}
        return line | {"category": schema.categories[column][category]} | shown
    line |= {"rows": int(rows), "missing": 1 - present / rows}
    line |= {"mean": total / counted} if counted else {}
    return line | ({"deviation": (squares / (counted - 1)) ** 0.5} if counted > 1 else {})


def _ratio(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return totals / np.maximum(counts, 1)
