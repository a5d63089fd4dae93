"""Sums over the agents that are present, with which a method repairs its state."""

import numpy as np
import torch
from torch import Tensor

from ..._devices import float64_home
from ...network import Network, Summary
from ...network.exchange import column_of
from .rows import Scale


class PresentAgents:
    """What `repair` is handed: operations over the agents that are present."""

    def __init__(self, network: Network, mask: np.ndarray) -> None:
        self._ranks, self._mask = network.ranks, mask[network.local]

    @classmethod
    def of(cls, network: Network) -> "PresentAgents":
        return cls(network, np.isin(np.arange(network.size), network.alive))

    def alike(self, tensors: list[Tensor]) -> list[bool]:
        """For each `[local agents, ...]`, whether all agents hold the same bits."""
        if not tensors or len(self._mask) == 1 == len(self._ranks.members):
            return [True] * len(tensors)
        mask = slice(None) if self._mask.all() else torch.from_numpy(self._mask)
        return self._ranks.alike([own[mask] for own in tensors], always=True)

    def centre(self, matrix: Tensor, share: Scale = None) -> None:
        """Make the rows, each divided by its agent's `share`, sum to zero."""
        unit = column_of(np.ones(len(matrix)) if share is None else share, matrix)
        matrix.sub_(unit * self.mean(matrix / unit)).mul_(column_of(self._mask, matrix))

    def mean(self, matrix: Tensor) -> Tensor:
        """The mean row, with the same bits on every rank."""
        own = matrix[torch.from_numpy(self._mask)].to(float64_home(matrix.device))
        total = torch.cat(
            [own.sum(0, dtype=torch.float64), own.new_full((1,), len(own), dtype=torch.float64)]
        )
        total = self._ranks.sum_(Summary.OPTIMIZER_STATE, total)
        return (total[:-1] / total[-1]).to(matrix)
