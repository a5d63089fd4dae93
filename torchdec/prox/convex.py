"""Convex penalties."""

from typing import Any

import torch
from torch import Tensor

from .._checks import whole_number
from ..errors import InputError
from .base import (
    Convex,
    EntryWeights,
    Point,
    Scalar,
    Step,
    norm,
    per_agent,
    shrink,
    soft_threshold,
    total,
)


class L1(Convex):
    """`weight · Σ|x|`. Its prox is soft thresholding.

    >>> L1(0.5)(torch.tensor([[2.0, -0.25]]), 1.0)
    tensor([[1.5000, 0.0000]])
    """

    entrywise = True

    def __init__(self, weight: Any) -> None:
        self.weight = EntryWeights("L1's weight", weight)

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        return soft_threshold(v, step * self.weight.like(v))

    def value(self, x: Tensor) -> Tensor:
        return total(self.weight.like(x) * x.abs()).flatten()


class Hinge(Convex):
    """`weight · Σ max(x, 0)`. In a `Term` on `1 − label · score`, it is the loss of an SVM.

    >>> Hinge(0.5)(torch.tensor([[2.0, 0.25, -1.0]]), 1.0)
    tensor([[ 1.5000,  0.0000, -1.0000]])
    """

    entrywise = True

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = EntryWeights("Hinge's weight", weight)

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        return v - v.clamp_min(0).clamp_max(step * self.weight.like(v))

    def value(self, x: Tensor) -> Tensor:
        return total(self.weight.like(x) * x.clamp_min(0)).flatten()


class SquaredL2(Convex):
    """`weight/2 · ‖x‖²`."""

    entrywise = True

    def __init__(self, weight: Any) -> None:
        self.weight = EntryWeights("SquaredL2's weight", weight)

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        return v / (1 + step * self.weight.like(v))

    def value(self, x: Tensor) -> Tensor:
        return total(self.weight.like(x) / 2 * x * x).flatten()


class ElasticNet(Convex):
    """`l1 · Σ|x| + l2/2 · ‖x‖²`."""

    entrywise = True

    def __init__(self, l1: Any, l2: Any) -> None:
        self.l1 = EntryWeights("ElasticNet's l1", l1)
        self.l2 = EntryWeights("ElasticNet's l2", l2)

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        return soft_threshold(v, step * self.l1.like(v)) / (1 + step * self.l2.like(v))

    def value(self, x: Tensor) -> Tensor:
        return total(self.l1.like(x) * x.abs() + self.l2.like(x) / 2 * x * x).flatten()


class Distance(Convex):
    """`weight · ‖x − center‖`. Summed over agents, its minimizer is their geometric median."""

    def __init__(self, center: Any, weight: Any = 1.0) -> None:
        self.center = Point("Distance's center", center)
        self.weight = Scalar("Distance's weight", weight)

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        center = self.center.like(v)
        by = per_agent(step, v, "Distance") * self.weight.like(v)
        return center + shrink(v - center, norm(v - center), by)

    def value(self, x: Tensor) -> Tensor:
        return (self.weight.like(x) * norm(x - self.center.like(x))).flatten()


class GroupLasso(Convex):
    """`weight · Σ ‖group‖`, where a group is a slice of the parameter along `dim`.

    For the weight of a linear or convolutional layer, `dim=0` makes a group of each output unit
    and `dim=1` of each input. A parameter that lacks `dim` has a group per entry.
    """

    def __init__(self, weight: Any, dim: int = 0) -> None:
        self.weight = Scalar("GroupLasso's weight", weight)
        self.dim = whole_number("GroupLasso's dim", dim, 0)

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        return shrink(v, self._lengths(v), per_agent(step, v, "GroupLasso") * self.weight.like(v))

    def value(self, x: Tensor) -> Tensor:
        return total(self.weight.like(x) * self._lengths(x)).flatten()

    def _lengths(self, x: Tensor) -> Tensor:
        within = [axis for axis in range(1, x.ndim) if axis != self.dim + 1]
        if not within or self.dim + 1 >= x.ndim:
            return x.abs()
        return (x * x).sum(within, keepdim=True).sqrt()


class NuclearNorm(Convex):
    """`weight ·` the sum of the singular values. Dimensions after the first are flattened."""

    def __init__(self, weight: Any) -> None:
        self.weight = Scalar("NuclearNorm's weight", weight)

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        matrices = self._matrices(v)
        if not v.isfinite().all():
            return v.clone()  # the SVD would raise, and hide that the run diverged
        left, values, right = torch.linalg.svd(matrices, full_matrices=False)
        by = per_agent(step, v, "NuclearNorm") * self.weight.like(v)
        values = (values - (by.view(-1, 1) if torch.is_tensor(by) else by)).clamp_min(0)
        return ((left * values[:, None, :]) @ right).view(v.shape)

    def value(self, x: Tensor) -> Tensor:
        values = torch.linalg.svdvals(self._matrices(x))
        return (self.weight.like(values) * values).sum(1)

    @staticmethod
    def _matrices(x: Tensor) -> Tensor:
        if x.ndim < 3:
            raise InputError(
                f"NuclearNorm needs a matrix, but got a parameter of shape {list(x.shape[1:])}. "
                "Put biases and other vectors in a parameter group without this prox."
            )
        return x.flatten(2)


def ridge_of(term: object) -> float:
    """The strong convexity that a penalty adds to the objective."""
    term = getattr(term, "penalty", term)
    if not isinstance(term, SquaredL2 | ElasticNet):
        return 0.0
    weight = term.weight if isinstance(term, SquaredL2) else term.l2
    return float(torch.as_tensor(weight.data, dtype=torch.float64).mean())
