"""A graph without some of its agents, kept strongly connected."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .arcs import Arcs
from .graph import Topology, assemble, from_arcs
from .mixing import Mixing


def bridged(topology: Topology, present: np.ndarray) -> tuple[Topology, Topology]:
    """The graph of those `present`, numbered anew, and the same with the others as lone agents.

    Its weights are Metropolis's if it is undirected, and else balanced.
    """
    if present.all():
        return topology, topology
    arcs, number = topology.mixing.arcs, np.cumsum(present) - 1
    kept = arcs.where(present[arcs.senders] & present[arcs.receivers])
    senders, receivers = (
        np.concatenate(ends)
        for ends in zip((kept.senders, kept.receivers), *_bridges(arcs, present), strict=True)
    )
    symmetric = topology.mixing.symmetric
    own = Arcs.between(int(present.sum()), number[senders], number[receivers], both_ways=symmetric)
    compact = from_arcs(own, not symmetric).with_weights("metropolis" if symmetric else "balanced")
    agents = np.flatnonzero(present)
    spread = Arcs(topology.size, agents[own.senders], agents[own.receivers])
    return compact, assemble(
        Mixing(spread, compact.mixing.values), compact.directed, topology.nodes
    )


def _bridges(arcs: Arcs, present: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Arcs across each hole: from all who sent into it to all who heard it, or else a cycle."""
    inner = arcs.where(~present[arcs.senders] & ~present[arcs.receivers])
    holes = connected_components(inner.matrix(np.ones(len(inner))), connection="weak")[1]
    into = arcs.where(present[arcs.senders] & ~present[arcs.receivers])
    out_of = arcs.where(~present[arcs.senders] & present[arcs.receivers])
    bridges = []
    for hole in np.unique(holes[~present]):
        senders = np.unique(into.senders[holes[into.receivers] == hole])
        receivers = np.unique(out_of.receivers[holes[out_of.senders] == hole])
        if len(senders) * len(receivers) <= len(senders) + len(receivers):
            bridges.append((np.repeat(senders, len(receivers)), np.tile(receivers, len(senders))))
        else:
            rim = np.union1d(senders, receivers)
            bridges.append((rim, np.roll(rim, 1)))
    return bridges
