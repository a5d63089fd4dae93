"""A fixed graph of agents with its mixing weights."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from .._checks import number_in
from ..errors import InputError
from . import weights as rules
from .arcs import Arcs, check_size
from .mixing import Mixing

if TYPE_CHECKING:
    import networkx as nx


class Topology:
    """Who sends to whom, and with what weights.

    Args:
        graph: A networkx graph; an arc u→v means that u sends to v. Agents are numbered in sorted
            node order. Self-loops, parallel edges and edge attributes play no part.
        weights: "metropolis" (the default if undirected), "out_degree" (the default if directed),
            "balanced", "lazy_metropolis", "laplacian" or "constant".
        require_connected: False admits a graph in several parts, as one round of a `sequence`.

    Attributes:
        size: The number of agents.
        directed: Whether links have a direction.
        nodes: Each agent's name in `graph`.

    >>> import networkx as nx
    >>> Topology(nx.path_graph(3)).weights.toarray().round(2)
    array([[0.67, 0.33, 0.  ],
           [0.33, 0.33, 0.33],
           [0.  , 0.33, 0.67]])
    """

    size: int
    directed: bool
    nodes: Sequence[Hashable]
    mixing: Mixing  # internal

    def __init__(
        self, graph: "nx.Graph", weights: str | None = None, *, require_connected: bool = True
    ) -> None:
        if not hasattr(graph, "is_directed"):
            raise InputError(
                f"Topology takes a networkx graph, but got {type(graph).__name__}. "
                "For a matrix of weights, use Topology.from_matrix."
            )
        check_size(len(graph))
        try:
            nodes = sorted(graph)
        except TypeError:
            nodes = sorted(graph, key=lambda node: (type(node).__name__, repr(node)))
        number = {node: agent for agent, node in enumerate(nodes)}
        ends = np.array([(number[u], number[v]) for u, v in graph.edges()]).reshape(-1, 2)
        directed = graph.is_directed()
        arcs = Arcs.between(len(nodes), ends[:, 0], ends[:, 1], both_ways=not directed)
        if require_connected:
            arcs.require_connected(directed)
        values = rules.by_rule(arcs, directed, weights, None)
        self.size, self.directed, self.nodes = arcs.size, directed, nodes
        self.mixing = Mixing(arcs, values, is_default=weights is None)

    @classmethod
    def from_matrix(cls, matrix: Any, *, require_connected: bool = True) -> "Topology":
        """The topology in which i gives the weight `matrix[i, j]` to what j sends.

        The columns or the rows must sum to 1. Only a symmetric matrix may have negative entries.
        """
        matrix = rules.square_matrix(matrix)
        by_column, _ = rules.stochastic_sides(matrix)
        receivers, senders = matrix.nonzero()
        arcs = Arcs.between(matrix.shape[0], senders, receivers, both_ways=False)
        values, opposite = arcs.values_of(matrix), arcs.opposite
        if opposite is not None and np.allclose(values, values[opposite], rtol=1e-6, atol=0):
            values = (values + values[opposite]) / 2
        elif matrix.min() < 0:
            raise InputError(
                f"The weight matrix has the negative entry {matrix.min():g} and is not symmetric. "
                "Make it symmetric or non-negative."
            )
        if require_connected:
            arcs.require_connected(directed=opposite is None)
        return assemble(Mixing(arcs, values, by_column), opposite is None, kind=cls)

    def with_weights(self, weights: str, *, edge_weight: float | None = None) -> "Topology":
        """The same graph under another rule.

        "balanced" gives doubly stochastic weights on any strongly connected digraph. "constant"
        puts `edge_weight` (0.01) on each arc.
        """
        return self._revalued(rules.by_rule(self.mixing.arcs, self.directed, weights, edge_weight))

    def relaxed(self, lambda_min: float | None = None) -> "Topology":
        """Symmetric weights stretched away from the identity, which speeds up EXTRA and NIDS.

        The result is (4W − I)/3, or has the smallest eigenvalue `lambda_min`, above −5/3. See Li
        and Yan, "On the Linear Convergence of Two Decentralized Algorithms".
        """
        if not self.mixing.symmetric:
            raise InputError("Only symmetric weights can be relaxed. Use an undirected graph.")
        stretch = 4 / 3
        if lambda_min is not None and self.size > 1:
            target = number_in("The relaxed smallest eigenvalue", lambda_min, -5 / 3, 1, "()")
            stretch = (1 - target) / (1 - self.mixing.spectrum.smallest)
        return self._revalued(stretch * self.mixing.values)

    def largest_component(self) -> "Topology":
        """The largest (strongly) connected part. If that is not all, it gets default weights."""
        parts = self.mixing.arcs.parts
        kept = parts == parts[np.bincount(parts)[parts].argmax()]
        if kept.all():
            return self
        number = np.cumsum(kept) - 1
        inner = self.mixing.arcs.where(
            kept[self.mixing.arcs.senders] & kept[self.mixing.arcs.receivers]
        )
        arcs = Arcs(int(kept.sum()), number[inner.senders], number[inner.receivers])
        return from_arcs(
            arcs, self.directed, nodes=[self.nodes[i] for i in np.flatnonzero(kept).tolist()]
        )

    @property
    def edges(self) -> int:
        """The number of edges, or of arcs if directed."""
        return len(self.mixing.arcs) if self.directed else len(self.mixing.arcs) // 2

    @property
    def connected(self) -> bool:
        """Whether every agent can reach every other."""
        return not self.mixing.arcs.parts.any()

    @property
    def weights(self) -> sp.csr_array:
        """The sparse mixing matrix: entry [i, j] is the weight that i gives to what j sends."""
        return self.mixing.matrix("column" if self.mixing.by_column else "row")

    @property
    def graph(self) -> "nx.Graph":
        """A new networkx graph on `nodes`."""
        import networkx as nx

        graph = nx.DiGraph() if self.directed else nx.Graph()
        graph.add_nodes_from(self.nodes)
        pairs = zip(
            self.mixing.arcs.senders.tolist(), self.mixing.arcs.receivers.tolist(), strict=True
        )
        graph.add_edges_from((self.nodes[u], self.nodes[v]) for u, v in pairs)
        return graph

    @property
    def spectral_gap(self) -> float:
        """1 less the second largest modulus of an eigenvalue: the rate at which agents agree."""
        return self.mixing.spectrum.gap if self.connected else 0.0

    def __repr__(self) -> str:
        kind = "directed" if self.directed else "undirected"
        return f"Topology({self.size} agents, {self.edges} edges, {kind})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "mixing" not in state:  # pickled by 0.1.0
            parts = (state[f"_{name}"] for name in ("arcs", "values", "by_column", "message_loss"))
            state = vars(assemble(Mixing(*parts), state["directed"], state["nodes"]))
        vars(self).update(state)

    def _revalued(self, values: np.ndarray) -> "Topology":
        return remixed(self, values=values, by_column=True, is_default=False)


def assemble(
    mixing: Mixing,
    directed: bool,
    nodes: Sequence[Hashable] | None = None,
    kind: type[Topology] = Topology,
) -> Topology:
    topology = kind.__new__(kind)
    topology.size, topology.directed, topology.mixing = mixing.arcs.size, directed, mixing
    topology.nodes = range(topology.size) if nodes is None else nodes
    return topology


def from_arcs(arcs: Arcs, directed: bool, nodes: Sequence[Hashable] | None = None) -> Topology:
    """The topology that has these arcs, and default weights."""
    mixing = Mixing(arcs, rules.by_rule(arcs, directed, None, None), is_default=True)
    return assemble(mixing, directed, nodes)


def remixed(topology: Topology, **changes: Any) -> Topology:
    mixing = replace(topology.mixing, **changes)
    return assemble(mixing, topology.directed, topology.nodes, type(topology))
