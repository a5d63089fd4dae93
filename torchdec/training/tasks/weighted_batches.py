"""The rows that each local agent takes at a step, and their weights in its loss."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...data import Batches
from ...network import Network

_ROWS_AT_ONCE = 8192


class WeightedBatches:
    """The weights make an agent's loss its mean loss, times its shard's size over the mean size.

    Attributes:
        size: The rows of a batch, or None if each agent takes all of its own.
        counts: How many rows of its batch each local agent takes, or None for all.
        starts: Where each local agent's rows begin among this process's.
    """

    counts: np.ndarray | None = None
    _factor = 1.0

    def __init__(
        self, sizes: np.ndarray, network: Network, size: int | str, seed: int, like: Tensor
    ) -> None:
        self._sizes, local = sizes, network.local
        self._own = own = torch.from_numpy(sizes[local])
        self.starts = own.cumsum(0) - own
        self.size = size if isinstance(size, int) else None
        # An agent with no rows takes some other row, with weight 0.
        firsts, lengths = self.starts * (own > 0), own.clamp(min=1)
        if self.size:
            shards = [range(max(rows, 1)) for rows in sizes]
            shards[local.start : local.stop] = map(range, firsts, firsts + lengths)
            self._drawn = Batches(shards, network, self.size, seed=seed)
            shares = self._drawn.weights if sizes.all() else own / sizes.mean()
            weights = shares[:, None].expand(-1, self.size) / self.size
        else:  # a short shard repeats its rows, with weight 0
            places = torch.arange(int(sizes.max()))
            self._all_rows = firsts[:, None] + places % lengths[:, None]
            weights = (places < own[:, None]).double() / sizes.mean()
        weights = weights.to(torch.promote_types(like.dtype, torch.float32)).to(like.device)
        self._weights = self._first_weights = weights

    def at(self, step: int) -> tuple[Tensor, Tensor]:
        """The rows and their weights, each `[local agents, rows]`."""
        if not self.size:
            return self._all_rows, self._weights
        if self.counts is None:
            return self._drawn[step], self._weights
        most, counts = int(self.counts.max()), self.counts[:, None]
        shares = torch.from_numpy((np.arange(most) < counts) * self.size / counts)
        return self._drawn[step][:, :most], self._weights[:, :most] * shares.to(self._weights)

    def all_rows_in_parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Rows and weights as `at` gives them, which together are the local agents' shards."""
        own = self._own[:, None]
        for places in torch.arange(max(int(own.max()), 1)).split(max(_ROWS_AT_ONCE // len(own), 1)):
            rows = self.starts[:, None] * (own > 0) + places % own.clamp(min=1)
            yield rows, (places < own).double() * self._factor / self._sizes.mean()

    def weigh_among(self, present: np.ndarray) -> float:
        self._factor = factor = float(self._sizes.mean() / self._sizes[present].mean())
        self._weights = self._first_weights * factor
        return factor
