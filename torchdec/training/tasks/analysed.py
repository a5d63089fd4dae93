"""The one record of what a run has analysed: its rows and events, in all and at each site."""

import warnings
from typing import Any

import numpy as np
import torch

from ...data.loaded import Loaded
from ...data.statistics import Statistics
from ...data.tables.checks import withheld
from ...errors import SiteWarning
from ...network import Summary
from ...targets import Counts, Target

_LEAST_SITES = 3  # with events, for a masked total to hide each one's part


def analysed(
    data: Loaded, target: Target, statistics: Statistics, names: list[str]
) -> dict[str, Any]:
    """`analysed` in summary.json. A figure that does not apply, or may not be told, is None."""
    table, rows = data.table, int(data.sizes.sum())
    used = rows + data.validation_rows + data.test_rows
    read = table.read_rows if table else used
    two_classes = data.classes if len(data.classes or ()) == 2 and not data.sequences else None
    found: dict[str, Any] = {
        "read_rows": read,
        "dropped_rows": None if read is None else read - used,
        "training_rows": rows,
        "validation_rows": data.validation_rows,
        "test_rows": data.test_rows,
        "events": None,
        "event": table.event if table else two_classes and two_classes[1],
        "follow_up": None,
    }
    events = target.events(data.train.targets()) if statistics.is_exact else None
    by_site = None
    if events is not None:
        found |= _totals(data, target, statistics, events.double())
        by_site = _events_by_site(data, statistics, events, isinstance(target, Counts))
    found["sites"] = (
        _sites(data, statistics, names, by_site) if data.has_own_files or data.owner_names else None
    )
    if target.couples_rows:
        found["strata"] = "sites" if found["sites"] else "agents" if len(names) > 1 else None
    return found


def _totals(
    data: Loaded, target: Target, statistics: Statistics, events: torch.Tensor
) -> dict[str, Any]:
    times: Any = data.table and data.table.times
    own = torch.tensor(
        [events.sum(), 0 if times is None else times.sum(), events.any()], dtype=torch.float64
    )
    count, follow_up, holders = statistics.sum(Summary.TARGET_SUMS, own).tolist()
    if statistics.hides_models and holders < _LEAST_SITES:
        warnings.warn(
            f"Fewer than {_LEAST_SITES} sites have events, so the totals hide their parts poorly.",
            SiteWarning,
            stacklevel=2,
        )
    return {"events": round(count) if count % 1 == 0 else count, "follow_up": follow_up or None}


def _events_by_site(
    data: Loaded, statistics: Statistics, events: torch.Tensor, are_counts: bool
) -> Any:
    """None in place of a small count, and of one more if it would follow from the total."""
    if not (statistics.shows_sites and (data.has_own_files or data.owner_names)):
        return None
    least, own = data.table.min_count if data.table else 1, []
    for rows in data.shards(statistics.network.local):
        count, rows_with = float(events[rows].double().sum()), int((events[rows] > 0).sum())
        is_small = 0 < rows_with < least or (0 < len(rows) - rows_with < least and not are_counts)
        own.append(None if is_small else round(count) if count % 1 == 0 else count)
    told = [count for some in statistics.each(Summary.DESCRIPTION, own) for count in some]
    counts = np.array([least if count is None else count for count in told])
    hidden = withheld(counts, np.array([count is None for count in told]))
    return [None if is_hidden else count for count, is_hidden in zip(told, hidden, strict=True)]


def _sites(
    data: Loaded, statistics: Statistics, names: list[str], events: Any
) -> list[dict[str, Any]]:
    owners = np.zeros(0, int) if data.test_owners is None else data.test_owners
    tests = np.bincount(owners, minlength=len(names))[statistics.network.local].tolist()
    tests = [rows for some in statistics.each(Summary.SIZES, tests) for rows in some]
    held = data.validation_sizes if data.validation is not None else 0 * data.sizes
    read = data.table.read_by_site if data.table else (data.sizes + held + tests).tolist()
    return [
        {
            "name": name,
            "read_rows": read and read[k],
            "dropped_rows": read and int(read[k] - data.sizes[k] - held[k] - tests[k]),
            "training_rows": int(data.sizes[k]),
            "validation_rows": int(held[k]),
            "test_rows": tests[k],
            "events": events and events[k],
        }
        for k, name in enumerate(names)
    ]
