"""The topology section of a config."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from ... import topology as graphs
from ..._checks import squash
from ...data.loaded import seed_everything
from ...errors import InputError
from ...topology import Topology, TopologySequence
from ...topology.arcs import check_size
from ...topology.varying import AnyTopology
from ...topology.weight_choice import Balancing
from ..sections import Choice

Probability = Annotated[float, Field(ge=0, lt=1)]


@dataclass(frozen=True, kw_only=True)
class GraphKeys:
    """The keys that every fixed graph takes.

    Attributes:
        largest_component: Keep only the largest connected part of the graph.
        weights: The rule for the mixing weights, as in `Topology.with_weights`. `auto` gives a
            lopsided digraph with reliable links the better of `balanced` and `out_degree`. Null is
            the default of scripts.
        edge_weight: The weight of each link under the rule `constant`.
        relaxed: Stretch symmetric weights as `Topology.relaxed` does. A number is the smallest
            eigenvalue.
        link_failure: The chance that a link is down in a round, which both of its ends know.
        message_loss: The chance that a message is lost, without its sender knowing.
    """

    largest_component: bool = False
    weights: str | None = "auto"
    edge_weight: float | None = None
    relaxed: bool | float = False
    link_failure: Probability = 0.0
    message_loss: Probability = 0.0


def _plain(generate: Callable[[int], AnyTopology]) -> Callable[..., AnyTopology]:
    def build(agents: int) -> AnyTopology:
        return generate(agents)

    return build


def _lattice(generate: Callable[[int, int], Topology]) -> Callable[..., Topology]:
    def build(
        agents: int | None = None, rows: int | None = None, columns: int | None = None
    ) -> Topology:
        if rows is not None and columns is not None:
            return generate(rows, columns)
        if agents is None:
            raise InputError(f"A {generate.__name__} needs topology.agents, or rows and columns.")
        side = rows or columns
        side = side or max(
            k for k in range(1, math.isqrt(check_size(agents)) + 1) if not agents % k
        )
        if agents % side:
            raise InputError(f"{agents} agents do not fill lines of {side}. Set rows and columns.")
        return generate(agents // side, side) if columns else generate(side, agents // side)

    return build


def ring(agents: int, directed: bool = False) -> Topology:
    return graphs.ring(agents, directed)


def exponential(agents: int, directed: bool = True) -> Topology:
    return graphs.exponential(agents, directed)


def random(
    agents: int, edges: int | None = None, directed: bool = False, seed: int = 0
) -> Topology:
    return graphs.random(agents, edges, directed=directed, seed=seed)


def random_matchings(agents: int, seed: int = 0) -> TopologySequence:
    return graphs.random_matchings(agents, seed=seed)


def base(agents: int, degree: int = 1) -> TopologySequence:
    return graphs.base(agents, degree)


def from_file(
    file: Path,
    directed: bool | None = None,
    edge_attribute: str | None = None,
    format: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
) -> Topology:
    """A graph from a file. Give `file` in place of `name`.

    Args:
        file: Its path.
        directed: Overrides what the file says.
        edge_attribute: Take this attribute or column as each edge's mixing weight. Otherwise
            attributes play no part.
        format: `edges`, `adjacency` or `mixing`, for a table that could be more than one.
        header: Whether the first row names the columns, for a file that leaves it unclear.
        encoding: The code page, if the file is not UTF-8 or UTF-16.
    """
    details: dict[str, Any] = {"format": format, "header": header, "encoding": encoding}
    return graphs.read(file, directed=directed, edge_attribute=edge_attribute, **details)


KINDS: dict[str, Callable[..., Any]] = {
    "ring": ring,
    "exponential": exponential,
    "random": random,
    "line": _plain(graphs.line),
    "star": _plain(graphs.star),
    "complete": _plain(graphs.complete),
    "hypercube": _plain(graphs.hypercube),
    "base": base,
    "grid": _lattice(graphs.grid),
    "torus": _lattice(graphs.torus),
    "one_peer_exponential": _plain(graphs.one_peer_exponential),
    "random_matchings": random_matchings,
}


UNDIRECTED = ("line", "star", "complete", "hypercube", "base", "grid", "torus", "random_matchings")


def build_topology(choice: Choice, seed: int) -> tuple[AnyTopology, Balancing | None]:
    """The topology, and what was weighed if `weights: auto` met a lopsided digraph."""
    keys: GraphKeys = choice.shared
    rule = None if is_auto(keys.weights) else keys.weights
    seed_everything(seed)  # the user's random graph is then the same on every rank
    graph = choice.build(seed=seed)
    if isinstance(graph, list):
        graph = graphs.sequence(graph)
    if isinstance(graph, TopologySequence):
        for key, value in (vars(keys) | {"weights": rule}).items():
            if value:
                raise InputError(
                    f"topology.{key} needs a fixed graph, not {choice.name}. Unset it."
                )
        return graph, None
    if not isinstance(graph, Topology):
        graph = Topology(graph, require_connected=False)
    if keys.largest_component:
        graph = graph.largest_component()
    if rule or keys.edge_weight is not None:
        graph = graph.with_weights(rule or "constant", edge_weight=keys.edge_weight)
    if keys.relaxed is not False:
        graph = graph.relaxed(None if keys.relaxed is True else keys.relaxed)
    if keys.message_loss:
        graph = graphs.lossy(graph, keys.message_loss, seed=seed)
    if keys.link_failure:
        return graphs.failing_links(graph, keys.link_failure, seed=seed), None
    balancing = Balancing.of(graph) if is_auto(keys.weights) and not keys.message_loss else None
    return balancing.chosen if balancing else graph, balancing


def is_auto(weights: str | None) -> bool:
    return squash(str(weights)) == "auto"
