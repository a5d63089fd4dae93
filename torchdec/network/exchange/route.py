"""One rank's view of one round's graph: what it sends, what it receives, how it combines them."""

import warnings
from functools import cached_property

import numpy as np
import torch

from ...topology.mixing import Mixing
from ..placement import Placement

# A dense product wins while the matrix has at most this many cells per stored entry.
_DENSE_CELLS_PER_ENTRY = 12


class Route:
    """The arcs into this rank's agents.

    The *halo* is the rows of other ranks that those arcs read. `sources` numbers an arc's sender
    among the local rows followed by the halo, and `targets` its receiver among the local rows.
    """

    def __init__(self, mixing: Mixing, placement: Placement) -> None:
        self.mixing = mixing
        arcs, local = mixing.arcs, placement.local
        self.count = len(local)
        self.agents = slice(local.start, local.stop)
        self.arcs = slice(*np.searchsorted(arcs.receivers, [local.start, local.stop]))

        senders = arcs.senders[self.arcs]
        remote = (senders < local.start) | (senders >= local.stop)
        halo = np.unique(senders[remote])
        self.halo = len(halo)
        self.targets = arcs.receivers[self.arcs] - local.start
        self.sources = senders - local.start
        self.sources[remote] = self.count + np.searchsorted(halo, senders[remote])
        cuts = np.searchsorted(halo, placement.bounds).tolist()
        owners = np.unique(placement.owners(halo)).tolist()
        self.receives = [(rank, slice(cuts[rank], cuts[rank + 1])) for rank in owners]

        leaving = (arcs.senders >= local.start) & (arcs.senders < local.stop)
        leaving[self.arcs] = False
        rows, ranks = arcs.senders[leaving] - local.start, placement.owners(arcs.receivers[leaving])
        self.sends = [
            (rank, _slice_if_possible(np.unique(rows[ranks == rank])))
            for rank in np.unique(ranks).tolist()
        ]
        self._matrices: dict[tuple[str, torch.dtype, torch.device], torch.Tensor] = {}

    @cached_property
    def column_weights(self) -> np.ndarray:
        return self.mixing.arc_weights("column")[self.arcs]

    @cached_property
    def kept(self) -> np.ndarray:
        """The share of its own row that each agent keeps under column-stochastic weights."""
        return 1 - self.mixing.arcs.sum_out(self.mixing.arc_weights("column"))[self.agents]

    @cached_property
    def row_sums(self) -> np.ndarray:
        """The row sums of the column-stochastic weights."""
        return self.kept + self.sum_in(self.column_weights)

    def sum_in(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.targets, values, self.count)

    def named_matrix(self, kind: str, like: torch.Tensor) -> torch.Tensor:
        """`matrix` of the "column"- or "row"-stochastic weights."""
        key = (kind, like.dtype, like.device)
        if key not in self._matrices:
            self._matrices[key] = self.matrix(self.mixing.arc_weights(kind)[self.arcs], like)
        return self._matrices[key]

    def matrix(self, values: np.ndarray, like: torch.Tensor) -> torch.Tensor:
        """The matrix that takes rows r to `Σ_j values_ij (r_j − r_i)`.

        It applies to the local and halo rows less the first local row, which is then zero and
        left out. Its rounding errors therefore vanish as the agents agree.
        """
        entries = np.concatenate([values, -self.sum_in(values)])
        shape = (self.count, self.count - 1 + self.halo)
        order, rows, columns = self._pattern
        if like.is_mps or shape[0] * shape[1] <= _DENSE_CELLS_PER_ENTRY * len(order):
            dense = np.zeros(shape)
            dense[rows, columns] = entries[order]
            return torch.from_numpy(dense).to(like)
        starts = np.searchsorted(rows, np.arange(self.count + 1))
        with warnings.catch_warnings(action="ignore"):  # torch calls this layout a beta
            return torch.sparse_csr_tensor(
                torch.from_numpy(starts).int(),
                torch.from_numpy(columns).int(),
                torch.from_numpy(entries[order]),
                shape,
                dtype=like.dtype,
                device=like.device,
                check_invariants=False,
            )

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = np.arange(self.count)
        rows, columns = np.append(self.targets, own), np.append(self.sources, own) - 1
        order = np.lexsort((columns, rows))
        order = order[columns[order] >= 0]
        return order, rows[order], columns[order]


def _slice_if_possible(rows: np.ndarray) -> slice | torch.Tensor:
    """A run of rows can be sent from where it lies."""
    if rows[-1] - rows[0] + 1 == len(rows):
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return torch.from_numpy(rows)
