"""Telling a silent machine from a slow one.

A rank's store answers from a thread of its own, however long the rank computes. If the machine is
frozen or unplugged, it stops answering, although no connection is reset.
"""

import atexit
import contextlib
import threading
from collections.abc import Callable

from .status_board import connect

_BEAT_SECONDS = 0.5
_MISSED_BEATS = 10  # counted in this process's own beats, in case it is the one that was frozen


class MissedBeats:
    """Counts this process's own beats since each other rank last answered."""

    def __init__(self, addresses: list[str]) -> None:
        self._missed = dict.fromkeys(addresses, 0)

    def answered(self, address: str) -> None:
        self._missed[address] = 0

    def beat(self) -> bool:
        """Count one beat, and return whether some rank has now been silent for too long."""
        for address in self._missed:
            self._missed[address] += 1
        return max(self._missed.values(), default=0) > _MISSED_BEATS


class Heartbeats:
    """Calls `on_silence` from another thread, once, if one of these ranks stops answering."""

    def __init__(self, addresses: list[str], on_silence: Callable[[], None]) -> None:
        self._missed, self._on_silence = MissedBeats(addresses), on_silence
        self._stopped = threading.Event()
        self._threads = [threading.Thread(target=self._count, daemon=True)]
        self._threads += [
            threading.Thread(target=self._ask, args=[address], daemon=True) for address in addresses
        ]
        for thread in self._threads:
            thread.start()
        atexit.register(self._join)

    def stop(self) -> None:
        self._stopped.set()

    def _count(self) -> None:
        while not self._stopped.wait(_BEAT_SECONDS):
            if self._missed.beat():
                self.stop()
                self._on_silence()

    def _ask(self, address: str) -> None:
        store = None
        while not self._stopped.wait(2 * _BEAT_SECONDS):
            with contextlib.suppress(OSError, RuntimeError):
                asked, store = store or connect(address, _BEAT_SECONDS * _MISSED_BEATS), None
                asked.check(["status"])
                self._missed.answered(address)
                store = asked

    def _join(self) -> None:
        """A thread that came back from a store while Python shuts down would abort it."""
        self.stop()
        for thread in self._threads:
            thread.join(0.2)
