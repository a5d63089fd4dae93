"""A problem `Σ_i s_i(x) + r_i(x)`, and the part of it that one process works on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..prox.base import Prox

_MOST_GRAM_ENTRIES = 2**24


@dataclass(frozen=True)
class Loss:
    """A function of one agent's predictions `p = A x` and targets b, with its derivative in p."""

    value: Callable[[Tensor, Tensor], Tensor]
    slope: Callable[[Tensor, Tensor], Tensor]
    curvature: float  # the most that the second derivative can be; 0 if it is not smooth
    least_curvature: float = 0.0


SQUARES = Loss(lambda p, b: (p - b).square().sum(-1) / 2, torch.sub, 1.0, 1.0)
LOGISTIC = Loss(
    lambda p, b: torch.nn.functional.softplus(-b * p, threshold=50).sum(-1),
    lambda p, b: torch.sigmoid(-b * p).mul_(-b),
    0.25,
)
NORM = Loss(
    lambda p, b: (p - b).norm(dim=-1),
    lambda p, b: torch.nn.functional.normalize(p - b, dim=-1),
    0.0,
)


def huber_loss(delta: float) -> Loss:
    return Loss(
        lambda p, b: torch.nn.functional.huber_loss(p, b, reduction="none", delta=delta).sum(-1),
        lambda p, b: (p - b).clamp_(-delta, delta),
        1.0,
    )


@dataclass
class Problem:
    """`s_i(x) = loss(A_i x, b_i) + ridge/2 ‖x‖²` and `r_i`, for all agents, in float64."""

    start: np.ndarray  # [agents, features]
    solve: Callable[[], np.ndarray] | None  # None if the problem is not convex
    loss: Loss | None = None
    a: Any = None  # [agents, rows, features]
    b: Any = None  # [agents, rows]
    ridge: float = 0.0
    term: Callable[[slice], Prox | None] = lambda agents: None  # r_i of a block of agents
    typical_curvature: float = 1.0  # stands in for L where nothing is smooth

    @cached_property
    def solution(self) -> np.ndarray | None:
        return None if self.solve is None else self.solve()

    @cached_property
    def curvatures(self) -> np.ndarray:
        """The Lipschitz constant of each agent's gradient."""
        if self.loss is None or not self.loss.curvature:
            return np.full(len(self.start), self.typical_curvature)
        return self.loss.curvature * spectral_norms(self.a) ** 2 + self.ridge

    @property
    def lipschitz(self) -> float:
        return float(self.curvatures.max())

    @cached_property
    def strong_convexity(self) -> float:
        """μ, that of the mean of the agents' smooth losses."""
        if self.loss is None or not self.loss.least_curvature:
            return self.ridge
        rows = self.a.reshape(-1, self.a.shape[-1])
        return max(float(np.linalg.eigvalsh(rows.T @ rows)[0]) / len(self.a), 0) + self.ridge


def spectral_norms(a: np.ndarray) -> np.ndarray:
    gram = a @ a.mT if a.shape[1] < a.shape[2] else a.mT @ a
    return np.sqrt(np.linalg.eigvalsh(gram)[:, -1])


class _NormalEquations:
    """`AᵀA x − Aᵀb` in one product. Buffers spare it the views, which a small problem notices."""

    def __init__(self, a: Tensor, b: Tensor) -> None:
        self._gram, self._moment = a.mT @ a, b @ a
        self._x, self._out = torch.empty_like(self._moment), torch.empty_like(self._moment)
        self._x_rows, self._out_rows = self._x.squeeze(1), self._out.squeeze(1)

    def gradient(self, x: Tensor) -> Tensor:
        self._x_rows.copy_(x)
        torch.baddbmm(self._moment, self._x, self._gram, beta=-1, out=self._out)
        return self._out_rows


class LocalProblem:
    """The terms of a block of agents, with batched gradients in closed form."""

    def __init__(self, problem: Problem, agents: range, like: Tensor) -> None:
        block = slice(agents.start, agents.stop)
        self.prox = problem.term(block)
        self._loss, self._ridge = problem.loss, problem.ridge
        if problem.loss is not None:
            self._a = torch.from_numpy(problem.a[block]).to(like).contiguous()
            self._b = torch.from_numpy(problem.b[block]).to(like).unsqueeze(1)
            self._transposed = self._a.mT
        self._normal_equations: _NormalEquations | None = None
        if problem.loss is SQUARES and like.dtype == torch.float64:  # AᵀA squares the rounding
            agents_in_all, rows, features = problem.a.shape
            if features <= 2 * rows and agents_in_all * features**2 <= _MOST_GRAM_ENTRIES:
                self._normal_equations = _NormalEquations(self._a, self._b)

    def gradient(self, x: Tensor) -> Tensor:
        """It may be overwritten by the next call."""
        if self._loss is None:
            return torch.zeros_like(x)
        if self._normal_equations:
            gradient = self._normal_equations.gradient(x)
        else:
            slope = self._loss.slope(torch.bmm(x.unsqueeze(1), self._transposed), self._b)
            gradient = torch.bmm(slope, self._a).squeeze(1)
        return gradient.add_(x, alpha=self._ridge) if self._ridge else gradient

    def smooth_value(self, x: Tensor) -> Tensor:
        if self._loss is None:
            return x.new_zeros(len(x))
        values = self._loss.value(torch.bmm(x.unsqueeze(1), self._transposed), self._b).squeeze(1)
        return values + self._ridge / 2 * x.square().sum(1)
