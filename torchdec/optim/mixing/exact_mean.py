"""The exact mean over all agents that are present, piece by piece, whole or compressed."""

import itertools
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ...network import Network
from ...network.exchange import AllRanks, Compression, column_of
from ...network.exchange.codecs import from_bytes, to_bytes
from ...topology.trees import levels
from ...topology.varying import union_of
from ..state import Piece, Progress, Rows

T = TypeVar("T")
_LEAST_AT_ONCE = 2**21  # bytes that may be on their way, however small the model


class ExactMean:
    """Bytes are counted as if each agent had a process of its own.

    Whole rows are added up on their way. Packed ones cannot be, so every agent gets all of them.
    """

    def __init__(
        self,
        network: Network,
        rows: Rows,
        progress: Progress,
        codec: Compression | None,
        is_direct: bool,
    ) -> None:
        """With `is_direct`, every rank talks to every other, whatever the graph."""
        self._network, self._rows, self._progress, self._codec = network, rows, progress, codec
        self._ranks, self.agents = AllRanks(network.router, is_direct), len(network.alive)
        alive = np.isin(network.local, network.alive)
        self.alive = None if alive.all() else column_of(alive, rows.like())
        graph = network.membership.graph if network.membership else union_of(network.topology)
        depth = 1 if is_direct else len(levels(graph.mixing.arcs, inward=False))
        self._hops = depth * (self.agents > 1)
        # A quarter of a copy of the model, whatever the number of agents.
        self._budget = max(rows.width * rows.dtype.itemsize // 4, _LEAST_AT_ONCE)

    def each(
        self, matrix: Tensor, numbers: Tensor, round_: int
    ) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        """Yield each piece, the local agents' rows of it as the others got them, and the mean row.

        The few float32 `numbers` of each local agent travel too. From the first piece on,
        `heard` has those of all agents.
        """
        if self._codec is None:
            return self._whole(matrix, numbers)
        return self._packed(self._codec, matrix, numbers, round_)

    def _whole(self, matrix: Tensor, numbers: Tensor) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        masks = self._network.ranks.masks
        self._gather([], numbers[:, :0] if masks else numbers)
        if masks and numbers.numel():  # only their mean is heard
            self.heard = self._sum_(numbers.sum(0).double())[0][None].cpu() / self.agents
        for batch, columns in self._in_batches():
            mean = self._mean_(self._own_sum(matrix[:, columns]))
            for piece in batch:
                start = piece.columns.start - columns.start
                yield piece, piece.of(matrix), mean[start : start + piece.width]

    def average_(self, matrix: Tensor) -> None:
        """Replace every row by the mean. A rank's only row is added up where it lies."""
        self._gather([], matrix.new_zeros(len(matrix), 0).float())
        for _, columns in self._in_batches():
            rows = matrix[:, columns]
            if len(rows) == 1:
                self._mean_(rows[0])
            else:
                rows.copy_(self._mean_(self._own_sum(rows)))

    def _in_batches(self) -> Iterator[tuple[list[Piece], slice]]:
        sized = [(piece, piece.width * self._rows.dtype.itemsize) for piece in self._rows.pieces]
        for batch in _batches(sized, self._budget // 2):
            yield batch, slice(batch[0].columns.start, batch[-1].columns.stop)

    def _mean_(self, own_sum: Tensor) -> Tensor:
        total, sent_bytes = self._sum_(own_sum)
        self._count(2 * self._hops, 2 * (self.agents - 1) * sent_bytes)
        return total.div_(self.agents)

    def _sum_(self, own: Tensor) -> tuple[Tensor, int]:
        """The total over the ranks, and its bytes as it travels."""
        if not (masks := self._network.ranks.masks):
            return self._ranks.sum_(own), own.nbytes
        sizes: list[int] = []

        def add_up(words: Tensor) -> None:
            sizes.append(self._ranks.sum_(words, is_masked=True).nbytes)

        masks.sum_(own, add_up, own.dtype == torch.float64)
        return own, sizes[0]

    def _packed(
        self, codec: Compression, matrix: Tensor, numbers: Tensor, round_: int
    ) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        pieces, dtype, local = self._rows.pieces, self._rows.dtype, self._network.local
        keyed = enumerate(pieces, round_ * len(pieces))  # a codec's noise follows from the key
        packs = [(key, piece, codec.encode(piece.of(matrix), local, key)) for key, piece in keyed]
        sized = [(pack, self.agents * pack[2].shape[1]) for pack in packs]
        for number, batch in enumerate(_batches(sized, self._budget)):
            heard = self._gather([packed for *_, packed in batch], None if number else numbers)
            for place, (key, piece, _) in enumerate(batch):
                total = matrix.new_zeros(piece.width)
                for rank, parts in heard.items():
                    rows = codec.decode(parts[place], piece.width, dtype, key)
                    total += rows[0] if len(rows) == 1 else self._own_sum(rows)
                    if rank == self._network.rank:
                        own = rows
                yield piece, own, total.div_(self.agents)

    def _gather(self, packed: list[Tensor], numbers: Tensor | None) -> dict[int, list[Tensor]]:
        check, parts = self._progress.traffic.settings_check, list(packed)
        if numbers is not None:
            stamp = numbers.new_tensor(check.short_stamp if check else [0.0] * 3)
            parts.append(to_bytes(torch.cat([stamp.expand(len(numbers), -1), numbers], 1)))
        widths = [part.shape[1] for part in parts]
        gathered = self._ranks.gather(torch.cat(parts, 1))
        heard = {rank: list(rows.split(widths, 1)) for rank, rows in gathered.items()}
        row_bytes = sum(widths) - 12 * (numbers is not None)  # stamps are never counted
        self._count(self._hops, self.agents * (self.agents - 1) * row_bytes)
        if numbers is not None:
            told = torch.cat([from_bytes(own[-1], torch.float32) for own in heard.values()]).cpu()
            self.heard = told[:, 3:] if self.alive is None else told[self._network.alive, 3:]
            if check:
                check.hear_all(told[:, :3].contiguous())
        return heard

    def _own_sum(self, rows: Tensor) -> Tensor:
        """Only a simulation in one process has agents that are local and absent."""
        rows = rows if self.alive is None else rows * self.alive
        return rows[0].clone() if len(rows) == 1 else rows.sum(0)

    def _count(self, hops: int, total_bytes: int) -> None:
        self._progress.traffic.total += total_bytes
        self._progress.traffic.rounds += hops
        for listener in self._network.router.listeners:
            listener.relayed(hops, total_bytes / self.agents)


def _batches(sized: list[tuple[T, int]], most: int) -> Iterator[list[T]]:
    """Runs of things whose sizes add up to about `most`."""
    starts = itertools.accumulate((size for _, size in sized), initial=0)
    numbered = zip((start // most for start in starts), sized, strict=False)
    for _, run in itertools.groupby(numbered, key=lambda pair: pair[0]):
        yield [thing for _, (thing, _) in run]
