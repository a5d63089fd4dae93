"""Gathers and sums over all ranks that are present, passed along the graph's own arcs.

Each rank's part spreads along a tree of shortest paths, so it crosses each link once at most. On a
complete graph that is a direct exchange, and on a ring it is the ring all-reduce.
"""

import functools

import networkx as nx
import torch
from torch import Tensor

from ...topology.varying import union_of
from ..transport import STEPS, Exchange, Label, message_tag
from .router import Router

Hop = tuple[list[tuple[int, int]], list[tuple[int, int]]]  # sends and receives: peer, and whose


class AllRanks:
    """Gathers and sums among the present ranks, along the graph. All must make the same calls."""

    def __init__(self, router: Router, is_direct: bool) -> None:
        """With `is_direct`, every rank talks to every other, whatever the graph."""
        self._transport = transport = router.transport
        self.present, arcs = list(transport.present), union_of(router.topology).mixing.arcs
        links = nx.complete_graph(self.present, nx.DiGraph)
        if not is_direct:
            ends = (
                transport.placement.owners(own).tolist() for own in (arcs.senders, arcs.receivers)
            )
            links.remove_edges_from(set(links.edges) - set(zip(*ends, strict=True)))
        self._outward = _hops(links, transport.rank)
        self._inward = [hop[::-1] for hop in _hops(links.reverse(), transport.rank)[::-1]]

    def gather(self, own: Tensor) -> dict[int, Tensor]:
        """Each rank's rows, in the order of the ranks. `own` has a row for each local agent."""
        transport, own = self._transport, own.contiguous()
        sizes = {rank: len(transport.placement.block(rank)) for rank in self.present}
        parts = {
            rank: own if rank == transport.rank else own.new_empty(size, own.shape[1])
            for rank, size in sizes.items()
        }
        self._spread(parts, own.shape[1])
        return parts

    def sum_(self, vector: Tensor, is_masked: bool = False, at_once: bool = False) -> Tensor:
        """Add up a contiguous vector in place, with the same bits on all ranks.

        One rank adds each slice and hands it out. With `at_once`, each gets all ranks' vectors.
        """
        label = Label(is_masked=is_masked)
        if at_once:
            parts = {rank: torch.empty_like(vector) for rank in self.present}
            parts[self._transport.rank] = vector
            self._spread(parts, len(vector), label)
            return vector.copy_(functools.reduce(torch.add, parts.values()))
        parts = dict(zip(self.present, vector.tensor_split(len(self.present)), strict=True))
        for number, (sends, receives) in enumerate(self._inward):
            heard = [(peer, whose, torch.empty_like(parts[whose])) for peer, whose in receives]
            outgoing = [(peer, parts[whose]) for peer, whose in sends if len(parts[whose])]
            incoming = [(peer, part) for peer, _, part in heard if len(part)]
            tag = message_tag("inward", number, len(vector))
            Exchange(self._transport, outgoing, incoming, tag, label=label).wait()
            for _, whose, part in heard:
                parts[whose] += part
        self._spread(parts, len(vector), label)
        return vector

    def _spread(self, parts: dict[int, Tensor], size: int, label: Label = STEPS) -> None:
        for number, hop in enumerate(self._outward):
            sends, receives = (
                [(peer, parts[whose]) for peer, whose in side if parts[whose].numel()]
                for side in hop
            )
            tag = message_tag("outward", number, size)
            Exchange(self._transport, sends, receives, tag, label=label).wait()


def _hops(links: nx.DiGraph, rank: int) -> list[Hop]:
    """What `rank` does in each hop, for every rank's part to reach all others."""
    hops: dict[int, Hop] = {}
    for source in links:
        depth = {source: 0}
        for sender, receiver in nx.bfs_edges(links, source, sort_neighbors=sorted):
            depth[receiver] = depth[sender] + 1
            sends, receives = hops.setdefault(depth[sender], ([], []))
            sends += [(receiver, source)] * (sender == rank)
            receives += [(sender, source)] * (receiver == rank)
    return [hops[number] for number in sorted(hops)]
