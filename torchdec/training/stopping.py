"""Ending a run on a signal."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from ..network import Network, Summary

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

    @property
    def is_free(self) -> bool:
        """Whether `is_due` asks no other rank. A site may leave, and the others go on."""
        return len(self._network.ranks.members) == 1 or self._network.ranks.can_lose_ranks

    def is_due(self, step: int) -> bool:
        if self.is_free:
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
