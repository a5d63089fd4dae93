"""Constraints. Each prox is the projection on a set, whatever the step."""

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from .base import Convex, Point, Scalar, Step, norm, soft_threshold, total


class Constraint(Convex):
    is_constraint = True

    def value(self, x: Tensor) -> Tensor:
        """0 for an agent that is in the set, up to rounding, and infinity for the others."""
        slack = torch.finfo(x.dtype).eps ** (2 / 3) * (1 + norm(x))
        inside = (norm(x - self(x, 0.0)) <= slack).flatten()
        return x.new_zeros(len(x)).masked_fill(~inside, math.inf)


class Box(Constraint):
    """`lower ≤ x ≤ upper`. A bound is a number, a point, or one number per local agent."""

    entrywise = True

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        self.lower = Point("Box's lower", lower, finite=False)
        self.upper = Point("Box's upper", upper, finite=False)
        low, high = self.lower.data, self.upper.data
        if low.shape == high.shape or not (low.ndim and high.ndim):
            self._require_order(low, high)

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        low, high = self._bound(self.lower, v), self._bound(self.upper, v)
        if self.lower.data.shape != self.upper.data.shape:
            self._require_order(low, high)
        return v.clamp(low, high)

    @staticmethod
    def _bound(bound: Point, v: Tensor) -> Tensor:
        data = bound.data
        if data.shape != v.shape[:1]:
            return bound.like(v)
        if data.shape == v.shape[1:] and (data != data[0]).any():
            raise InputError(
                f"{bound.name} has {len(data)} entries, which here may be one per agent or one per "
                f"entry of the parameter. Expand it to {list(v.shape)}, with a row per agent."
            )
        return data.to(v).view(-1, *[1] * (v.ndim - 1))

    @staticmethod
    def _require_order(low: Tensor, high: Tensor) -> None:
        if (low > high).any():
            excess = (low - high).nan_to_num(0).max().item()
            raise InputError(f"Box is empty: lower exceeds upper by {excess:g}. Swap the bounds.")


class NonNegative(Constraint):
    """`x ≥ 0`."""

    entrywise = True

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        return v.clamp_min(0)


class Ball(Constraint):
    """`‖x − center‖ ≤ radius`."""

    def __init__(self, radius: Any, center: Any = 0.0) -> None:
        self.radius = Scalar("Ball's radius", radius)
        self.center = Point("Ball's center", center)

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        center, radius = self.center.like(v), self.radius.like(v)
        length = norm(v - center)
        return torch.where(length > radius, center + (v - center) * (radius / length), v)


class L1Ball(Constraint):
    """`Σ|x| ≤ radius`."""

    def __init__(self, radius: Any) -> None:
        self.radius = Scalar("L1Ball's radius", radius)

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        return soft_threshold(v, _water_level(v.abs(), self.radius).clamp_min(0))


class Simplex(Constraint):
    """`x ≥ 0` and `Σx = total`."""

    def __init__(self, total: Any = 1.0) -> None:
        self.total = Scalar("Simplex's total", total)

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        return (v - _water_level(v, self.total)).clamp_min(0)


def _water_level(v: Tensor, mass: Scalar) -> Tensor:
    """Each agent's t with `Σ max(v − t, 0) = mass`."""
    ordered = v.reshape(len(v), -1).sort(descending=True).values
    counts = torch.arange(1, ordered.shape[1] + 1, device=v.device)
    levels = (ordered.cumsum(1) - mass.like(ordered)) / counts
    return levels.amax(1).view(-1, *[1] * (v.ndim - 1))


class _Affine(Constraint):
    def __init__(self, normal: Any, offset: Any) -> None:
        self.normal = Point(f"{type(self).__name__}'s normal", normal)
        self.offset = Scalar(f"{type(self).__name__}'s offset", offset, -math.inf, "()")

    def _excess(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """How many normals `v` lies above the plane, and the normal."""
        normal = self.normal.like(v)
        square = total(normal * normal)
        if not square.all():
            raise InputError(f"{self.normal.name} is zero, so it defines no plane. Give another.")
        return (total(normal * v) - self.offset.like(v)) / square, normal


class HalfSpace(_Affine):
    """`⟨normal, x⟩ ≤ offset`."""

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        excess, normal = self._excess(v)
        return v - excess.clamp_min(0) * normal


class Hyperplane(_Affine):
    """`⟨normal, x⟩ = offset`."""

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        excess, normal = self._excess(v)
        return v - excess * normal
