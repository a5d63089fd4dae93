"""A run whose steps a solver takes."""

import functools
import math
from typing import Any

from ...optim.tuning import step_limit
from ...runs.logs import Metrics
from ...solving import Solver
from ...solving.pooling import rounds_of_a_sum
from ...solving.solver import BLOCK
from ...solving.verdict import FIGURES
from ...topology.varying import union_of
from ..feature import Feature
from ..job import Job


class Solved(Feature):
    columns = FIGURES
    round_steps = BLOCK
    unsaved = ("_solver",)  # it has its own `saved` and `saved_rows`

    def __init__(self, job: Job) -> None:
        config, task, self._network = job.config, job.task, job.network
        tolerance = config.train.tolerance or 1e-8
        if job.compares:  # the tolerance is then one of the error
            tolerance = min(tolerance / 100, 1e-8)
        options = config.optimizer.options | {"prox": task.prox or task.terms or None}
        limit = step_limit(config.optimizer.target, job.network.topology, **options)
        gradients = functools.partial(task.losses, 0)
        self._solver = Solver(job.optimizer, limit, gradients, task.terms, tolerance)

    @functools.cached_property
    def _rounds_of_a_sum(self) -> int:
        return rounds_of_a_sum(union_of(self._network.topology))

    def take_steps(self) -> None:
        self._solver.advance()

    @property
    def has_ended(self) -> bool:
        return self._solver.course.message is not None

    def metrics(self) -> Metrics:
        return {k: v if math.isfinite(v) else None for k, v in self._solver.figures.items()}

    def costs(self) -> Metrics:
        sums = self._solver.course.steps // BLOCK * self._rounds_of_a_sum
        rounds = self._network.router.traffic.rounds + sums
        return {"gradients": self._solver.gradients, "rounds": rounds}

    def summary(self) -> dict[str, Any]:
        solver = self._solver
        message = None if solver.has_converged else solver.message
        return {"not_converged": message, "gradients": solver.gradients, "lr": solver.lr}

    def saved(self) -> Any:
        return self._solver.saved()

    def restore(self, saved: Any) -> None:
        self._solver.restore(saved)

    def saved_rows(self) -> dict[str, Any]:
        return self._solver.saved_rows()
