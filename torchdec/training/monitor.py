"""When a run is measured and scored, which model was best, and whether the run has converged."""

import math
from typing import Any

import torch

from ..network import Summary
from ..runs.logs import Metrics
from .job import Job
from .tasks import Task


class Monitor:
    """It keeps "metrics", "best", "lag" and "converged" in `progress`."""

    def __init__(self, job: Job, progress: dict[str, Any]) -> None:
        self._job, self._progress = job, progress
        train = job.config.train
        self._log_every = every = train.log_every or max(min(job.steps // 10, 100), 1)
        self._eval_every = train.eval_every or every * math.ceil(
            job.steps / job.task.evaluations / every
        )

    def begin(self) -> None:
        """Once any checkpoint has been loaded."""
        self._tolerance = Tolerance(self._job)

    def saved_rows(self) -> dict[str, Any]:
        return (
            {"logged_weights": self._tolerance.before} if self._job.config.train.tolerance else {}
        )

    def look(self) -> Metrics | None:
        """The figures of the step just taken, if it is one to log."""
        job, progress = self._job, self._progress
        is_scored = job.is_finished or self._is_due(self._eval_every)
        if not (is_scored or self._is_due(self._log_every)):
            return None
        metrics = job.measure()
        progress["converged"] = self._tolerance.is_met(metrics)
        if is_scored or progress["converged"]:
            metrics |= job.evaluate()
            best = progress["best"] = update_best(progress.get("best"), job.task, job.step, metrics)
            self._watch_lag(metrics)
            if best and best["evaluations_since"] == job.config.train.patience:
                progress["converged"] = True
        progress["metrics"] = metrics
        return metrics

    def _is_due(self, every: int) -> bool:
        """A step within a round leaves its turn to the round's end."""
        step, length = self._job.step, self._job.round_steps
        return step % length == 0 and step // every > (step - length) // every

    def _watch_lag(self, metrics: Metrics) -> None:
        """The worst agent's largest lag behind the mean model, once the start is over."""
        lag = (metrics.get("test_accuracy") or 0) - (metrics.get("worst_agent_accuracy") or 0)
        if 5 * self._job.step >= self._job.steps and self._job.task.has_one_model:
            known = self._progress.get("lag", [0.0, 0])
            self._progress["lag"] = max(known, [lag, self._job.step])


def update_best(best: dict[str, Any] | None, task: Task, step: int, metrics: Metrics) -> Any:
    """The mean model that has done best on the validation rows, as plain values."""
    loss, present = metrics.get("validation_loss"), task.network.alive
    if loss is None or not task.chooses_best:
        return None
    # A loss over other agents' rows is no rival.
    if best and best["present"] == present and not loss < best["metrics"]["validation_loss"]:
        return best | {"evaluations_since": best["evaluations_since"] + 1}
    return {
        "step": step,
        "metrics": metrics,
        "weights": dict(task.consensus().state_dict()),
        "present": present,
        "evaluations_since": 0,
    }


class Tolerance:
    """Met by the error where the solution is known.

    Elsewhere, the agents' disagreement and their movement since the last logged step must both be
    that small, relative to the parameters.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._limit = job, None if job.driver else job.config.train.tolerance
        self.before = job.rows() if self._limit else torch.zeros(0)

    def is_met(self, metrics: Metrics) -> bool:
        if self._limit is None:
            return False
        if (error := metrics.get("error")) is not None:
            return error <= self._limit
        before, self.before = self.before, self._job.rows()
        squares = ((self.before - before).square().sum(), self.before.square().sum())
        pooled = self._job.task.pooled(*squares, kind=Summary.DISTANCES)
        moved, size = (math.sqrt(total / self._job.network.size) for total in pooled)
        return max(moved, metrics["consensus_error"] or 0) <= self._limit * size
