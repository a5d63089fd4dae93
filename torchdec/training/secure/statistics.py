"""A secure run's pooled figures: each is a masked sum, is public, or stays at its site."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import listing
from ...data.statistics import Statistics
from ...errors import InputError, SiteWarning
from ...network import Network, Summary
from ...secure.masks import LEAST_SITES, MASKED, NOT_SENT, Masks


class MaskedStatistics(Statistics):
    shows_sites, hides_models = False, True

    def __init__(self, testers: int, network: Network) -> None:
        super().__init__(network)
        if (sites := len(network.ranks.members) - testers) < LEAST_SITES:
            raise InputError(
                f"secure needs {LEAST_SITES} sites that train, each in a process of its own, but "
                f"there are {max(sites, 0)}. With fewer, a total gives the other's part away. For "
                "a trial in one process, set secure=false."
            )
        network.ranks.allow_only(frozenset(Summary) - NOT_SENT)
        network.ranks.masks = Masks(network)

    def each(self, kind: Summary, own: Any) -> list[Any]:
        if kind is Summary.SCALING:
            raise InputError(
                "Sparse data is scaled by its largest cells, which are no sum. Under secure, set "
                "data.standardize=false or data.sparse=false."
            )
        return [own] if kind in MASKED | NOT_SENT else super().each(kind, own)

    def moments(self, own: list[Any], names: list[str]) -> list[Any]:
        count, means, squares = (
            torch.tensor(own, dtype=torch.float64).view(-1, 3, len(names)).unbind(1)
        )
        has_values = ((count > 0) & ((means != 0) | (squares > 0))).any(0).double()
        holders = self.sum(Summary.SCALING, has_values)
        if few := np.array(names)[((holders > 0) & (holders < LEAST_SITES)).numpy()].tolist():
            warnings.warn(
                f"Fewer than {LEAST_SITES} sites have values of {listing(few)}, so the totals of "
                "those inputs hide their parts poorly. List such a column in data.drop.",
                SiteWarning,
                stacklevel=2,
            )
        rows, total = self.sum(Summary.SCALING, torch.stack([count.sum(0), (count * means).sum(0)]))
        mean = total / rows.clamp(min=1)
        spread = self.sum(Summary.SCALING, (squares + count * (means - mean) ** 2).sum(0))
        spread[spread < rows * (1e-14 * mean) ** 2] = 0  # the rounding of a constant column's mean
        return [[rows.tolist(), mean.tolist(), spread.tolist()]]

    def by_agent(self, kind: Summary, own: list[float], agents: int) -> list[float]:
        """Their mean stands for each. It is all that a method on the mean gradient needs."""
        return [
            float(self.sum(kind, torch.tensor([sum(own)], dtype=torch.float64))) / agents
        ] * agents

    def bound(self, kind: Summary, own: Tensor) -> Tensor:
        return self.sum(kind, own.double()) / len(self.network.ranks.members)
