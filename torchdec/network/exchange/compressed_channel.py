"""A channel that sends compressed differences from a running reference."""

import torch

from .channel import multiply
from .codecs import Compression
from .round_buffers import RoundBuffers, Traffic
from .router import Router


class CompressedChannel:
    """Like `Channel`, but `pull` acts on estimates of the rows, which both ends of an arc share.

    The differences shrink as the rows settle, and the compression error with them. Each rank
    holds a copy of its halo's references. Keeping only their weighted sum would take less
    memory, but its rounding errors would never cancel, and float32 runs would drift.
    """

    def __init__(
        self, router: Router, reference: torch.Tensor, traffic: Traffic, codec: Compression
    ) -> None:
        self.parts = [torch.zeros_like(reference)]
        self._router = router
        self._reference = reference
        self._traffic = traffic
        self._codec = codec
        self._buffers: RoundBuffers | None = None

    def send(self, round_: int) -> None:
        self._round = round_
        if self._buffers is None:
            self._share_references(round_)
        packed = self._codec.encode(self.parts[0] - self._reference, self._router.local, round_)
        if self._buffers is None:
            self._buffers = RoundBuffers(self._router, packed, self._traffic)
        self._buffers.outbox.copy_(packed)
        self._buffers.send(round_)

    def receive(self) -> None:
        assert self._buffers is not None
        packed = torch.cat([self._buffers.outbox, self._buffers.receive()])
        reference = self._reference
        differences = self._codec.decode(packed, reference.shape[1], reference.dtype, self._round)
        estimates = self._references + differences
        self._references.add_(differences, alpha=self._codec.gains().reference)
        reference.copy_(self._references[: len(reference)])
        self._table = estimates[1:].sub_(estimates[:1])

    def pull(self, weights: str | torch.Tensor = "column") -> torch.Tensor:
        assert self._buffers is not None
        out = self.parts[0]
        matrix = (
            self._buffers.route.named_matrix(weights, out) if isinstance(weights, str) else weights
        )
        multiply(matrix, self._table, out)
        return self._codec.usable(out, self._round)

    def _share_references(self, round_: int) -> None:
        """One uncompressed message: the first rows, or after a restart the restored references."""
        if round_ == 0:
            self._reference.copy_(self.parts[0])
        once = RoundBuffers(
            self._router, self._reference, Traffic() if round_ else self._traffic, once=True
        )
        once.outbox.copy_(self._reference)
        once.send(round_)
        self._references = torch.cat([self._reference, once.receive()])
