"""A link for a matrix that a method forms during its step, sent whole or compressed."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...network.exchange import Channel, CompressedChannel, Compression, Gains, Router
from ...network.exchange.blocks import message_blocks
from ..state import Progress, Rows

Pulls = Iterator[tuple[Callable[[Tensor], Tensor], Tensor]]


class MatrixLink:
    """`gains` say how far the pulls can be trusted: all are 1 without compression.

    A long matrix travels in blocks of columns, so that a neighbour's buffers stay small.
    """

    def __init__(
        self,
        router: Router,
        rows: Rows,
        progress: Progress,
        compression: Compression | None,
        weights: str | Tensor,
    ) -> None:
        self._progress, self._weights, self._blocks = progress, weights, message_blocks(rows.width)
        self.gains = Gains(1, 1, 1) if compression is None else compression.gains()
        self._channel = (
            Channel(router, rows.like()[:, self._blocks[0]], progress.traffic)
            if compression is None
            else CompressedChannel(router, rows.state("reference"), progress.traffic, compression)
        )
        self._whole: Tensor | None = None

    def pull(self, matrix: Tensor, plus: Tensor | None = None) -> Tensor:
        """One round of `matrix + plus`. The next call reuses the result's memory."""
        for of, pull in self.pulls(matrix, plus):
            if of is _all:
                whole = pull
            else:
                whole = self._whole = (
                    torch.empty_like(matrix) if self._whole is None else self._whole
                )
                of(whole).copy_(pull)
        return whole

    def pulls(self, matrix: Tensor, plus: Tensor | None = None) -> Pulls:
        """`pull` by blocks, each after a function from a matrix to that block's columns.

        The caller may change those columns of `matrix` at once, and must take all blocks.
        """
        channel, round_ = self._channel, self._progress.round
        if isinstance(channel, CompressedChannel):
            for run, pull in channel.pulls(matrix, plus, self._weights, round_):
                yield _all if pull.shape == matrix.shape else _columns(run), pull
        else:
            for block in self._blocks:
                of = _all if len(self._blocks) == 1 else _columns(block)
                used = _all if of is _all else _columns(slice(block.stop - block.start))
                if plus is None:
                    used(channel.parts[0]).copy_(of(matrix))
                else:
                    torch.add(of(matrix), of(plus), out=used(channel.parts[0]))
                channel.send(round_, following=round_ + (block is self._blocks[-1]))
                channel.receive()
                yield of, used(channel.pull(self._weights))
        self._progress.traffic.rounds += 1


def _all(matrix: Tensor) -> Tensor:
    return matrix


def _columns(block: slice) -> Callable[[Tensor], Tensor]:
    return lambda matrix: matrix[..., block]
