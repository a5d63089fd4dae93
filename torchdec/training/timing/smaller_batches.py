"""Pacing by rows: a slow agent takes fewer, so its gradient stays fresh and unbiased."""

import time
from collections.abc import Callable

from torch import Tensor

from ...network import Summary
from ...runs.logs import Metrics
from ..job import Job
from .clock import SimulatedClock
from .paced import Paced


class SmallerBatches(Paced):
    columns = ("own_rows", "fewest_rows")

    def __init__(self, job: Job, clock: SimulatedClock | None) -> None:
        super().__init__(job, clock)
        assert job.task.batches and job.task.batches.size
        self._batches, self._size = job.task.batches, job.task.batches.size
        self._choose()

    def before_step(self) -> None:
        if self._policy.is_automatic and self._policy.is_due(self._job.step):
            self._policy.agree(self._job.network)
        if not self._clock:
            self._choose()

    def _choose(self) -> None:
        self._counts = counts = self._policy.rows(self._size)
        if self._clock:
            self._clock.shares, self._counts = counts / self._size, counts[self._job.network.local]
        self._batches.counts = None if self._counts.min() == self._size else self._counts

    def gradients(self, compute: Callable[[], Tensor]) -> Tensor:
        start, sizes = time.perf_counter(), compute()
        if not (self._clock or sizes.is_cpu):
            sizes.sum().item()  # a GPU's work is only queued so far
        self._policy.observe_rows(time.perf_counter() - start, int(self._counts[0]), self._size)
        return sizes

    def metrics(self) -> Metrics:
        everyone = self._job.network.ranks.values(Summary.TIMES, int(self._counts.min()))
        return {"own_rows": float(self._counts.mean()), "fewest_rows": min(everyone)}
