"""Ending a run early: on a signal, or at a tolerance."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import torch

from ..network import Network
from ..network.summaries import Summary
from ..runs.logs import Metrics
from .job import Job

_POLL_SECONDS = 0.5


class StopRequest:
    """Turns Ctrl-C or SIGTERM on any rank into one step at which all ranks stop.

    Asking at every step would be a collective in every step, so at each poll the ranks agree on
    the step of the next one, about half a second on.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._signals = 0
        self._next_poll = 0
        self._gap = 1
        self._last_poll = time.monotonic()

    @contextlib.contextmanager
    def listening(self) -> Iterator["StopRequest"]:
        main = threading.current_thread() is threading.main_thread()
        kinds = (signal.SIGINT, signal.SIGTERM) if main else ()
        earlier = {kind: signal.signal(kind, self._receive) for kind in kinds}
        try:
            yield self
        finally:
            for kind, handler in earlier.items():
                signal.signal(kind, handler)

    def is_due(self, step: int) -> bool:
        transport = self._network.links.transport
        if not transport.peers or transport.is_elastic:  # a site leaves, and the others go on
            return self._signals > 0
        if step < self._next_poll:
            return False
        elapsed, self._last_poll = time.monotonic() - self._last_poll, time.monotonic()
        gap = min(math.ceil(self._gap * _POLL_SECONDS / max(elapsed, 1e-6)), 4 * self._gap)
        signals, gaps = zip(
            *self._network.ranks.values(Summary.SIGNALS, [self._signals, gap]), strict=True
        )
        self._gap = min(gaps)
        self._next_poll = step + self._gap
        return any(signals)

    def _receive(self, kind: int, frame: Any) -> None:
        self._signals += 1
        if kind == signal.SIGINT and self._signals > 2:
            raise KeyboardInterrupt


class Tolerance:
    """Met by the error where the solution is known.

    Elsewhere, the agents' disagreement and their movement since the last logged step must both be
    that small, relative to the parameters.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._limit = job, job.config.train.tolerance
        self._before = job.rows() if self._limit else torch.zeros(0)

    def is_met(self, metrics: Metrics) -> bool:
        if self._limit is None:
            return False
        if (error := metrics.get("error")) is not None:
            return error <= self._limit
        before, self._before = self._before, self._job.rows()
        squares = ((self._before - before).square().sum(), self._before.square().sum())
        moved, size = (
            math.sqrt(s / self._job.network.size) for s in self._job.task.pooled(*squares)
        )
        return max(moved, metrics["consensus_error"] or 0) <= self._limit * size
