"""A slow, exact sum over all agents, which travels one hop a round along the graph's own arcs."""

import math
from collections.abc import Callable

import torch

from ...network.exchange import RoundBuffers, Router
from ...network.exchange.blocks import message_blocks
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
        self._blocks, self.tallies = message_blocks(rows.width), list(map(rows.state, names))
        like = rows.like()[:, self._blocks[0]]
        self._boxes = [RoundBuffers(routes, like, progress.traffic) for _ in names]

    @property
    def starts(self) -> bool:
        """Whether `tallies` must be filled before this round's `send`."""
        return self._phase == 0

    def send(self) -> None:
        """Only the first block of a long row travels beside the step's own message."""
        self._send(0)

    def _send(self, block: int) -> None:
        round_, columns = self._progress.round, self._blocks[block]
        for number, (box, tally) in enumerate(zip(self._busy(), self.tallies, strict=False)):
            is_last = self._phase + 1 == (self._turn if number else self._end)
            following = round_ - self._phase + self.period if is_last else round_ + 1
            box.outbox[:, : columns.stop - columns.start] = tally[:, columns]
            box.send(round_, following if columns is self._blocks[-1] else round_)

    def receive(self, conclude: Callable[[], None]) -> bool:
        """Finish this round's hop. Returns whether `tallies[0]` now holds the result everywhere.

        `conclude` turns the sums in `tallies` into the result in `tallies[0]`, row by row.
        """
        for block, columns in enumerate(self._blocks):
            if block:
                self._send(block)
            for box, tally in zip(self._busy(), self.tallies, strict=False):
                self._take_in(box, tally[:, columns])
        if self._phase == max(self._turn - 1, 0):
            conclude()
        return self._phase == self._end - 1

    def _take_in(self, box: RoundBuffers, tally: torch.Tensor) -> None:
        halo, route, width = box.receive(), box.route, tally.shape[1]
        if route.count == 1:
            for row in halo[:, :width]:
                (tally.add_ if self._phase < self._turn else tally.copy_)(row)
            return
        arriving = torch.cat([box.outbox, halo])[route.sources, :width]
        targets = torch.from_numpy(route.targets).to(halo.device)
        if self._phase < self._turn:
            tally.index_add_(0, targets, arriving)
        else:
            tally[targets] = arriving

    @property
    def _phase(self) -> int:
        return self._progress.round % self.period

    def _busy(self) -> list[RoundBuffers]:
        return self._boxes if self._phase < self._turn else self._boxes[: self._phase < self._end]
