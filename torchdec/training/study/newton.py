"""Newton's method on gradients and Hessians that are summed over the sites.

No decision depends on the columns' scales: each compares two figures of the same unit.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...targets import Quantity, Target
from .basis import Basis

MOST_ROUNDS = 100
_LARGEST = 1e34  # which a masked sum can still hold
_MOST_PASSES = 8  # to settle the basis

Shards = list[tuple[Tensor, Tensor]]  # inputs and targets
Summed = Callable[[Tensor], Tensor]


class Totals(NamedTuple):
    """`Derivatives`, summed over all sites."""

    loss: float
    gradient: np.ndarray
    hessian: np.ndarray
    weight: float


@dataclasses.dataclass
class Fit:
    """Of the inputs' weights. "separated" means that the loss falls for ever along `next_step`."""

    outcome: str  # "converged", "separated" or "unfinished"
    estimates: np.ndarray
    covariance: np.ndarray  # the inverse of the Hessian
    first_covariance: np.ndarray  # that at the start
    next_step: np.ndarray
    repeats: np.ndarray  # a mask of the inputs that earlier ones explain; they stay at 0
    loss: float
    rounds: int

    def endless(self, terms: np.ndarray) -> np.ndarray:
        """A mask of these combinations of the weights that are on their way to infinity."""
        now, first = (
            np.diag(terms @ own @ terms.T) for own in (self.covariance, self.first_covariance)
        )
        with np.errstate(all="ignore"):
            moves = np.nan_to_num(np.abs(terms @ self.next_step) / np.sqrt(first), posinf=0)
        return (self.outcome == "separated") & ((now > 1e6 * first) | (moves > 1e-3 * moves.max()))


def summed_derivatives(owns: list[list[Tensor]], size: int, summed: Summed) -> list[Totals] | None:
    """One round for several models, each with its `Derivatives`. None if any site's overflow."""
    own = torch.stack([torch.cat([part.flatten() for part in parts]) for parts in owns])
    # Asked first, since a total without the site that overflows would show the others' parts.
    if summed(own.new_tensor([not own.abs().max() < _LARGEST])).item():
        return None
    return [
        Totals(row[0], row[1 : 1 + size], row[1 + size : -1].reshape(size, size), row[-1])
        for row in summed(own).numpy()
    ]


def own_derivatives(
    shards: Shards, outputs: list[Tensor], target: Target, size: int
) -> list[Tensor]:
    """Summed over this rank's shards, of which it may have none."""
    total = [torch.zeros([size] * rank, dtype=torch.float64) for rank in (0, 1, 2, 0)]
    for (x, y), out in zip(shards, outputs, strict=True):
        total = list(map(torch.add, total, target.derivatives(x, out, y)))
    return total


def newton(shards: Shards, target: Target, start: np.ndarray, summed: Summed) -> Fit:
    """Minimize the loss of all sites' rows under a linear model."""
    basis, now, rows, rounds = _settled_basis(shards, target, start, summed)
    matrix = basis.matrix[:, ~basis.repeats]
    combined = [(x @ torch.from_numpy(matrix), y) for x, y in shards]
    offsets, size = [x @ torch.from_numpy(start) for x, _ in shards], matrix.shape[1]

    def totals_at(point: np.ndarray) -> Totals | None:
        pairs = zip(combined, offsets, strict=True)
        outputs = [offset + x @ torch.from_numpy(point) for (x, _), offset in pairs]
        found = summed_derivatives([own_derivatives(combined, outputs, target, size)], size, summed)
        return found and found[0]  # type: ignore[return-value]

    first, x, moved_before, outcome = now, np.zeros(size), np.inf, "unfinished"
    while True:
        step = -(inverse := _inverse(now.hessian)) @ now.gradient
        # In squared standard errors: those of this point, and those of the start.
        decrement, moved = -step @ now.gradient, step @ first.hessian @ step
        is_flat = decrement < max(1e-9, 1e-11 * moved)
        if isinstance(target, Quantity):  # the second step only mends the rounding of the first
            outcome = "converged" if now is not first else outcome
        elif decrement < 1e-15 or (is_flat and moved_before / 4 < moved):
            is_moving = moved > 1e-7 * first.weight / rows
            outcome = "separated" if is_moving and moved_before / 4 < moved else "converged"
        tried, moved_before = None, moved
        while outcome == "unfinished" and rounds < MOST_ROUNDS and tried is None:
            tried, rounds = totals_at(x + step), rounds + 1
            if not (tried and (isinstance(target, Quantity) or _is_better(tried, now, step))):
                tried, step = None, step / (2 if tried else 8)
        if tried is None:
            break
        x, now = x + step, tried
    estimates = start + matrix @ (x + step * (outcome == "converged"))
    last, earliest = (matrix @ own @ matrix.T for own in (inverse, _inverse(first.hessian)))
    return Fit(outcome, estimates, last, earliest, matrix @ step, basis.repeats, now.loss, rounds)


def _settled_basis(
    shards: Shards, target: Target, start: np.ndarray, summed: Summed
) -> tuple[Basis, Totals, float, int]:
    """With the totals at the start in that basis, the number of rows, and the rounds taken."""
    size, own = len(start), torch.zeros(3, len(start), dtype=torch.float64)
    for x, _ in shards:
        own += torch.stack([torch.ones_like(x), x, x * x]).sum(1)
    overflows = summed(own.new_tensor([not own.max() < _LARGEST])).item()
    rows, sums, squares = (own if overflows else summed(own)).numpy()
    basis, outputs = Basis(rows[0], sums, squares), [x @ torch.from_numpy(start) for x, _ in shards]
    for rounds in range(1, _MOST_PASSES + 1):  # noqa: B007
        combined = [(x @ torch.from_numpy(basis.matrix), y) for x, y in shards]
        own_parts = [own_derivatives(combined, outputs, target, size)]
        if overflows or not (found := summed_derivatives(own_parts, size, summed)):
            raise InputError(
                "The loss overflows at the start. Set data.standardize=true, and check the target."
            )
        if not (now := found[0]).weight:
            raise InputError("No training row has the event. Check data.target and data.event.")
        change, has_settled = basis.refine(now.hessian / now.weight)
        if has_settled:
            break
    change = change[:, ~basis.repeats]
    now = now._replace(gradient=now.gradient @ change, hessian=change.T @ now.hessian @ change)
    return basis, now, rows[0], rounds


def _is_better(tried: Totals, now: Totals, step: np.ndarray) -> bool:
    """Near the end, rounding hides the loss's fall, and its slope tells more."""
    before = -step @ now.gradient
    return tried.loss <= now.loss or (before < 0.01 and abs(step @ tried.gradient) <= before)


def _inverse(hessian: np.ndarray) -> np.ndarray:
    unit = np.sqrt(np.diag(hessian).clip(1e-300))
    values, vectors = np.linalg.eigh(hessian / np.outer(unit, unit))
    return (vectors / values.clip(1e-15)) @ vectors.T / np.outer(unit, unit)
