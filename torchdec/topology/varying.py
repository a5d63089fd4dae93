"""Graphs that change from round to round, and links that lose messages."""

import functools
import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from .._checks import listing, number_in, whole_number
from ..errors import InputError
from .arcs import Arcs, check_size
from .generators import circulant, from_ends, powers_of_two
from .graph import Topology, remixed


@dataclass(frozen=True)
class Rounds:
    """The graphs of a topology, fixed or changing."""

    at: Callable[[int], Topology]
    samples: list[Topology]  # they stand for all rounds in checks and pictures
    period: int  # 0 if rounds never repeat

    @property
    def message_loss(self) -> tuple[float, int] | None:
        return self.samples[0].mixing.message_loss


class TopologySequence:
    """One topology per round, the same on every rank. The functions of this module make them.

    Attributes:
        size: The number of agents.
        directed: Whether the links of any round have a direction.
    """

    def __init__(
        self, description: str, at: Callable[[int], Topology], samples: list[Topology], period: int
    ) -> None:
        self.size = samples[0].size
        self.directed = any(sample.directed for sample in samples)
        self.rounds = Rounds(at, samples, period)  # internal
        self._description = description

    def __getitem__(self, round_: int) -> Topology:
        """The topology of a round, counted from 0."""
        return self.rounds.at(whole_number("The round", round_, 0))

    __iter__ = None  # endless

    def __repr__(self) -> str:
        return f"TopologySequence({self.size} agents, {self._description})"


AnyTopology = Topology | TopologySequence


def sequence(graphs: Iterable[Any]) -> TopologySequence:
    """Topologies or networkx graphs, used in turn for ever. Only their union must be connected."""
    rounds = [
        graph if isinstance(graph, Topology) else Topology(graph, require_connected=False)
        for graph in graphs
    ]
    if not rounds:
        raise InputError("A sequence needs at least one graph.")
    if any(list(graph.nodes) != list(rounds[0].nodes) for graph in rounds):
        raise InputError(
            "The graphs of a sequence must have the same nodes, but these differ (their sizes are "
            f"{listing(graph.size for graph in rounds)}). Add the idle agents as lone nodes."
        )
    for graph in rounds:
        _require_plain("sequence", graph)
    period, at = len(rounds), functools.partial(_in_turn, rounds)  # a closure could not be pickled
    result = TopologySequence(f"{period} graphs", at, rounds, period)
    union_of(result).mixing.arcs.require_connected(
        result.directed, "The union of the sequence's graphs"
    )
    return result


def _in_turn(graphs: list[Topology], round_: int) -> Topology:
    return graphs[round_ % len(graphs)]


def one_peer_exponential(n: int) -> TopologySequence:
    """Agent i sends to i + 1 in one round, to i + 2 in the next, then to i + 4, ... (mod n)."""
    return sequence(circulant(n, [offset], directed=True) for offset in powers_of_two(n) or [0])


def random_matchings(n: int, *, seed: int = 0) -> TopologySequence:
    """In each round the agents pair up at random. With an odd n, one of them sits out."""
    at = functools.partial(_matching, check_size(n), seed := whole_number("seed", seed, 0))
    return TopologySequence(f"random matchings, seed {seed}", at, [at(k) for k in range(8)], 0)


def _matching(n: int, seed: int, round_: int) -> Topology:
    order, pairs = np.random.default_rng([seed, round_]).permutation(n), n // 2
    return from_ends(n, order[:pairs], order[pairs : 2 * pairs], directed=False)


def failing_links(topology: Topology, probability: float, *, seed: int = 0) -> TopologySequence:
    """Each link is down in each round with `probability`, and both of its ends know.

    The weight of a link that is down stays with its agent, so the weights stay stochastic.
    """
    _require_plain("failing_links", topology)
    probability = number_in("The probability of a link's failure", probability, 0, 1)
    seed, arcs = whole_number("seed", seed, 0), topology.mixing.arcs
    link = np.arange(len(arcs))
    if not topology.directed and arcs.opposite is not None:
        link = np.minimum(link, arcs.opposite)
    at = functools.partial(_after_failures, topology, link, probability, seed)
    # A round without one link shows whether failures can unbalance the weights.
    samples = [topology, _keeping(topology, link != 0)] if probability else [topology]
    description = f"links failing with probability {probability:g}, seed {seed}"
    return TopologySequence(description, at, samples, 0)


def _after_failures(
    topology: Topology, link: np.ndarray, probability: float, seed: int, round_: int
) -> Topology:
    """`link` has the number of each arc's link."""
    draws = np.random.default_rng([seed, round_]).random(len(link))
    return _keeping(topology, draws[link] >= probability)


def _keeping(topology: Topology, up: np.ndarray) -> Topology:
    arcs, values = topology.mixing.arcs.where(up), topology.mixing.values[up]
    return remixed(topology, arcs=arcs, values=values, is_default=False)


def lossy(topology: Topology, probability: float, *, seed: int = 0) -> Topology:
    """Each message is lost with `probability`, and its sender never learns of it."""
    _require_plain("lossy", topology)
    probability = number_in("The probability of a message's loss", probability, 0, 1)
    return remixed(topology, message_loss=(probability, whole_number("seed", seed, 0)))


def delivered(arcs: Arcs, message_loss: tuple[float, int], round_: int) -> np.ndarray:
    """Which arcs of a lossy topology deliver in this round."""
    probability, seed = message_loss
    return np.random.default_rng([seed, round_, 1]).random(len(arcs)) >= probability


def rounds_of(topology: AnyTopology) -> Rounds:
    if isinstance(topology, TopologySequence):
        return topology.rounds
    return Rounds(lambda round_: topology, [topology], 1)


def is_reliable(topology: AnyTopology) -> TypeGuard[Topology]:
    """Whether the graph is fixed, and loses no messages."""
    return isinstance(topology, Topology) and not topology.mixing.message_loss


def union_of(topology: AnyTopology) -> Topology:
    if isinstance(topology, Topology):
        return topology
    arcs = [sample.mixing.arcs for sample in topology.rounds.samples]
    senders = np.concatenate([own.senders for own in arcs])
    receivers = np.concatenate([own.receivers for own in arcs])
    return from_ends(topology.size, senders, receivers, topology.directed)


def fingerprint(topology: AnyTopology) -> str:
    """A description that differs between topologies that would mix differently."""
    if isinstance(topology, TopologySequence):
        return f"{topology!r} of " + ", ".join(map(fingerprint, topology.rounds.samples))
    mixing = topology.mixing
    digest = hashlib.sha256(repr((mixing.by_column, mixing.message_loss)).encode())
    for array in (mixing.arcs.senders, mixing.arcs.receivers, mixing.values.astype(np.float32)):
        digest.update(array.tobytes())
    return f"{topology!r} #{digest.hexdigest()[:8]}"


def _require_plain(name: str, topology: Topology) -> None:
    if not is_reliable(topology):
        raise InputError(
            f"{name} takes a fixed Topology that loses no messages, but got {topology!r}. Changing "
            "graphs, failing links and lost messages cannot be combined: choose one."
        )
