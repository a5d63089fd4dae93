"""A channel that sends compressed differences from a running reference."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .blocks import CACHED_ENTRIES, message_blocks, runs
from .channel import multiply
from .codecs import Compression
from .round_buffers import RoundBuffers, Traffic
from .router import Router


class CompressedChannel:
    """Like `Channel`, but it acts on estimates of the rows, which both ends of an arc share.

    The differences shrink as the rows settle, and the compression error with them. Each rank
    holds a copy of its halo's references. Keeping only their weighted sum would take less
    memory, but its rounding errors would never cancel, and float32 runs would drift.
    """

    def __init__(
        self, router: Router, reference: Tensor, traffic: Traffic, codec: Compression
    ) -> None:
        self._router, self._reference, self._traffic = router, reference, traffic
        self._codec, width = codec, reference.shape[1]
        self._runs = runs(width, CACHED_ENTRIES if codec.is_blockwise else width)
        self._buffers: RoundBuffers | None = None

    def pulls(
        self, rows: Tensor, plus: Tensor | None, weights: str | Tensor, round_: int
    ) -> Iterator[tuple[slice, Tensor]]:
        """One round of `rows + plus`. Yields runs of columns, and their weighted differences."""
        codec, count, kept = self._codec, len(rows), self._codec.gains().reference
        keyed = list(enumerate(self._runs, round_ * len(self._runs)))  # noise follows from the key
        if self._buffers is None:
            self._share_references(rows if plus is None or round_ else rows + plus, round_)
        packs = []
        for key, run in keyed:
            own = rows[:, run] if plus is None else rows[:, run] + plus[:, run]
            packs.append(codec.encode(own - self._reference[:, run], self._router.local, key))
        if self._buffers is None:
            self._buffers = RoundBuffers(self._router, torch.cat(packs, 1), self._traffic)
        torch.cat(packs, 1, out=self._buffers.outbox)
        self._buffers.send(round_)
        halo, start = self._buffers.receive(), 0
        if isinstance(weights, str):
            weights = self._buffers.route.named_matrix(weights, rows)
        for (key, run), packed in zip(keyed, packs, strict=True):
            known = [self._reference[:, run]]
            if len(halo):
                heard, start = halo[:, start : start + packed.shape[1]], start + packed.shape[1]
                packed, known = torch.cat([packed, heard]), [*known, self._halo[:, run]]
            estimates = codec.decode(packed, run.stop - run.start, rows.dtype, key)
            changes = estimates.tensor_split([count]) if len(halo) else [estimates]
            first = None
            for change, reference in zip(changes, known, strict=True):
                if kept == 1:
                    estimate = reference.add_(change)
                else:
                    estimate = reference + change
                    reference.add_(change, alpha=kept)
                if first is None:
                    first, estimate, change = estimate[:1], estimate[1:], change[1:]
                torch.sub(estimate, first, out=change)
            table = estimates[1:]
            yield run, codec.usable(multiply(weights, table, torch.empty_like(known[0])), key)

    def _share_references(self, rows: Tensor, round_: int) -> None:
        """Uncompressed, once: the first rows, or after a restart the restored references."""
        if round_ == 0:
            self._reference.copy_(rows)
        self._halo = rows.new_empty(self._router.route(round_).halo, rows.shape[1])
        traffic = Traffic() if round_ else self._traffic
        traffic.is_repeat = round_ > 0
        for block in message_blocks(rows.shape[1]):
            own = self._reference[:, block]
            once = RoundBuffers(self._router, own, traffic, once=True)
            once.outbox.copy_(own)
            once.send(round_)
            self._halo[:, block] = once.receive()
