"""RelaySum: every agent's row reaches every other along a tree, one hop a round, undiminished."""

import numpy as np
import torch
from torch import Tensor

from ...network.exchange import RoundBuffers, Router, column_of
from ...topology.generators import from_ends
from ...topology.trees import tree
from ...topology.varying import union_of
from ..state import Progress, Rows


class RelaySum:
    """The tree is that of shortest paths from the graph's best-connected agent.

    An agent sends all its neighbours one sum, and each takes out what it had added itself. Both
    ends of a link compute that part alike, to the bit, so no rounding error builds up.
    """

    def __init__(self, router: Router, rows: Rows, progress: Progress) -> None:
        arcs = union_of(router.topology).mixing.arcs
        links = tree(arcs, inward=True)[1]
        spanning = from_ends(arcs.size, arcs.senders[links], arcs.receivers[links], directed=False)
        router = router.for_graph(spanning)
        route, self._arcs, self._progress = router.route(0), spanning.mixing.arcs, progress
        self._buffers = RoundBuffers(router, rows.like(), progress.traffic)
        # An agent's k-th incoming arc has slot k, so that this state too has a row per agent.
        slots = np.arange(len(route.targets)) - np.searchsorted(route.targets, route.targets)
        shape = (rows.count, max(int(self._arcs.sum_in().max()), 1), rows.width)
        self._heard, self._told = (
            rows.place(name, rows.like().new_zeros(shape)) for name in ("heard", "told")
        )
        self._sources, self._targets, self._slots = (
            torch.from_numpy(index).to(rows.device)
            for index in (route.sources, route.targets, slots)
        )
        self._local, self._counts, self._counted = route.agents, np.zeros(len(self._arcs)), 0

    def mean(self, matrix: Tensor) -> Tensor:
        """One round. For each local agent, the mean of the newest rows that have reached it."""
        own, places = self._buffers.outbox, (self._targets, self._slots)
        torch.add(matrix, self._heard.sum(1), out=own)
        self._buffers.send(self._progress.round)
        known = torch.cat([own, self._buffers.receive()])
        self._progress.traffic.rounds += 1
        told = own[self._targets] - self._heard[places]
        self._heard[places] = known[self._sources] - self._told[places]
        self._told[places] = told
        return (matrix + self._heard.sum(1)) / column_of(self._reached(), matrix)

    def _reached(self) -> np.ndarray:
        """How many agents' rows are in each sum. That follows from the tree, so it is not sent."""
        arcs = self._arcs
        while self._counted < min(self._progress.round + 1, arcs.size - 1):
            sums = 1 + arcs.sum_in(self._counts)
            self._counts = sums[arcs.senders] - self._counts[arcs.opposite]
            self._counted += 1
        return 1 + arcs.sum_in(self._counts)[self._local]
