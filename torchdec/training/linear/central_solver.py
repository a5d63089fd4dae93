"""The pooled optimum of a linear model with a convex loss and penalty, by proximal Newton steps."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ...network import Summary
from ...prox.sets import Constraint
from .fit import LinearFit


def as_matrix(model: nn.Module) -> Tensor:
    """A linear layer's weights, and then its bias as one more column."""
    return torch.cat([p.detach().cpu().double().view(len(p), -1) for p in model.parameters()], 1)


@dataclass
class Pooled:
    """The mean loss over all rows, plus weight decay and the penalty. Its methods communicate."""

    fit: LinearFit

    def __post_init__(self) -> None:
        xs, ys, _ = zip(*self.fit.padded_shards(), strict=True)
        self._x, self._y = torch.cat(xs).to_dense(), torch.cat(ys)
        self._sum, self._rows = self.fit.network.ranks.sum_, float(self.fit.sizes.sum())

    def loss(self, w: Tensor) -> float:
        return (
            self._sum(
                Summary.SCORES, self.fit.target.losses(self._x @ w.T, self._y).sum().view(1)
            ).item()
            / self._rows
        )

    def value(self, w: Tensor) -> float:
        terms = (
            t.value(part[None]).item()
            for t, part in self._parts(w)
            if t and not isinstance(t, Constraint)
        )
        return self.loss(w) + float((self.fit.decay * w.square()).sum()) / 2 + sum(terms)

    def solve(self, like: Tensor) -> Tensor | None:
        """None if no minimizer is found, as with separable classes and no penalty."""
        w = self._prox(torch.zeros_like(like), 1.0)
        first = functools.partial(self.fit.network.ranks.first, Summary.SIGNALS)
        for _ in range(60):
            slope, hessian = self._derivatives(w)
            step = self._newton_point(w, slope, hessian) - w
            self.fit.network.ranks.broadcast_(Summary.MODELS, [step])
            value, size = self.value(w), float(step.norm())
            if first(size <= 1e-9 * (1 + float(w.norm()))):
                return w + step
            while first(self.value(w + step) > value + 1e-14 * abs(value)) and size > 1e-12:
                step, size = step / 2, size / 2
            if first(value - self.value(w + step) < 1e-15 * abs(value) and size < 1e-4):
                return w + step  # what still moves is a direction in which the objective is flat
            w = w + step
        return None

    def _parts(self, w: Tensor) -> list[tuple[Any, Tensor]]:
        if not self.fit.bias:
            return [(self.fit.prox_of(0), w)]
        return [(self.fit.prox_of(0), w[:, :-1]), (self.fit.prox_of(1), w[:, -1])]

    def _prox(self, w: Tensor, step: float) -> Tensor:
        parts = (t(part[None].contiguous(), step)[0] if t else part for t, part in self._parts(w))
        return torch.cat([part.view(len(w), -1) if part.ndim == 1 else part for part in parts], 1)

    @torch.enable_grad()
    def _derivatives(self, w: Tensor) -> tuple[Tensor, Tensor]:
        x, out = self._x, (self._x @ w.T).requires_grad_()
        (slopes,) = torch.autograd.grad(
            self.fit.target.losses(out, self._y).sum(), out, create_graph=True
        )
        bends = [torch.autograd.grad(own.sum(), out, retain_graph=True)[0] for own in slopes.T]
        hessian = torch.cat([torch.cat([(x.T * b) @ x for b in own.T], 1) for own in bends])
        slope = (
            self._sum(Summary.HESSIAN, (slopes.detach().T @ x).contiguous()) / self._rows
            + self.fit.decay * w
        )
        hessian = self._sum(Summary.HESSIAN, hessian) / self._rows
        hessian.diagonal().add_(self.fit.decay.repeat(len(w)))
        return slope, hessian

    def _newton_point(self, w: Tensor, slope: Tensor, hessian: Tensor) -> Tensor:
        """The minimizer of the quadratic model plus the penalty, by ADMM."""
        values, vectors = torch.linalg.eigh(hessian)
        values = (
            values.clamp_min(0)
            + 1e-9 * float(values[-1])
            + 1e-6 * float(slope.norm()) ** 2
            + 1e-300
        )

        def toward(target: Tensor, rho: float) -> Tensor:
            along = vectors.T @ (rho * (target - w) - slope).flatten()
            return w + (vectors @ (along / (values + rho))).view_as(w)

        if not any(term for term, _ in self._parts(w)):
            return toward(w, 0.0)
        z, dual, rho = w, -slope, float(values.median())
        for round_ in range(1, 1501):
            x = toward(z - dual / rho, rho)
            z, last = self._prox(x + dual / rho, 1 / rho), z
            dual = dual + rho * (x - z)
            if round_ % 20 == 0:
                apart, moved = float((x - z).norm()), float((z - last).norm())
                if max(apart, moved) <= 1e-4 * float((z - w).norm()) + 1e-14:
                    break
                rho *= min(max(math.sqrt((apart + 1e-300) / (moved + 1e-300)), 0.3), 3)
        return z
