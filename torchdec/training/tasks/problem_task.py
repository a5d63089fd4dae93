"""A run on one of the papers' problems."""

import copy
import functools
import math

import numpy as np
import torch
from torch import Tensor, nn

from ..._devices import float64_home, widened
from ...config import Config
from ...network import Cause, Network
from ...network.network import counted
from ...problems import Problem
from ...problems.problem import LocalProblem
from ...runs.logs import Metrics
from .task import Task

_FAR = 0.01  # an error


class PointTask(Task):
    """Its `error` is `‖x − x*‖ / ‖x⁰ − x*‖` over all agents' rows, as in the papers."""

    columns = ("error", "loss")

    def _begin(
        self, config: Config, start: np.ndarray, solution: np.ndarray | None, like: Tensor
    ) -> None:
        assert config.problem is not None
        self._start = start
        self.x = self.network.parameter(torch.from_numpy(start[self.network.local]).to(like))
        self.start = self.x.detach().clone()
        self.module, self.penalized = nn.ParameterDict({"x": self.x}), [self.x]
        self.facts = {"problem": config.problem.name, "features": self.x[0].numel()}
        self.record, self.notes = {}, []
        self.far = 100 * tolerance if (tolerance := config.train.tolerance) else _FAR
        self.solution: Tensor | None = None
        if solution is not None:
            self.aim_at(torch.from_numpy(solution))

    def gradient(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def smooth_values(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def aim_at(self, solution: Tensor) -> None:
        self.solution = solution.to(float64_home(self.x.device), torch.float64)
        self._first_distance = float(np.linalg.norm(self._start - solution.cpu().numpy()))

    def compute_gradients(self, step: int) -> Tensor:
        x = self.x.data
        self.x.grad = self.gradient(x)
        return x

    def losses(self, step: int) -> Tensor:
        return self.smooth_values(self.compute_gradients(step)).detach()

    def twin(self) -> Task:
        twin = copy.copy(self)
        twin.x = self.network.parameter(self.x)
        twin.module = nn.ParameterDict({"x": twin.x})
        return twin

    def measure(self) -> Metrics:
        if self.solution is None:
            return {"error": None}
        apart = widened(self.x.detach()) - self.solution
        share = (self.network.size**0.5) / (self._first_distance or 1)
        self.by_agent["error"] = apart.reshape(len(apart), -1).norm(dim=1) * share
        apart, agents = counted(self.network, apart)
        squared = self.pooled(apart.square().sum())[0] * (self.network.size / agents)
        return {"error": math.sqrt(squared) / (self._first_distance or 1)}

    def evaluate(self) -> Metrics:
        """The mean of the agents' terms at their mean point, without the constraints."""
        x = self.consensus().get_parameter("x").detach().expand_as(self.x)
        value = self.smooth_values(x) + self.penalty(x)
        value, agents = counted(self.network, value)
        return {"loss": self.pooled(value.sum())[0] / agents}

    def shortfall(self, metrics: Metrics) -> str | None:
        error = metrics.get("error") or 0
        return f"the error is still {error:.2g}" if error > self.far else None


class ProblemTask(PointTask):
    def __init__(self, config: Config, network: Network, like: Tensor) -> None:
        assert config.problem is not None
        choice, self.network = config.problem, network
        with network.ranks.together(Cause.SETTINGS):
            options = tuple(choice.options.items())
            self.problem = _instance(choice.target, options, network.size, config.seed)
            solution = self.problem.solution
        self._begin(config, self.problem.start, solution, like)
        self._local = LocalProblem(self.problem, network.local, like)
        self.prox, self.has_gradient = self._local.prox, self.problem.loss is not None

    def gradient(self, x: Tensor) -> Tensor:
        return self._local.gradient(x)

    def smooth_values(self, x: Tensor) -> Tensor:
        return self._local.smooth_value(x)

    def curvatures(self, column_steps: Tensor | None) -> np.ndarray:
        return self.problem.curvatures

    def strong_convexity(self) -> float:
        return self.problem.strong_convexity


@functools.lru_cache(maxsize=1)  # a comparison solves each instance once
def _instance(
    build: object, options: tuple[tuple[str, object], ...], agents: int, seed: int
) -> Problem:
    assert callable(build)
    return build(agents, np.random.default_rng([seed, 5]), **dict(options))
