"""A slow, exact sum over all agents, which travels one hop a round along the graph's own arcs."""

import math
from collections.abc import Callable

import numpy as np
import torch

from ...network.exchange import RoundBuffers, Router
from ...topology.graph import from_arcs
from ...topology.trees import levels
from ...topology.varying import TopologySequence, union_of
from ..state import Progress, Rows

_SHARE_OF_BYTES = 0.12  # of those that one message per arc and round takes


class TreeSum:
    """Sums climb a tree to its root, and one result comes down another. All get the same bits.

    Attributes:
        period: The rounds from the start of one sum to that of the next.
        tallies: The matrices to fill at the start. They are saved state.
    """

    def __init__(
        self, router: Router, rows: Rows, progress: Progress, names: tuple[str, ...]
    ) -> None:
        graph = union_of(router.topology)
        up, down = (levels(graph.mixing.arcs, inward) for inward in (True, False))
        self._progress, self._turn = progress, len(up)
        hops = [from_arcs(arcs, directed=True) for arcs in [*up[::-1], *down]] or [graph]
        self._end = len(hops)
        load = (len(names) + 1) * sum(map(len, up)) / max(len(graph.mixing.arcs), 1)
        self.period = max(self._end, math.ceil(load / _SHARE_OF_BYTES))
        sequence = TopologySequence("a sum", lambda k: hops[k % self.period], hops, self.period)
        routes = router.for_graph(sequence)
        self._boxes = [RoundBuffers(routes, rows.like(), progress.traffic) for _ in names]
        self.tallies = [rows.place(n, b.outbox) for n, b in zip(names, self._boxes, strict=True)]

    @property
    def starts(self) -> bool:
        """Whether `tallies` must be filled before this round's `send`."""
        return self._phase == 0

    def send(self) -> None:
        round_ = self._progress.round
        for number, box in enumerate(self._busy()):
            is_last = self._phase + 1 == (self._turn if number else self._end)
            box.send(round_, round_ - self._phase + self.period if is_last else round_ + 1)

    def receive(self, conclude: Callable[[], None]) -> bool:
        """Finish this round's hop. Returns whether `tallies[0]` now holds the result everywhere.

        `conclude` turns the sums in `tallies` into the result in `tallies[0]`, row by row.
        """
        for box in self._busy():
            halo, route = box.receive(), box.route
            local = route.sources < route.count
            arriving = box.outbox[np.where(local, route.sources, 0)]
            arriving[~local] = halo[route.sources[~local] - route.count]
            targets = torch.from_numpy(route.targets).to(halo.device)
            if self._phase < self._turn:
                box.outbox.index_add_(0, targets, arriving)
            else:
                box.outbox[targets] = arriving
        if self._phase == max(self._turn - 1, 0):
            conclude()
        return self._phase == self._end - 1

    @property
    def _phase(self) -> int:
        return self._progress.round % self.period

    def _busy(self) -> list[RoundBuffers]:
        return self._boxes if self._phase < self._turn else self._boxes[: self._phase < self._end]
