"""Nonconvex penalties. Each prox is a global minimizer, at any step; a tie goes to the sparser."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import number_in
from .base import EntryWeights, Prox, Step, total

_NEWTON_STEPS = 50


class Lq(Prox):
    """`weight · Σ|x|^q` for 0 ≤ q ≤ 1, where q = 0 counts the nonzero entries."""

    entrywise = True

    def __init__(self, weight: Any, q: float) -> None:
        self.weight = EntryWeights("The penalty's weight", weight)
        self.q = number_in("Lq's q", q, 0, 1, "[]")

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        q, size = self.q, v.abs()
        t = torch.as_tensor(step * self.weight.like(v), dtype=v.dtype, device=v.device)
        if q == 1:
            return (size - t).clamp_min(0).copysign(v)
        # Zero is the minimizer up to this threshold, where the prox jumps.
        jump = (2 * t * (1 - q)) ** (1 / (2 - q))
        zero = size <= jump * (2 - q) / (2 - 2 * q)
        if q == 0:
            return v.masked_fill(zero, 0)
        # With x = r|v|, the larger root of r + q·s·r^(q−1) = 1 remains to be found.
        s = (t ** (1 / (2 - q)) / size).masked_fill(zero, 0) ** (2 - q)
        root = _half(s) if q == 1 / 2 else _two_thirds(s) if q == 2 / 3 else _newton(s, q)
        return (v * root).masked_fill(zero, 0)

    def value(self, x: Tensor) -> Tensor:
        return total(self.weight.like(x) * (x.abs() ** self.q * (x != 0))).flatten()


def _half(s: Tensor) -> Tensor:
    """A cubic in √r."""
    return 2 / 3 * (1 + torch.cos(2 / 3 * (math.pi - torch.acos(s * 27**0.5 / 4))))


def _two_thirds(s: Tensor) -> Tensor:
    """A quartic in ∛r, by Ferrari's method."""
    cube = (1 / 2 + (1 / 4 - (8 * s / 9) ** 3).sqrt()) ** (1 / 3)
    a = (cube + 8 * s / 9 / cube).sqrt()
    return ((a + (2 / a - a * a).sqrt()) / 2) ** 3


def _newton(s: Tensor, q: float) -> Tensor:
    """The function is convex and rises from its larger root to 1, so steps from 1 only descend."""
    r = torch.ones_like(s)
    for _ in range(_NEWTON_STEPS):
        slope = q * s * r ** (q - 2)
        change = ((r + slope * r - 1) / (1 - (1 - q) * slope)).clamp_min(0).minimum(r / 2)
        r = r - change
        if not (change > torch.finfo(s.dtype).eps).any():
            break
    return r


class L0(Lq):
    """`weight ·` the number of nonzero entries. Its prox is hard thresholding."""

    def __init__(self, weight: Any) -> None:
        super().__init__(weight, 0)


class _PiecewiseQuadratic(Prox):
    """A penalty on each |x|, whose prox is the best of the pieces' own minimizers."""

    entrywise = True

    def _penalty(self, size: Tensor) -> Tensor:
        raise NotImplementedError

    def _candidates(self, size: Tensor, step: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        size, step = v.abs(), torch.as_tensor(step, dtype=v.dtype, device=v.device)
        best, *others = self._candidates(size, step)
        for other in others:
            gain = (best - other) * (best + other - 2 * size) / 2
            gain = gain + step * (self._penalty(best) - self._penalty(other))
            best = torch.where(gain > 0, other, best)
        return torch.where(v.isfinite(), best.copysign(v), v)

    def value(self, x: Tensor) -> Tensor:
        return total(self._penalty(x.abs())).flatten()


class MCP(_PiecewiseQuadratic):
    """The minimax concave penalty: `weight·|x| − x²/(2 gamma)` up to `gamma·weight`, then flat."""

    def __init__(self, weight: Any, gamma: Any = 3.0) -> None:
        self.weight = EntryWeights("MCP's weight", weight)
        self.gamma = EntryWeights("MCP's gamma", gamma, 0, "()")

    def _penalty(self, size: Tensor) -> Tensor:
        weight, gamma = self.weight.like(size), self.gamma.like(size)
        size = size.clamp(max=gamma * weight)  # type: ignore[arg-type]
        return weight * size - size * size / (2 * gamma)

    def _candidates(self, size: Tensor, step: Tensor) -> list[Tensor]:
        weight, gamma = self.weight.like(size), self.gamma.like(size)
        knee = torch.zeros_like(size) + gamma * weight
        inner = torch.where(step < gamma, (size - step * weight) / (1 - step / gamma), 0)
        return [inner.clamp_min(0).minimum(knee), size.maximum(knee)]


class SCAD(_PiecewiseQuadratic):
    """Smoothly clipped absolute deviation: `weight·|x|` up to `weight`, flat from `gamma·weight`.

    A parabola joins the two.
    """

    def __init__(self, weight: Any, gamma: Any = 3.7) -> None:
        self.weight = EntryWeights("SCAD's weight", weight)
        self.gamma = EntryWeights("SCAD's gamma", gamma, 1, "()")

    def _penalty(self, size: Tensor) -> Tensor:
        weight, gamma = self.weight.like(size), self.gamma.like(size)
        size = size.clamp(max=gamma * weight)  # type: ignore[arg-type]
        return weight * size - (size - weight).clamp_min(0) ** 2 / (2 * (gamma - 1))

    def _candidates(self, size: Tensor, step: Tensor) -> list[Tensor]:
        weight, gamma = torch.zeros_like(size) + self.weight.like(size), self.gamma.like(size)
        bend = ((gamma - 1) * size - step * gamma * weight) / (gamma - 1 - step)
        return [
            (size - step * weight).clamp_min(0).minimum(weight),
            torch.where(step < gamma - 1, bend, 0).clamp(weight, gamma * weight),
            size.maximum(gamma * weight),
        ]
