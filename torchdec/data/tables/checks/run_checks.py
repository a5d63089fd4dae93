"""From a run's tables to its description and its warnings."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ....network import Network, Summary
from ....topology.varying import union_of
from ...statistics import Statistics
from ..schema import Schema
from ..table import Table
from .columns import columns_of, why_too_wide, with_measures
from .description import ALL, describe
from .verdicts import data_warnings


class Used(NamedTuple):
    """The rows of each local site that a run uses, and whether it trains on them."""

    tables: list[Table]
    are_fitted: list[bool]


def run_checks(
    tables: list[Table],
    owners: list[str] | None,
    has_own_files: bool,
    schema: Schema,
    min_count: int,
    statistics: Statistics,
    used: Used | None,
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """One table that is dealt out at random or by label is one export, and so counts as one site.

    `tables` are the training tables, and `owners` the names in their `agent_column`, if any. The
    checks are of the files as written. So is the description, unless it is of the rows `used`:
    with both, a site's few dropped rows would follow by subtraction.
    """
    network: Network = statistics.network
    names = list(map(str, union_of(network.topology).nodes)) if has_own_files else owners or ["0"]
    if reason := why_too_wide(len(schema.names), len(names)):
        return [], [{"site": ALL, "column": None, "message": reason}]
    sites = []
    for agent in network.local if has_own_files else range(len(names)):
        kept = tables[agent - network.local.start if has_own_files else 0]
        whole = kept.whole or kept
        if owners:
            whole, kept = (t.rows(t.side["agent_column"] == names[agent]) for t in (whole, kept))
        sites.append(columns_of(agent, whole, int((~kept.is_missing()[:, -1]).sum()), schema))
    # Beside the totals of scaling, these would let a site solve for another's part.
    is_pooled = has_own_files and statistics.shows_sites

    def summed(kind: Summary, own: np.ndarray) -> np.ndarray:
        return statistics.sum(kind, torch.tensor(own)).numpy() if is_pooled else own

    def each(kind: Summary, own: Any) -> list[Any]:
        is_told = is_pooled or (has_own_files and statistics.is_exact and kind is Summary.VERDICTS)
        return statistics.each(kind, own) if is_told else [own]

    described, in_total = sites, used.are_fitted if used else [True] * len(sites)
    if used:
        pairs = zip(sites, used.tables, strict=True)
        described = [columns_of(site.agent, table, len(table), schema) for site, table in pairs]
    given = with_measures(schema, tables[0]), names, min_count
    if not statistics.is_exact:  # a description in the run's folder would be exact
        return [], data_warnings(sites, *given, None, each)
    lines = describe(described, in_total, *given, summed, each)
    if has_own_files and not is_pooled:
        return [line for line in lines if line["site"] != ALL], data_warnings(
            sites, *given, None, each
        )
    return lines, data_warnings(sites, *given, summed, each)
