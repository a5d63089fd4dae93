"""A graph whose agents are given sites."""

from collections.abc import Sequence

from .._checks import listing
from ..errors import InputError
from .graph import Topology, assemble
from .varying import AnyTopology


def with_names(topology: AnyTopology, names: Sequence[str]) -> AnyTopology:
    """In the order of `names`. A graph whose nodes are numbers gets them in turn."""
    if not isinstance(topology, Topology):
        return topology
    nodes = [str(node) for node in topology.nodes]
    if sorted(nodes) == sorted(names):
        order = [nodes.index(name) for name in names]
        topology = Topology.from_matrix(topology.weights[order][:, order])
    elif len(nodes) != len(names) or not all(map(str.isdecimal, nodes)):
        raise InputError(
            f"The graph has the nodes {listing(nodes)}, but the sites are {listing(names)}. Give "
            "it a node for each site, or name a graph such as ring."
        )
    return assemble(topology.mixing, topology.directed, list(names))
