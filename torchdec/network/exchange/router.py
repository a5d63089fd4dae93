"""What carries a network's rounds: the transport, and a route for each graph."""

from typing import Any, Protocol

from ...topology import Topology
from ...topology.arcs import Arcs
from ...topology.varying import AnyTopology, rounds_of
from ..transport import Transport
from .route import Route
from .settings_check import SettingsCheck


class RoundListener(Protocol):
    """Hears of every message of the steps, on all arcs, whichever agents this rank hosts."""

    def sent(self, round_: object, arcs: Arcs, row_bytes: int) -> None:
        """A round has left. `received` later gets the same `round_`."""

    def received(self, round_: object) -> None: ...

    def summed(self, hops: int, row_bytes: int) -> None:
        """An all-reduce of so many hops has been taken."""

    def relayed(self, hops: int, sent_bytes: float) -> None:
        """An exchange among all agents over so many hops, in which each sends so many bytes."""


class Router:
    """Holds the transport, and gives each round's `Route` to the channels that methods use."""

    def __init__(self, transport: Transport, topology: AnyTopology) -> None:
        self.transport, self.topology = transport, topology
        self.traffic: Any = None  # that of the optimizer which stepped last
        self.local = transport.placement.local
        self.listeners: list[RoundListener] = transport.listeners
        self._period = rounds_of(topology).period
        self.changes = self._period != 1
        self.is_stepping = False
        self.sends_ahead = True  # whether a step may start the next step's round
        self.liars: Any = None  # in a simulation: their `agents`, and `messages` from all rows
        self.part: int | None = None  # where agents span ranks, it tells their networks apart
        self._routes: dict[int, Route] = {}

    def for_graph(self, topology: AnyTopology) -> "Router":
        """Rounds among the same ranks along other arcs."""
        return Router(self.transport, topology)

    def settings_check(self, steps_per_round: int) -> SettingsCheck | None:
        return SettingsCheck(self.transport, steps_per_round) if self.transport.peers else None

    def begin_step(self, step: int, traffic: Any) -> None:
        """Errors name this step, and `traffic` counts whatever is sent during it."""
        self.transport.step, self.traffic = step, traffic

    def settle(self) -> None:
        """Let every message that was sent ahead arrive, so that its buffers can be freed."""
        self.transport.settle()

    def rewire(self, topology: Topology) -> None:
        self.topology, self._routes = topology, {}

    def route(self, round_: int) -> Route:
        key = round_ % self._period if self._period else round_
        if key not in self._routes:
            if not self._period:  # rounds never repeat, but each is asked for ahead of its time
                self._routes = dict(list(self._routes.items())[-1:])
            mixing = rounds_of(self.topology).at(round_).mixing
            self._routes[key] = Route(mixing, self.transport.placement)
        return self._routes[key]
