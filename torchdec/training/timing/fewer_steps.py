"""Pacing by steps: a slow agent takes fewer of a round's, and scales its progress up."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ...optim.few_rounds import OuterLoop
from ..job import Job
from .clock import SimulatedClock
from .paced import Paced


class FewerSteps(Paced):
    columns = ("own_steps",)

    def __init__(self, job: Job, optimizer: OuterLoop, clock: SimulatedClock | None) -> None:
        super().__init__(job, clock)
        self._optimizer = optimizer
        self._sizes: Tensor | None = None

    def before_step(self) -> None:
        job, policy, length = self._job, self._policy, self._optimizer.local_steps
        # The ranks compare their times only between rounds, when they have just talked anyway.
        recent = range(max(job.step - length + 1, 0), job.step + 1)
        if job.step % length == 0 and policy.is_automatic and any(map(policy.is_due, recent)):
            policy.agree(job.network)
        self._steps = np.maximum(policy.shares(policy.seconds) * length + 1e-9, 1).astype(int)
        resting = job.step % length >= self._steps
        if self._clock:
            self._clock.shares, resting = 1.0 * ~resting, resting[job.network.local]
        resting = np.broadcast_to(resting, len(job.network.local))
        self._optimizer.resting = resting if resting.any() else None

    def gradients(self, compute: Callable[[], Tensor]) -> Tensor:
        resting, start = self._optimizer.resting, time.perf_counter()
        if self._sizes is None or resting is None or not resting.all():
            self._sizes = compute()
            self._sizes.sum().item()  # a GPU's work is only queued so far
            self._policy.observe(time.perf_counter() - start)
        return self._sizes

    def metrics(self) -> dict[str, Any]:
        own = self._steps[self._job.network.local] if self._clock else self._steps
        return {"own_steps": float(own.mean())}
