"""A link for a matrix that a method forms during its step, sent whole or compressed."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...network.exchange import Channel, CompressedChannel, Compression, Gains, Router
from ..state import Progress, Rows


class MatrixLink:
    """`gains` say how far the pulls can be trusted: all are 1 without compression."""

    def __init__(
        self,
        router: Router,
        rows: Rows,
        progress: Progress,
        compression: Compression | None,
        weights: str | Tensor,
    ) -> None:
        self._progress, self._weights = progress, weights
        self.gains = Gains(1, 1, 1) if compression is None else compression.gains()
        self._channel = (
            Channel(router, rows.like(), progress.traffic)
            if compression is None
            else CompressedChannel(router, rows.state("reference"), progress.traffic, compression)
        )
        self.outbox = self._channel.parts[0]

    def pull(self, matrix: Tensor, plus: Tensor | None = None) -> Tensor:
        """One round of `matrix + plus`. The next call reuses the result's memory."""
        channel = self._channel
        if plus is None:
            self.outbox.copy_(matrix)  # which does nothing if it is the outbox
        else:
            torch.add(matrix, plus, out=self.outbox)
        channel.send(self._progress.round)
        channel.receive()
        self._progress.traffic.rounds += 1
        return channel.pull(self._weights)

    def pulls(
        self, matrix: Tensor, plus: Tensor | None = None
    ) -> Iterator[tuple[Callable[[Tensor], Tensor], Tensor]]:
        """`pull` for methods that take it by blocks of columns. All columns are one block."""
        yield (lambda whole: whole), self.pull(matrix, plus)
