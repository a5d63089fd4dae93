"""Pacing where a batch cannot shrink: a slow agent's last gradient stands in for the next."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...agents.batch_norm import layers_of
from ...errors import InputError
from ...network import Summary
from ...runs.logs import Metrics
from ..feature import Feature, RunContext
from ..job import Job
from .clock import SimulatedClock
from .pace import PacePolicy

_USUAL_AGE = 20
_NEVER = -(10**9)


class HeldGradients(Feature):
    """A gradient that takes m steps is used for m more, so it gets 2 (m − 1) steps old.

    An agent waits for its new gradient once the held one would be older than its limit. Limits
    and the step change only when the ranks have compared their times, and so on all ranks at once.
    """

    columns = ("oldest_gradient",)

    def __init__(self, job: Job, clock: SimulatedClock | None) -> None:
        train = job.config.train
        assert train.pace
        if layers_of(job.task.module):
            raise InputError(
                "With full batches, train.pace holds old gradients, which BatchNorm's statistics "
                "would not follow. Set train.batch_size to a number, or use GroupNorm."
            )
        self._job, self._parameters = job, list(job.task.module.parameters())
        self._bound = _USUAL_AGE if train.max_gradient_age is None else train.max_gradient_age
        self._policy = PacePolicy(train.pace, clock.compute if clock else None)
        self._work = _Simulated(job, clock, self._policy) if clock else _Threaded(job, self._policy)
        self._held = [torch.zeros_like(parameter) for parameter in self._parameters]
        self._oldest = 0
        self._is_simulated = bool(clock) and not job.network.ranks.can_lose_ranks
        self._plan()
        self._start_afresh()

    def run(self, finish: Callable[[], None], context: RunContext) -> None:
        """On real machines, no gradient from before a resume or a change of sites is of use."""
        self._policy.agree(self._job.network)
        self._plan()
        if not self._is_simulated:
            self._start_afresh()
        finish()

    def saved(self) -> Any:
        if not (self._is_simulated and isinstance(self._work, _Simulated)):
            return None
        return [
            self._begun.tolist(),
            self._taken_at.tolist(),
            self._work.left.tolist(),
            self._oldest,
        ]

    def restore(self, saved: Any) -> None:
        assert isinstance(self._work, _Simulated)
        self._begun, self._taken_at, self._work.left = map(np.array, saved[:3])
        self._oldest = saved[3]

    def saved_rows(self) -> dict[str, Any]:
        gradients = [*self._held, *self._work.gradients] if self._is_simulated else []
        return {f"gradient {number}": own for number, own in enumerate(gradients)}

    def before_step(self) -> None:
        if self._policy.is_due(self._job.step):
            self._policy.agree(self._job.network)
            self._plan()

    def gradients(self, compute: Callable[[], Tensor]) -> Tensor:
        step, work = self._job.step, self._work
        starting = self._begun == _NEVER
        self._begun[starting] = step
        done = work.advance(compute, starting, is_needed=step - self._taken_at > self._limits)
        self._taken_at[done], self._begun[done] = self._begun[done], _NEVER
        self._oldest = max(self._oldest, step - int(self._taken_at.min()))
        for parameter, held, new in zip(self._parameters, self._held, work.gradients, strict=True):
            _copy_rows(held, new, work.local(done))
            parameter.grad = held.clone()
        return work.sizes

    def metrics(self) -> Metrics:
        oldest, self._oldest = self._job.network.ranks.values(Summary.TIMES, self._oldest), 0
        return {"oldest_gradient": max(oldest)}

    def summary(self) -> dict[str, Any]:
        return {"pace": self._policy.target}

    def _start_afresh(self) -> None:
        self._begun, self._taken_at = np.full((2, len(self._limits)), _NEVER)

    def _plan(self) -> None:
        def ages(seconds: np.ndarray) -> np.ndarray:
            steps = np.ceil(1 / self._policy.shares(seconds) - 1e-9)
            return np.minimum(2 * (steps - 1), self._bound)

        self._limits = ages(self._policy.seconds)
        if self._job.tuning.is_automatic:
            self.lr_factor = _step_factor(ages(self._policy.everyone))


def _step_factor(ages: np.ndarray) -> float:
    """A measured rule. The oldest gradient unsettles its own agent, and their mean age the rest."""
    return 1 / (1 + min(float(ages.max()), 2.0) + 2 * float(ages.mean()))


def _copy_rows(target: Tensor, source: Tensor | None, rows: np.ndarray) -> None:
    if rows.any():
        mask = torch.from_numpy(rows)
        target[mask] = 0 if source is None else source[mask]


class _Simulated:
    """Takes each agent's gradient at once, and hands it over when the clock would have it."""

    def __init__(self, job: Job, clock: SimulatedClock, policy: PacePolicy) -> None:
        self._job, self._clock, self._shares = job, clock, policy.shares(clock.compute)
        self.left = np.zeros(job.network.size)  # of each agent's gradient
        self.gradients: list[Any] = [torch.zeros_like(p) for p in job.task.module.parameters()]

    def local(self, mask: np.ndarray) -> np.ndarray:
        return mask[self._job.network.local]

    def advance(
        self, compute: Callable[[], Tensor], starting: np.ndarray, is_needed: np.ndarray
    ) -> np.ndarray:
        self.sizes = compute()
        for own, parameter in zip(self.gradients, self._job.task.module.parameters(), strict=True):
            _copy_rows(own, parameter.grad, self.local(starting))
        self.left[starting] = 1
        self._clock.shares = np.where(is_needed, self.left, np.minimum(self._shares, self.left))
        self.left -= self._clock.shares
        return self.left < 1e-9


class _Threaded:
    """Computes this rank's gradient in a thread, at a copy of the parameters."""

    def __init__(self, job: Job, policy: PacePolicy) -> None:
        self._job, self._policy, self._twin = job, policy, job.task.twin()
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future[Tensor] | None = None
        self.gradients: list[Any] = []

    def local(self, mask: np.ndarray) -> np.ndarray:
        return mask.repeat(len(self._job.network.local))

    def advance(
        self, compute: Callable[[], Tensor], starting: np.ndarray, is_needed: np.ndarray
    ) -> np.ndarray:
        task, step = self._job.task, self._job.step
        if starting[0] and self._pending:  # it is from before a change of membership
            self._pending.result()
        if starting[0] and is_needed[0]:
            self.sizes = self._timed(compute)
        else:
            if starting[0]:
                pairs = zip(self._twin.module.parameters(), task.module.parameters(), strict=True)
                for copy, parameter in pairs:
                    copy.detach().copy_(parameter.detach())
                self._pending = self._thread.submit(
                    self._timed, lambda: self._twin.compute_gradients(step)
                )
            assert self._pending is not None
            if not (is_needed[0] or self._pending.done()):
                return np.array([False])
            self.sizes, task = self._pending.result(), self._twin
        self._pending, self.gradients = None, [p.grad for p in task.module.parameters()]
        return np.array([True])

    def _timed(self, compute: Callable[[], Tensor]) -> Tensor:
        start, sizes = time.perf_counter(), compute().clone()
        sizes.sum().item()  # a GPU's work is only queued so far
        self._policy.observe(time.perf_counter() - start)
        return sizes
