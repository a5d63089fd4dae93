"""All that the ranks add up after a block, in one sum."""

from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor

from .._devices import widened
from ..network import Network, Summary
from ..topology import Topology


def pool(network: Network, sums: dict[str, Any], maxima: dict[str, Any]) -> dict[str, Any]:
    """The sums over the ranks of numbers and vectors, and the largest of other numbers.

    A vector stays a tensor. NaN counts as the largest of all numbers.
    """
    slots = torch.zeros(len(network.ranks.members), len(maxima), dtype=torch.float64, device="cpu")
    slots[network.rank] = slots.new_tensor([float(value) for value in maxima.values()])
    parts = [_in_float64(value) for value in sums.values()]
    total = torch.cat([*(part.flatten() for part in parts), slots.flatten()])
    network.ranks.sum_(Summary.SOLVING, total)
    *totals, everyone = total.split([*(part.numel() for part in parts), slots.numel()])
    found: dict[str, Any] = {
        name: own if part.ndim else float(own)
        for name, part, own in zip(sums, parts, totals, strict=True)
    }
    largest = everyone.view_as(slots).nan_to_num(torch.inf, torch.inf).amax(0)
    return found | dict(zip(maxima, largest.tolist(), strict=True))


def rounds_of_a_sum(topology: Topology) -> int:
    """With a process for each agent. A sum goes along a spanning tree to its root, and back."""
    links = topology.mixing.arcs.matrix(np.ones(len(topology.mixing.arcs)))
    return 2 * int(shortest_path(links, directed=False, unweighted=True, indices=0).max())


def squares(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(widened(rows)).square()


def _in_float64(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.cpu().double()
    return torch.tensor(value, dtype=torch.float64, device="cpu")
