"""Graphs of agents and their mixing weights.

It imports `files`, and knows nothing of processes.
"""

from .base_graph import base
from .formats import read
from .generators import complete, exponential, grid, hypercube, line, random, ring, star, torus
from .graph import Topology
from .varying import (
    TopologySequence,
    failing_links,
    lossy,
    one_peer_exponential,
    random_matchings,
    sequence,
)

__all__ = [
    "Topology",
    "TopologySequence",
    "base",
    "complete",
    "exponential",
    "failing_links",
    "grid",
    "hypercube",
    "line",
    "lossy",
    "one_peer_exponential",
    "random",
    "random_matchings",
    "read",
    "ring",
    "sequence",
    "star",
    "torus",
]
