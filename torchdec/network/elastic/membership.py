"""Which agents are present, on real machines or in a simulation of outages."""

import functools
import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...errors import CommunicationError
from ...topology import Topology
from ...topology.present_graph import bridged
from ..collectives.collective import Collective
from ..exchange import Router
from ..summaries import Summary
from .agreement import View
from .group import ElasticGroup

T = TypeVar("T")


class Membership:
    """An optimizer repairs its state whenever `epoch` has moved.

    Attributes:
        alive: A mask of the agents that are present.
        current: A mask of those among them that hold the job's model.
        adapted: The epoch whose graph the optimizer's settings are for.
        graph: The graph among those present, numbered anew.
        step: The steps that the job has taken.
        idle: The steps that this rank sits out, to catch up with the others.
    """

    def __init__(self, router: Router, ranks: Collective, elastic: ElasticGroup | None) -> None:
        assert isinstance(router.topology, Topology)
        self._router, self._ranks, self.elastic = router, ranks, elastic
        self.graph = self._whole = router.topology
        self.alive = self.current = np.ones(self.graph.size, bool)
        self.epoch = self.repaired = self.adapted = self.step = self.idle = 0
        self.has_optimizer = False

    def change(self, alive: np.ndarray, current: np.ndarray) -> None:
        self.alive, self.current, self.epoch = alive, current, self.epoch + 1
        self.graph, spread = bridged(self._whole, alive)
        self._router.rewire(spread)

    def enter(self) -> None:
        """End an elastic set-up, if it has not ended yet."""
        if self.elastic and self.elastic.view is None:
            self._adopt(
                self.elastic.enter(
                    self.step, functools.partial(self._ranks.values, Summary.SIGNALS)
                )
            )
            self.step, self.idle = self.step + self.idle, 0

    def regroup(self) -> None:
        assert self.elastic is not None
        self._adopt(self.elastic.regroup(self.step + self.idle))

    def _adopt(self, view: View) -> None:
        placement = self._router.transport.placement
        owners = placement.owners(np.arange(self._whole.size))
        self.change(
            *(np.isin(owners, [m.rank for m in own]) for own in (view.members, view.current))
        )
        # A rank that was only a little behind keeps count, as a script's own loop does.
        keeps_count = self.current[placement.local.start] and view.step >= self.step
        self.step, self.idle = (self.step, view.step - self.step) if keeps_count else (view.step, 0)

    def mark_repaired(self) -> None:
        self.repaired, self.current = self.epoch, self.alive
        if self.elastic:
            self.elastic.holds_model()

    def despite_changes(self, collective: Callable[[], T]) -> T:
        """A script's call among all ranks, who after a change are out of step until the next."""
        elastic = self.elastic
        if elastic is None or elastic.view is None or not elastic.recovers:
            return collective()
        if self.repaired == self.epoch:
            try:
                return collective()
            except CommunicationError:
                self.regroup()
        warnings.warn(
            "Ranks have just left or joined, so this result is of this rank's agents alone.",
            stacklevel=3,
        )
        with self._router.transport.alone():
            return collective()

    @property
    def counted(self) -> np.ndarray:
        """A mask of the agents that a collective reaches now."""
        transport = self._router.transport
        owners = transport.placement.owners(np.arange(self._whole.size))
        return self.alive & np.isin(owners, transport.present)
