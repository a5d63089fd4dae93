"""The warnings of a run's data. Each site judges its own, and tells the others only the verdict."""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from ....errors import SiteWarning
from ....network import Summary
from ..schema import Schema
from .against_others import findings, profile_of
from .columns import SiteColumns
from .description import ALL, Summed
from .own_cells import own_findings

MESSAGES = {
    "empty": "is nearly all missing. Check the export, or list the column in data.drop.",
    "stand-in": "has one value in several rows that lies apart from all others. If it stands for "
    '"not measured", list it in data.missing_values.',
    "wild": "has a cell far beyond all others. Check it for a slip, or a code for a missing value.",
    "rows lost": "is the most often missing, and over half of the rows are left out for gaps. Set "
    "data.missing=fill, or list the column in data.drop.",
    "repeated": "has nearly every row more than once. Check whether the export was appended twice.",
    "missing": "is missing far more often than at the other sites. Check the export.",
    "few values": "has only one or two values, but many at the other sites. Check whether a value "
    'stands for "not measured", or the column was cut into classes.',
    "size": "has far larger or smaller values than at the other sites. Check its unit, and whether "
    "two columns were swapped.",
    "spread": "varies far more or less than at the other sites. Check its unit.",
    "codes": "lacks values that are common at all other sites. Check how it is coded.",
    "bearing": "goes with the target the other way than at the other sites. Check whether its "
    "codes or its sign are reversed.",
    "target": "does not follow from the other columns as it does at the other sites. Check whether "
    "it is reversed, means something else, or was sorted apart from its rows.",
    "reversed": "has each of its two values about as often as the other sites have the other one. "
    "Check whether it is reversed.",
}


def data_warnings(
    sites: list[SiteColumns],
    schema: Schema,
    names: list[str],
    min_count: int,
    summed: Summed | None,
    each: Callable[[Summary, Any], list[Any]],
) -> list[dict[str, Any]]:
    """Without `summed`, a site makes only the checks that need nothing of the others."""
    found = {site.agent: list(own_findings(site, set(schema.categories))) for site in sites}
    if summed and len(names) > 1:
        profiles = [profile_of(site, schema, min_count) for site in sites]
        own = {key: sum(profile[key] for profile in profiles) for key in profiles[0]}
        total = summed(Summary.PROFILES, np.concatenate([np.ravel(v) for v in own.values()]))
        parts = np.split(total, np.cumsum([np.size(v) for v in own.values()])[:-1])
        totals = {
            key: part.reshape(np.shape(own[key])) for key, part in zip(own, parts, strict=True)
        }
        for site, profile in zip(sites, profiles, strict=True):
            named = {column for column, _, _ in found[site.agent]}
            found[site.agent] += [
                f for f in findings(site, schema, profile, totals) if f[0] not in named
            ]
    for site in sites:
        for column, _, row in found[site.agent]:
            if row is not None:
                text = (
                    f"{site.table.place(row, column)}: check the value {site.cells[row, column]:g}."
                )
                warnings.warn(text, SiteWarning, stacklevel=2)
    kinds = list(MESSAGES)
    verdicts = [
        [k, column, kinds.index(kind)] for k, own in found.items() for column, kind, _ in own
    ]
    told = [own for some in each(Summary.VERDICTS, verdicts) for own in sorted(some)]
    holders = Counter((column, kind) for _, column, kind in told)
    merged = dict.fromkeys(  # what holds at every site is said once
        (ALL if holders[column, kind] == len(names) > 1 else names[agent], column, kind)
        for agent, column, kind in told
    )
    return [
        _warning(site, schema.names[column] if column >= 0 else None, kinds[kind])
        for site, column, kind in merged
    ]


def _warning(site: str, column: str | None, kind: str) -> dict[str, Any]:
    subject = "the table" if column is None else f"the column {column!r}"
    place = "every site" if site == ALL else f"site {site}"
    return {"site": site, "column": column, "message": f"At {place}, {subject} {MESSAGES[kind]}"}
