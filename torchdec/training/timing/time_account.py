"""Each rank's seconds computing and waiting, and the rank that holds the others up."""

import statistics
import time
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ...network import Summary
from ...runs.logs import Metrics
from ..feature import Event, Feature
from ..job import Job
from .clock import waiting_verdict
from .costs import fewer_bytes

_SLOWER = 1.5  # times the usual rank's computing
_LEAST_LOSS = 1.0  # seconds
_LEAST_WAIT = 10.0  # seconds, before the links are blamed
_LEAST_SHARE = 0.2  # of the usual rank's time


class TimeAccount(Feature):
    """It counts from the start of this process's steps, so a resumed run begins at 0."""

    columns = ("seconds_computing", "seconds_waiting")
    unsaved = (
        "_computing",
        "_began",
        "_waited_before",
        "_times",
        "_slowest",
        "_slow_links",
        "_told",
    )

    def __init__(self, job: Job) -> None:
        self._job, self._ranks = job, job.network.ranks
        self._computing, self._began = 0.0, time.perf_counter()
        self._waited_before: float | None = None
        self._times: list[list[Any]] = []
        self._slowest: int | None = None
        self._slow_links: str | None = None
        self._told: set[int | str | None] = {None}

    def gradients(self, compute: Callable[[], Tensor]) -> Tensor:
        if self._waited_before is None:
            self._waited_before, self._began = self._ranks.seconds_waited, time.perf_counter()
        start, sizes = time.perf_counter(), compute()
        self._computing += time.perf_counter() - start
        return sizes

    def metrics(self) -> Metrics:
        own = [self._computing, self._ranks.seconds_waited - (self._waited_before or 0)]
        self._times = self._ranks.values(Summary.TIMES, [self._job.network.rank, *own])
        ranks, computing, waiting = zip(*self._times, strict=True)
        usual, waited = statistics.median_low(computing), statistics.median_high(waiting)
        lost = min(max(computing) - usual, waited)
        is_slow = max(computing) > _SLOWER * usual
        costs = lost > max(_LEAST_LOSS, _LEAST_SHARE * (usual + waited))
        self._slowest = ranks[computing.index(max(computing))] if is_slow and costs else None
        # The rank that waits least is held up by no other, but by the messages alone.
        share = min(waiting) / (time.perf_counter() - self._began) * (min(waiting) > _LEAST_WAIT)
        self._slow_links = waiting_verdict(share, fewer_bytes(self._job))
        return dict(zip(self.columns, own, strict=True))

    def event(self) -> Event | None:
        if self._slow_links and "links" not in self._told:
            self._told.add("links")
            return Event("slow_links", self._slow_links)
        if self._slowest in self._told:
            return None
        self._told.add(self._slowest)
        return Event("slow_site", str(self._verdict()))

    def summary(self) -> dict[str, Any]:
        times = [dict(zip(("rank", *self.columns), own, strict=True)) for own in self._times]
        if self._job.config.sites:
            times = [
                {"site": self._ranks.name(own["rank"]).removeprefix("site ")} | own for own in times
            ]
        links = {} if self._job.config.clock else {"slow_links": self._slow_links}
        return links | {"slow_site": self._verdict(), "times": times}

    def _verdict(self) -> str | None:
        if self._slowest is None:
            return None
        computing = {rank: seconds for rank, seconds, _ in self._times}
        remedy = (
            "Pacing can do no more for it: raise train.max_gradient_age if its batches are full, "
            "or give it a faster machine."
            if self._job.config.train.pace
            else "Set train.pace=auto, and it does less in each step."
        )
        return (
            f"{self._ranks.name(self._slowest)} holds the others up: it has computed for "
            f"{computing[self._slowest]:.1f} s, and the usual rank for "
            f"{statistics.median_low(computing.values()):.1f} s. {remedy}"
        )
