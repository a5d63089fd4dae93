"""The exact mean over all agents that are present, piece by piece, whole or compressed."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...network import Network
from ...network.exchange import AllRanks, Compression, RankSum, column_of, hops_for
from ...network.exchange.blocks import CACHED_ENTRIES
from ...network.exchange.codecs import from_bytes, to_bytes
from ...topology.trees import levels
from ...topology.varying import union_of
from ..state import Piece, Progress, Rows
from ..state.pieces import joined

T = TypeVar("T")
_LEAST_AT_ONCE = 2**21  # bytes that may be on their way, however small the model
_MOST_IN_ONE_MESSAGE = 2**22  # bytes; a longer row goes piece by piece, to bound the buffers


class ExactMean:
    """Takes the mean over all agents. Bytes are counted as if each had a process of its own.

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
        self._is_direct, self._flag, self.is_flagged = is_direct, False, False
        self._sums: dict[Any, RankSum] = {}
        # A quarter of a copy of the model, whatever the number of agents.
        self._budget = max(rows.width * rows.dtype.itemsize // 4, _LEAST_AT_ONCE)

    def each(
        self, matrix: Tensor, numbers: Tensor, round_: int, flag: bool = False
    ) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        """Yield each piece, the local agents' rows of it as the others got them, and the mean row.

        The few float32 `numbers` of each local agent travel too. From the first piece on,
        `heard` has those of all agents, and `is_flagged` says whether any rank gave a `flag`.
        """
        self._flag = flag
        if self._codec is None:
            return self._whole(matrix, numbers)
        return self._packed(self._codec, matrix, numbers, round_)

    def _whole(self, matrix: Tensor, numbers: Tensor) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        masks = self._network.ranks.masks
        self._gather([], numbers[:, :0] if masks else numbers)
        if masks and numbers.numel():  # only their mean is heard
            self.heard = self._sum_(numbers.sum(0).cpu().double())[0][None] / self.agents
        for batch, columns in self._in_batches():
            mean = self.of(matrix[:, columns])
            for piece in batch if matrix.is_cpu else joined(batch):
                start = piece.columns.start - columns.start
                yield piece, piece.of(matrix), mean[start : start + piece.width]

    def of(self, rows: Tensor) -> Tensor:
        """The mean row of some columns, never compressed."""
        return self._mean_(self._own_sum(rows))

    def average_(self, matrix: Tensor, rounds: int | str = "auto", flag: bool = False) -> None:
        """Replace every row by the mean. `rounds` is as in `AllReduce`, and `flag` as in `each`."""
        self._flag, network = flag, self._network
        is_plain = self._is_direct and network.membership is None and not network.ranks.masks
        if is_plain and matrix[0].nbytes <= _MOST_IN_ONE_MESSAGE:
            matrix.copy_(self.in_one_message(matrix, rounds))
            return
        self._gather([], matrix.new_zeros(len(matrix), 0).float())
        for _, columns in self._in_batches():
            rows = matrix[:, columns]
            if len(rows) == 1:  # it is added up where it lies
                self._mean_(rows[0], rounds == 1)
            else:
                rows.copy_(self._mean_(self._own_sum(rows), rounds == 1))

    def in_one_message(self, matrix: Tensor, rounds: int | str) -> Tensor:
        """The mean row over all agents, whose receives are posted ahead to save a latency."""
        network, traffic, total = self._network, self._progress.traffic, matrix.sum(0)
        size, check = network.size, traffic.settings_check
        hops = hops_for(rounds, size, total.nbytes)
        traffic.total += (size if hops == 1 else 2) * (size - 1) * total.nbytes
        traffic.rounds += hops
        for listener in network.router.listeners:
            listener.summed(hops, total.nbytes)
        if check is None:  # this process holds all agents
            self.is_flagged = self._flag
            return total.div_(size)
        key = (len(total), total.dtype, rounds)
        if key not in self._sums:
            self._sums[key] = RankSum(network.router, total, check, rounds)
        total, self.is_flagged = self._sums[key].add_up(total, self._flag)
        return total / size

    def _in_batches(self) -> Iterator[tuple[list[Piece], slice]]:
        sized = [(piece, piece.width * self._rows.dtype.itemsize) for piece in self._rows.pieces]
        for batch in _batches(sized, self._budget // 2):
            yield batch, slice(batch[0].columns.start, batch[-1].columns.stop)

    def _mean_(self, own_sum: Tensor, at_once: bool = False) -> Tensor:
        total, sent_bytes = self._sum_(own_sum, at_once)
        copies = (self.agents if at_once else 2) * (self.agents - 1)
        self._count((1 if at_once else 2) * self._hops, copies * sent_bytes)
        return total.div_(self.agents)

    def _sum_(self, own: Tensor, at_once: bool = False) -> tuple[Tensor, int]:
        """The total over the ranks, and its bytes as it travels."""
        if not (masks := self._network.ranks.masks):
            return self._ranks.sum_(own, at_once=at_once), own.nbytes
        sizes: list[int] = []

        def add_up(words: Tensor) -> None:
            sizes.append(self._ranks.sum_(words, is_masked=True, at_once=at_once).nbytes)

        masks.sum_(own, add_up, own.dtype == torch.float64)
        return own, sizes[0]

    def _packed(
        self, codec: Compression, matrix: Tensor, numbers: Tensor, round_: int
    ) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        pieces, dtype = self._rows.pieces, self._rows.dtype
        sized = []
        for own in self._alike:
            keys = [round_ * len(pieces) + k for k in own]  # a codec's noise follows from the key
            parts = [pieces[k].of(matrix) for k in own]
            stacked = parts[0][:, None] if len(own) == 1 else torch.stack(parts, 1)
            packed = codec.encode_each(stacked, self._network.local, keys).flatten(1)
            sized.append(((own, keys, packed), self.agents * packed.shape[1]))
        for number, batch in enumerate(_batches(sized, self._budget)):
            heard = self._gather([packed for *_, packed in batch], None if number else numbers)
            for place, (own, keys, _) in enumerate(batch):
                total = matrix.new_zeros(len(own), width := pieces[own[0]].width)
                for rank, parts in heard.items():
                    packed = parts[place].unflatten(1, (len(own), -1))
                    rows = codec.decode_each(packed, width, dtype, keys)
                    total += (
                        rows[0] if len(rows) == 1 else self._own_sum(rows.flatten(1)).view_as(total)
                    )
                    if rank == self._network.rank:
                        sent = rows.unbind(1)
                yield from zip((pieces[k] for k in own), sent, total.div_(self.agents), strict=True)

    @functools.cached_property
    def _alike(self) -> list[list[int]]:
        """The numbers of the pieces, in sets of one width that a codec takes in one call."""
        by_width: dict[int, list[int]] = {}
        for number, piece in enumerate(self._rows.pieces):
            by_width.setdefault(piece.width, []).append(number)
        found: list[list[int]] = []
        for width, own in by_width.items():
            each = CACHED_ENTRIES // width
            found += [own[start : start + each] for start in range(0, len(own), each)]
        return sorted(found)

    def _gather(self, packed: list[Tensor], numbers: Tensor | None) -> dict[int, list[Tensor]]:
        check, parts = self._progress.traffic.settings_check, list(packed)
        if numbers is not None:
            stamp = numbers.new_tensor([*(check.short_stamp if check else [0.0] * 3), self._flag])
            parts.append(to_bytes(torch.cat([stamp.expand(len(numbers), -1), numbers], 1)))
        widths = [part.shape[1] for part in parts]
        gathered = self._ranks.gather(torch.cat(parts, 1))
        heard = {rank: list(rows.split(widths, 1)) for rank, rows in gathered.items()}
        row_bytes = sum(widths) - 16 * (numbers is not None)  # stamps are never counted
        self._count(self._hops, self.agents * (self.agents - 1) * row_bytes)
        if numbers is not None:
            told = torch.cat([from_bytes(own[-1], torch.float32) for own in heard.values()]).cpu()
            self.heard = told[:, 4:] if self.alive is None else told[self._network.alive, 4:]
            self.is_flagged = bool(told[:, 3].any())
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
