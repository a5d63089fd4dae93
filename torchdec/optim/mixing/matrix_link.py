"""A link for a matrix that a method forms during its step, sent whole or compressed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...network.exchange import (
    Channel,
    CompressedChannel,
    Compression,
    Differences,
    Gains,
    Router,
    open_channel,
)
from ...network.exchange.blocks import MOST_MESSAGES, message_blocks
from ..state import Progress, Rows

Pulls = Iterator[tuple[Any, Tensor]]


class MatrixLink:
    """Exchanges one matrix with the neighbours, and returns its pull.

    `gains` say how far the pulls can be trusted: all are 1 without compression. A long matrix
    travels in blocks of columns, so that a neighbour's buffers stay small.
    """

    def __init__(
        self,
        router: Router,
        rows: Rows,
        progress: Progress,
        compression: Compression | None,
        weights: str | Tensor,
        most_blocks: int = MOST_MESSAGES,
    ) -> None:
        self._progress, self._weights = progress, weights
        self._blocks = message_blocks(rows.width, most_blocks)
        if rows.device_type != "cpu" and not router.transport.peers:
            self._blocks = [slice(0, rows.width)]  # nothing is sent, and each block costs launches
        self.gains = Gains(1, 1, 1) if compression is None else compression.gains()
        self._channel = (
            open_channel(router, rows.like()[:, self._blocks[0]], progress.traffic)
            if compression is None
            else CompressedChannel(router, rows.state("reference"), progress.traffic, compression)
        )
        self._whole: Tensor | None = None
        self.blocks = self._blocks if compression is None else []  # the columns that `swap` takes

    def outboxes(self, block: slice, direct: bool) -> tuple[Tensor | None, Tensor | None]:
        """Where this block's message goes, and with `direct` a neighbour's memory if it is open.

        If that serves all readers, the first is None, and the caller may keep its copy anywhere.
        """
        channel: Any = self._channel
        theirs = channel.their_inbox(self._progress.round) if direct else None
        return None if theirs is not None and channel.has_one_reader else channel.parts[0], theirs

    def swap(self, block: slice) -> Tensor | Differences:
        """Send what is in the outbox, and return its pull. A formula knows it as "message"."""
        return self._carry(block).pull_later(self._weights, "message")

    def _carry(self, block: slice) -> Channel:
        channel: Any = self._channel
        round_, is_last = self._progress.round, block is self._blocks[-1]
        channel.send(round_, following=round_ + is_last)
        channel.receive()
        self._progress.traffic.rounds += is_last
        return channel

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
                yield _all if pull.shape == matrix.shape else _Columns(run), pull
            self._progress.traffic.rounds += 1
        else:
            for block in self._blocks:
                of = _all if len(self._blocks) == 1 else _Columns(block)
                used = _all if of is _all else _Columns(slice(block.stop - block.start))
                if plus is None:
                    used(channel.parts[0]).copy_(of(matrix))
                else:
                    torch.add(of(matrix), of(plus), out=used(channel.parts[0]))
                self._carry(block)
                yield of, used(channel.pull(self._weights))


def _all(matrix: Tensor) -> Tensor:
    return matrix


@dataclass
class _Columns:
    columns: slice

    def __call__(self, matrix: Tensor) -> Tensor:
        return matrix[..., self.columns]
