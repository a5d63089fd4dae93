"""How far any method's mean point is from the optimum of a problem, with no solution known."""

import math
from typing import Any

import torch
from torch import Tensor

from ...network import Summary
from ...network.network import counted
from ...runs.logs import Metrics
from ...solving.verdict import FIGURES, INFEASIBLE
from ..feature import Feature
from ..job import Job
from ..tasks import PointTask

_MOST_ROUNDS = 200  # to find the prox of a sum of unlike terms


class Residuals(Feature):
    """Stationarity is the length of one proximal gradient step on the whole problem, over α."""

    columns = FIGURES

    def __init__(self, job: Job, task: PointTask) -> None:
        self._job, self._task = job, task

    def scores(self) -> Metrics:
        return self._measure()[0]

    def summary(self) -> dict[str, Any]:
        task, (figures, gap) = self._task, self._measure()
        name = max(FIGURES, key=figures.__getitem__)
        if task.solution is not None or figures[name] <= task.far:
            return {}
        symptom = f"the {name} is still {figures[name]:.2g}"
        if gap and figures["violation"] > task.far:
            return {"not_converged": f"{symptom}. {INFEASIBLE.format(gap=gap)}"}
        remedy = "Set train.solve: true, raise train.steps, or try another optimizer.lr."
        return {"not_converged": f"{symptom}. {remedy}"}

    def _measure(self) -> tuple[dict[str, Any], float]:
        """The figures, and by how much the agents' constraints seem to miss each other."""
        task, step = self._task, self._job.lr or 1.0
        x, start = self._mean(task.x.detach()), task.start
        with torch.enable_grad():
            first, gradients = self._typical(task.gradient(start)), task.gradient(x).clone()
        size = max(self._typical(x), 1e-3 * self._typical(start), 1e-3 * step * first) or 1.0
        decay = self._job.options["weight_decay"] or 0
        v = x - step * self._mean(gradients := gradients + decay * x)
        points, inputs, outside = v, v, 0.0
        if task.prox is not None:
            outside = self._typical(x - task.prox(x.clone(), 0.0))
            points, inputs = self._prox_of_sum(v, x, step)
        floor = 1e-3 * min(first or math.inf, size / step)
        force = max(self._typical(gradients), self._typical(inputs - points) / step, floor)
        apart = self._typical(points - self._mean(points))
        figures = (
            self._typical(x - points) / step / force,
            self._typical(task.x.detach() - x) / size,
            outside / size,
        )
        return dict(zip(FIGURES, figures, strict=True)), apart if apart > outside / 2 else 0.0

    def _prox_of_sum(self, v: Tensor, x: Tensor, step: float) -> tuple[Tensor, Tensor]:
        """Each agent's prox, and its input. The inputs' mean is v, and they move until all agree.

        This is Dykstra's method with Nesterov's momentum. With one prox for all, it takes a round.
        """
        inputs = last = v
        for k in range(_MOST_ROUNDS):
            points = self._task.prox(inputs.clone(), step)
            apart = points - (mean := self._mean(points))
            rounding = 10 * torch.finfo(v.dtype).eps * float(v[0].norm())
            if self._typical(apart) <= max(0.1 * float((x - mean)[0].norm()), rounding):
                break
            new = inputs - apart
            inputs, last = new + k / (k + 3) * (new - last), new
        return points, inputs

    def _mean(self, rows: Tensor) -> Tensor:
        own, agents = counted(self._task.network, rows)
        total = self._task.network.ranks.sum_(Summary.GRADIENT, own.sum(0).contiguous())
        return (total / agents).expand_as(rows)

    def _typical(self, rows: Tensor) -> float:
        own, agents = counted(self._task.network, rows)
        return math.sqrt(self._task.pooled(own.square().sum(), kind=Summary.DISTANCES)[0] / agents)
