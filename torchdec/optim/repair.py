"""An optimizer's state after agents have left or returned."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..network import Network
from ..network.channel import column_of
from ..network.summaries import Summary
from .rows import Rows, Scale, is_trained
from .saved_state import RUNNING


class Survivors:
    """What `repair` is handed: operations over the agents that are present."""

    def __init__(self, network: Network, mask: np.ndarray) -> None:
        self._ranks, self._mask = network.ranks, mask[network.local]

    def centre(self, matrix: Tensor, share: Scale = None) -> None:
        """Make the rows, each divided by its agent's `share`, sum to zero."""
        unit = column_of(np.ones(len(matrix)) if share is None else share, matrix)
        matrix.sub_(unit * self.mean(matrix / unit)).mul_(column_of(self._mask, matrix))

    def mean(self, matrix: Tensor) -> Tensor:
        """The mean row, with the same bits on every rank."""
        own = matrix[torch.from_numpy(self._mask)]
        total = torch.cat(
            [own.sum(0, dtype=torch.float64), own.new_full((1,), len(own), dtype=torch.float64)]
        )
        total = self._ranks.sum_(Summary.OPTIMIZER_STATE, total)
        return (total[:-1] / total[-1]).to(matrix.dtype)


def hand_over(
    rows: Rows, groups: list[dict[str, Any]], network: Network, current: np.ndarray
) -> None:
    """Give the agents that lack the job's model the mean of the others' parameters and state."""
    holds = bool(current[network.local].any())
    counters = [{key: group[key] for key in RUNNING if key in group} for group in groups]
    reports = network.ranks.values(
        Summary.SETTINGS, [network.rank, rows.names(), counters] if holds else None
    )
    source, _, counters = next(report for report in reports if report)
    for group, own in zip(groups, counters, strict=True):
        for key in RUNNING if holds else ("state_lr", *RUNNING):
            group.pop(key, None)
        group.update(own)
    assert network.presence is not None
    if (current == network.presence.alive).all():
        return
    holders, new = Survivors(network, current), torch.from_numpy(~current[network.local])
    names = sorted({name for report in reports if report for name in report[1]} - {"x"})
    for matrix in [rows.read(), *map(rows.state, names)]:
        matrix[new] = holders.mean(matrix)
    rows.write()
    if network.presence.elastic:
        frozen = [p for group in groups for p in group["params"] if not is_trained(p)]
        network.ranks.broadcast_(
            Summary.MODELS, [p if p.stride(0) else p[0] for p in frozen if p.ndim], source
        )
