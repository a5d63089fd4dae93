"""What each method needs of its network, and the error that names a better method."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from ..._checks import choose, listing, whole_number
from ...errors import InputError
from ...network.exchange import Compression
from ...topology import Topology
from ...topology.varying import AnyTopology, is_reliable, rounds_of
from ...topology.weights import SUM_TOLERANCE

Weights = Literal[
    "relaxed", "symmetric", "doubly_stochastic", "column_stochastic", "any", "balanced"
]

_VERY_LOPSIDED = 0.5

METHODS: dict[str, Any] = {}  # every built-in method by class name


@dataclass(frozen=True, kw_only=True)
class Traits:
    """The networks and features that a method is sound with. Any other is refused.

    Args:
        weights: "symmetric", "relaxed" (symmetric, with eigenvalues down to −5/3),
            "doubly_stochastic", "column_stochastic", "any", or "balanced" if the method takes
            relaxed weights as they are and balances all others itself.
        changing_graphs: Graph sequences, and links that fail.
        lost_messages: Lossy topologies, over a push-sum link.
        compression: The method mixes through a relay, and heeds its gains.
        local_steps: The method exchanges only when a round is due.
        prox: "any", "common" if all agents must have the same one, or "none".
        uses_gradient: False if it ignores the gradient.
        elastic: Agents may leave and return, as `repair` restores its invariant.
        own_steps: `lr` may be a tensor with a step per agent.
        accelerated: It brings its own momentum, and takes its step limit whole.
        adaptive: It brings its own momentum, and applies the weight decay itself.
        exact_mean: It takes the mean over all agents, so a local optimizer may step the parameters
            themselves, and need not be elementwise.
    """

    weights: Weights = "doubly_stochastic"
    changing_graphs: bool = False
    lost_messages: bool = False
    compression: bool = False
    local_steps: bool = False
    prox: Literal["any", "common", "none"] = "any"
    uses_gradient: bool = True
    elastic: bool = False
    own_steps: bool = False
    accelerated: bool = False
    adaptive: bool = False
    exact_mean: bool = False

    def __post_init__(self) -> None:
        for name, choices in [("weights", get_args(Weights)), ("prox", ("any", "common", "none"))]:
            object.__setattr__(self, name, choose(f"Traits.{name}", getattr(self, name), choices))


def methods_with(test: Callable[[Traits], object]) -> str:
    return listing(sorted(name for name, method in METHODS.items() if test(method.traits)), 30)


def refuse(name: str, feature: str, test: Callable[[Traits], object]) -> InputError:
    return InputError(f"{name} is not sound with {feature}. Use one of: {methods_with(test)}.")


def check_network(name: str, traits: Traits, topology: AnyTopology) -> None:
    if not isinstance(topology, Topology) and not traits.changing_graphs:
        raise refuse(name, "a graph that changes or links that fail", lambda t: t.changing_graphs)
    if rounds_of(topology).message_loss and not traits.lost_messages:
        raise refuse(name, "lost messages", lambda t: t.lost_messages)
    for graph in rounds_of(topology).samples:
        if problem := _weights_problem(traits.weights, graph):
            if not graph.mixing.by_column:
                remedy = "Use PushPull or DDSD, or a matrix whose columns sum to 1."
            elif graph.mixing.symmetric:
                remedy = "Use weights that are not relaxed so far, such as the default ones."
            elif isinstance(topology, Topology):
                remedy = "Use NIDS or PGExtraPush, which work on any strongly connected graph."
            else:
                remedy = "Use ADDOPT or SubgradientPush."
            raise InputError(f"{name} needs {problem}. {remedy}")


def check_setting(
    name: str, traits: Traits, topology: AnyTopology, local_steps: Any, compression: Any
) -> None:
    check_network(name, traits, topology)
    if whole_number("local_steps", local_steps) > 1 and not traits.local_steps:
        if traits.adaptive:
            raise InputError(f"{name} is not sound with local steps. Use LocalAdam (local_adam).")
        raise refuse(name, "local steps", lambda traits: traits.local_steps)
    if compression is None:
        if traits.weights == "column_stochastic":
            warn_if_lopsided(name, topology)
        return
    if not traits.compression:
        raise refuse(name, "compression", lambda traits: traits.compression)
    if not isinstance(compression, Compression):
        raise InputError(
            "compression must be one such as td.optim.Quantize(bits=4), td.optim.TopK(0.1) "
            f"or td.optim.RandomK(0.1), but is {compression!r}."
        )
    if not isinstance(topology, Topology):
        raise InputError(
            "Compression needs a fixed graph, since a link's ends share a reference. "
            "Use a fixed graph, or leave compression out."
        )


def warn_if_lopsided(name: str, topology: AnyTopology) -> None:
    """For methods whose step at an agent is lr over its push-sum weight."""
    graph = topology if is_reliable(topology) else None
    if graph and graph.mixing.is_default and graph.mixing.least_weight < _VERY_LOPSIDED:
        warnings.warn(
            "This digraph is lopsided: one agent's push-sum weight is "
            f"{graph.mixing.least_weight:.2g}, so {name} needs a step about that much smaller. Use "
            'topology.with_weights("balanced"), or keep these weights and end this warning with '
            'with_weights("out_degree").',
            stacklevel=2,
        )


def suits(method: Any, topology: AnyTopology) -> bool:
    try:
        check_network(method.__name__, method.traits, topology)
    except InputError:
        return False
    return True


def _weights_problem(needed: Weights, graph: Topology) -> str | None:
    arcs, values = graph.mixing.arcs, graph.mixing.values
    if needed == "balanced":
        needed = "relaxed" if graph.mixing.symmetric else "any"
    if needed in ("relaxed", "symmetric") and not graph.mixing.symmetric:
        cause = "the graph is directed" if graph.directed else "these weights are not symmetric"
        return f"symmetric weights on an undirected graph, but {cause}"
    if needed == "column_stochastic" and not graph.mixing.by_column:
        return "column-stochastic weights, but only the rows of this matrix sum to 1"
    if needed == "doubly_stochastic":
        surplus = np.abs(arcs.sum_in(values) - arcs.sum_out(values)).max()
        if surplus > SUM_TOLERANCE:
            return f"doubly stochastic weights, but a row or column sum is off by {surplus:.3g}"
    if needed == "any" and values.min(initial=0) >= 0 and least_own_weight(graph) >= 0:
        return None
    if (values.min(initial=0) < 0 or least_own_weight(graph) <= 0) and graph.connected:
        # Without a positive diagonal, mixing may oscillate or grow.
        floor = -5 / 3 if needed == "relaxed" else -1
        modes = graph.mixing.spectrum.outline
        if graph.mixing.symmetric and graph.mixing.spectrum.smallest <= floor + 1e-12:
            return f"eigenvalues above {floor:.3g}, but one is {graph.mixing.spectrum.smallest:.4g}"
        if (modes.real if graph.mixing.symmetric else np.abs(modes)).max(initial=0) >= 1 - 1e-12:
            return "weights under which agents come to agree, but these oscillate or grow"
    return None


def least_own_weight(graph: Topology) -> float:
    given = graph.mixing.arcs.sum_out if graph.mixing.by_column else graph.mixing.arcs.sum_in
    return round(1 - float(given(graph.mixing.values).max()), 12)
