"""Bytes and tensors on their way between ranks, directly or along a spanning tree."""

import json
from collections.abc import Sequence
from typing import Any

import torch

from ..transport import Exchange, Label, Transport, message_tag
from .spanning_tree import SpanningTree

_FIRST_BYTES = 1016  # bytes this few take one message


class Transfers:
    """Blocking messages along a spanning tree, whose bytes are counted under `label`."""

    def __init__(self, transport: Transport, label: Label) -> None:
        self._transport, self.label = transport, label
        self.along: SpanningTree | None = None  # until a graph is known, the tree is a star

    @property
    def tree(self) -> SpanningTree:
        transport = self._transport
        return self.along or SpanningTree.star(transport.present, transport.rank)

    def gather(self, data: bytes) -> list[Any]:
        """Every rank's JSON, parsed and in rank order."""
        if not self._transport.peers:
            return [json.loads(data)]
        tree, own = self.tree, b"[%d,%s]" % (self._transport.rank, data)
        own = b",".join([own, *(self.receive_bytes(child) for child in tree.children)])
        if tree.parent is not None:
            self.send_bytes([tree.parent], own)
            own = self.receive_bytes(tree.parent)
        self.send_bytes(tree.children, own)
        return [value for _, value in sorted(json.loads(b"[%s]" % own), key=lambda pair: pair[0])]

    def send_bytes(self, peers: list[int], data: bytes) -> None:
        head = len(data).to_bytes(8, "little") + data[:_FIRST_BYTES].ljust(_FIRST_BYTES)
        for part in filter(None, (head, data[_FIRST_BYTES:])):
            message = torch.frombuffer(bytearray(part), dtype=torch.uint8)
            self._move(message, message_tag("bytes", len(part)), to=peers)

    def receive_bytes(self, peer: int) -> bytes:
        def receive(size: int) -> bytes:
            message = torch.empty(size, dtype=torch.uint8, device="cpu")
            self._move(message, message_tag("bytes", size), source=peer)
            return message.numpy().tobytes()

        head = receive(8 + _FIRST_BYTES)
        size = int.from_bytes(head[:8], "little")
        return head[8 : 8 + size] + (receive(size - _FIRST_BYTES) if size > _FIRST_BYTES else b"")

    def _move(
        self, tensor: torch.Tensor, tag: int, to: Sequence[int] = (), source: int | None = None
    ) -> None:
        receives = [] if source is None else [(source, tensor)]
        Exchange(
            self._transport, [(peer, tensor) for peer in to], receives, tag, label=self.label
        ).wait()

    def hand_down(self, flat: torch.Tensor, tree: SpanningTree) -> None:
        tag = message_tag("down", flat.nbytes)
        self._move(flat, tag, source=tree.parent)
        self._move(flat, tag, to=tree.children)

    def add_up(self, flat: torch.Tensor) -> None:
        """Sum in place. The root's total is handed down, so all ranks get the same bits."""
        tree, tag = self.tree, message_tag("up", flat.numel(), flat.dtype)
        for child in tree.children:
            self._move(part := torch.empty_like(flat), tag, source=child)
            flat += part
        self._move(flat, tag, to=[] if tree.parent is None else [tree.parent])
        self.hand_down(flat, tree)
