"""The ranks that a graph links, and a spanning tree of them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from ...topology.arcs import Arcs
from ...topology.varying import AnyTopology, union_of
from ..placement import Placement


@dataclass(frozen=True)
class SpanningTree:
    """One rank's place in a tree whose root is the first rank."""

    parent: int | None
    children: list[int]
    neighbours: list[int]  # all that the graph links it to

    @classmethod
    def star(cls, ranks: list[int], rank: int) -> "SpanningTree":
        return cls(None, ranks[1:], ranks[1:]) if rank == ranks[0] else cls(ranks[0], [], ranks[:1])

    @classmethod
    def along(cls, topology: AnyTopology, placement: Placement) -> "SpanningTree":
        arcs, count = union_of(topology).mixing.arcs, len(placement.bounds) - 1
        ends = (placement.owners(agents) for agents in (arcs.senders, arcs.receivers))
        links, rank = Arcs.between(count, *ends, both_ways=True), placement.rank
        order, parents = breadth_first_order(links.matrix(np.ones(len(links))), 0)
        if len(order) < count:  # rounds drawn at random may link any two
            return cls.star(list(range(count)), rank)
        return cls(
            int(parents[rank]) if rank else None,
            np.flatnonzero(parents == rank).tolist(),
            links.senders[links.receivers == rank].tolist(),
        )
