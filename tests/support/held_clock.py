"""A clock that passes only when all of its threads sleep. They run one at a time, in one order."""

import heapq
import itertools
import threading


class HeldClock:
    def __init__(self):
        self._now, self._sleepers, self._order = 0.0, [], itertools.count()

    def monotonic(self):
        return self._now

    def sleep(self, seconds):
        turn = self._enqueue(seconds)
        self._wake_next()
        turn.wait()

    def run(self, functions):
        def live(function, turn):
            turn.wait()
            try:
                function()
            finally:
                self._wake_next()

        threads = [threading.Thread(target=live, args=(f, self._enqueue(0))) for f in functions]
        for thread in threads:
            thread.start()
        self._wake_next()
        for thread in threads:
            thread.join()

    def _enqueue(self, seconds):
        turn = threading.Event()
        heapq.heappush(self._sleepers, (self._now + seconds, next(self._order), turn))
        return turn

    def _wake_next(self):
        if self._sleepers:
            self._now, _, turn = heapq.heappop(self._sleepers)
            turn.set()
