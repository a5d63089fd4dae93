"""Each column's rows, share missing, and mean and deviation or counts of categories."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ....network import Summary
from ..schema import Schema
from .columns import SiteColumns

FIELDS = ("site", "column", "category", "rows", "missing", "mean", "deviation", "share", "partial")
ALL = "(all)"
_MOST_CATEGORIES = 50
Summed = Callable[[Summary, np.ndarray], np.ndarray]


class _Sums(NamedTuple):
    rows: float
    present: float  # cells
    counted: float  # those in the category, or those of which a mean is taken
    total: float
    withheld: float  # 1 if the site keeps this line's figure to itself
    squares: float


def describe(
    sites: list[SiteColumns],
    in_total: list[bool],
    schema: Schema,
    names: list[str],
    min_count: int,
    summed: Summed,
    each: Callable[[Summary, Any], list[Any]],
) -> list[dict[str, Any]]:
    """The lines of describe.csv: those of the sites `in_total` together, and then each site's.

    A site's count under `min_count` is left out everywhere, and so is a mean of so few cells. A
    total that lacks such a figure is marked as partial. A column of 0 and 1 also counts its ones.
    """
    others = [(~np.isin(site.cells, (0, 1)) & ~np.isnan(site.cells)).any(0) for site in sites]
    is_binary = summed(Summary.DESCRIPTION, 1.0 * np.any(others, 0)) == 0
    lines: list[tuple[int, str | None]] = []
    for column in range(len(schema.names)):
        levels = schema.categories.get(column, ["1"] * bool(is_binary[column]))
        lines += [(column, own) for own in [None, *levels * (len(levels) <= _MOST_CATEGORIES)]]
    own = np.array([_sums(site, schema, is_binary, min_count) for site in sites])
    counted = own * np.array(in_total)[:, None, None]
    whole = summed(Summary.DESCRIPTION, counted[:, :, :-1].sum(0))
    # The squares are about the pooled mean, which keeps the digits of a column far from 0.
    apart = _ratio(own[:, :, 3], own[:, :, 2]) - _ratio(whole[:, 3], whole[:, 2])
    squares = summed(Summary.DESCRIPTION, (counted[:, :, -1] + counted[:, :, 2] * apart**2).sum(0))
    told = each(
        Summary.DESCRIPTION, [[s.agent, k.tolist()] for s, k in zip(sites, own, strict=True)]
    )
    everyone = [(names[agent], sums) for some in told for agent, sums in some]
    return [
        _line(name, schema.names[column], level, _Sums(*sums), bool(is_binary[column]))
        for name, table in [(ALL, np.column_stack([whole, squares]).tolist()), *everyone][
            : None if len(names) > 1 else 1
        ]
        for (column, level), sums in zip(lines, table, strict=True)
    ]


def withheld(counts: np.ndarray, is_small: np.ndarray) -> np.ndarray:
    """A mask of the small counts, and of one more if they would follow from the total."""
    hidden = is_small.copy()
    is_pinned = hidden.sum() == 1 or 0 < hidden.sum() == counts[hidden].sum()
    if is_pinned and (shown := np.flatnonzero(~hidden & (counts > 0))).size:
        hidden[shown[counts[shown].argmin()]] = True
    return hidden


def _sums(site: SiteColumns, schema: Schema, is_binary: np.ndarray, min_count: int) -> list[_Sums]:
    found = []
    for column in range(len(schema.names)):
        x, levels = site.present(column), len(schema.categories.get(column, ()))
        codes = np.arange(
            levels * (levels <= _MOST_CATEGORIES) if levels else 2 * is_binary[column]
        )
        counts = site.counts(column, codes, 0)
        hidden = withheld(counts, counts > site.counts(column, codes, min_count))
        sizes = len(site.cells), len(x)
        if levels or not len(x):
            found.append(_Sums(*sizes, 0, 0, 0, 0))
        elif len(x) < min_count or hidden.any():
            found.append(_Sums(*sizes, 0, 0, 1, 0))
        else:
            found.append(_Sums(*sizes, len(x), x.sum(), 0, np.square(x - x.mean()).sum()))
        for code in codes if levels else codes[1:]:
            found.append(_Sums(*sizes, counts[code] * ~hidden[code], 0, hidden[code], 0))
    return found


def _line(site: str, column: str, level: str | None, sums: _Sums, is_binary: bool) -> Any:
    line = dict.fromkeys(FIELDS) | {"site": site, "column": column, "category": level}
    line["partial"] = "yes" if sums.withheld else None
    if level is not None:
        is_shown = sums.present and (sums.counted or not sums.withheld)
        shown = (
            {"rows": int(sums.counted), "share": sums.counted / sums.present} if is_shown else {}
        )
        return line | shown
    line |= {"rows": int(sums.rows), "missing": 1 - sums.present / max(sums.rows, 1)}
    if sums.counted and not (is_binary and sums.withheld):
        line["mean"] = sums.total / sums.counted
        line["deviation"] = (sums.squares / (sums.counted - 1)) ** 0.5 if sums.counted > 1 else None
    return line


def _ratio(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return totals / np.maximum(counts, 1)
