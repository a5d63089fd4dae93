"""A penalized fit at falling weights, for all rows and for each fold's others.

From the summed gradient and Hessian, every site solves the same small penalized quadratic, which is
one round of the proximal Newton method. See Friedman, Hastie and Tibshirani, "Regularization Paths
for Generalized Linear Models via Coordinate Descent".
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import torch

from ...errors import InputError
from ...targets import Quantity, Target
from .folds import FOLDS
from .newton import Shards, Summed, Totals, own_derivatives, summed_derivatives

WEIGHTS = 30
_AT_ONCE = 3  # weights that share their rounds, if the model is narrow enough
_MOST_ROUNDS = 60  # for those
_ENDLESS = 1e100  # a weight under which only the intercepts are fitted


class Path(NamedTuple):
    """A row for each weight. It ends early if a fit has not converged."""

    weights: np.ndarray
    models: np.ndarray  # of all rows
    scores: np.ndarray  # the mean loss of a held-out row
    errors: np.ndarray  # the standard errors of those
    losses: np.ndarray  # the mean loss of a fitted row
    rounds: int


@dataclasses.dataclass
class _Fit:
    """`totals` are those at `at`, and `step` leads from there to the best point known."""

    part: int  # the fold that is left out, or `FOLDS` for none
    weight: float
    at: np.ndarray
    totals: Totals
    step: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))
    is_done: bool = False


class PathFitter:
    """It minimizes the mean loss plus `weight · (share · ‖β‖₁ + (1 − share) / 2 · ‖β‖²)`.

    β is the first `width` entries of a model, and the others are intercepts.
    """

    def __init__(
        self,
        shards: Shards,
        folds: list[np.ndarray],
        fold_rows: np.ndarray,
        target: Target,
        summed: Summed,
    ) -> None:
        """`folds` are those of the local shards' rows, and `fold_rows` their sizes at all sites."""
        self._shards, self._folds, self._held = shards, folds, fold_rows
        self._rows = np.append(fold_rows.sum() - fold_rows, fold_rows.sum())
        self._target, self._summed, self._rounds = target, summed, 0

    def fit(self, start: np.ndarray, width: int, share: float) -> Path:
        self._is_penalized, self._share = np.arange(len(start)) < width, share
        parts = range(FOLDS + 1)
        if (first := self._totals([(part, start) for part in parts])) is None:
            raise InputError(
                "The loss overflows at the start. Set data.standardize=true, and check the target."
            )
        self._scale = first[-1].loss / self._rows[-1]
        last = [_Fit(part, _ENDLESS, start, first[part]) for part in parts]
        self._settle(last)
        weights, models = self._weights(last[-1].totals, width), list[list[np.ndarray]]()
        for some in np.split(weights, WEIGHTS // (_AT_ONCE if width <= 200 else 1)):
            fits = [_Fit(own.part, w, own.at, own.totals) for w in some for own in last]
            if not self._settle(fits):
                break
            models += np.reshape(
                [own.at + own.step for own in fits], (len(some), len(last), -1)
            ).tolist()
            last = fits[-len(last) :]
        if not models:
            raise InputError(
                "No penalized fit has converged. Look for extreme cells with torchdec describe."
            )
        return self._scored(weights[: len(models)], np.array(models))

    def _weights(self, totals: Totals, width: int) -> np.ndarray:
        """From the least that leaves no term, or for a ridge from far above the curvature."""
        rows = self._rows[-1]
        if self._share:
            top, span = np.abs(totals.gradient[:width]).max() / rows / self._share, 1e-3
        else:
            top, span = 100 * totals.hessian.diagonal()[:width].mean() / rows, 1e-6
        if not top > 0:
            raise InputError("No input varies with the target, so there is no penalty to choose.")
        return top * np.geomspace(1, span * (10 if rows < 2 * width else 1), WEIGHTS)

    def _settle(self, fits: list[_Fit]) -> bool:
        """Take rounds until all have converged, and say whether they have."""
        for own in fits:
            self._choose_step(own)
        for _ in range(_MOST_ROUNDS):
            if not (open_fits := [own for own in fits if not own.is_done]):
                return True
            tried = self._totals([(own.part, own.at + own.step) for own in open_fits])
            for own, totals in zip(open_fits, tried or itertools.repeat(None), strict=False):
                before = self._objective(own, own.at, own.totals) + 1e-13 * self._scale
                if totals and self._objective(own, own.at + own.step, totals) <= before:
                    own.at, own.totals = own.at + own.step, totals
                    self._choose_step(own)
                else:
                    own.step = own.step / (2 if totals else 8)
        return False

    def _choose_step(self, fit: _Fit) -> None:
        rows, penalized = self._rows[fit.part], fit.weight * self._is_penalized
        share = 1.0 if fit.weight == _ENDLESS else self._share
        hessian = fit.totals.hessian / rows + np.diag((1 - share) * penalized)
        slope = fit.totals.gradient / rows + (1 - share) * penalized * fit.at
        fit.step = lasso_step(hessian, slope, share * penalized, fit.at)
        is_exact = isinstance(self._target, Quantity)  # the quadratic is then the loss itself
        fit.is_done = is_exact or fit.step @ hessian @ fit.step <= 1e-11 * self._scale
        if is_exact and fit.weight == _ENDLESS:
            gradient = fit.totals.gradient + fit.totals.hessian @ fit.step
            fit.at, fit.totals = fit.at + fit.step, fit.totals._replace(gradient=gradient)

    def _objective(self, fit: _Fit, model: np.ndarray, totals: Totals) -> float:
        beta = model[self._is_penalized]
        penalty = self._share * np.abs(beta).sum() + (1 - self._share) / 2 * beta @ beta
        return totals.loss / self._rows[fit.part] + fit.weight * penalty

    def _without(self, part: int) -> Shards:
        pairs = zip(
            self._shards, (torch.from_numpy(own != part) for own in self._folds), strict=True
        )
        return [(x[kept], y[kept]) for (x, y), kept in pairs if kept.any()]

    def _totals(self, models: list[tuple[int, np.ndarray]]) -> list[Totals] | None:
        self._rounds, size, owns = self._rounds + 1, len(models[0][1]), []
        for part, model in models:
            shards = self._without(part)
            outputs = [x @ torch.from_numpy(model) for x, _ in shards]
            owns.append(own_derivatives(shards, outputs, self._target, size))
        return summed_derivatives(owns, size, self._summed)

    def _scored(self, weights: np.ndarray, models: np.ndarray) -> Path:
        """A fold's loss is that of all rows less that of the others, which suits Cox's model too.

        See Verweij and van Houwelingen, "Cross-validation in Survival Analysis".
        """

        def loss(shards: Shards, model: np.ndarray) -> float:
            outputs = ((x @ torch.from_numpy(model)[:, None], y) for x, y in shards)
            return sum(float(self._target.losses(*own).sum()) for own in outputs)

        own = np.array([[loss(self._shards, model) for model in row] for row in models])
        for part in range(FOLDS):
            others = self._without(part)
            own[:, part] -= [loss(others, model) for model in models[:, part]]
        totals = self._summed(torch.from_numpy(np.nan_to_num(own, nan=1e30).clip(max=1e30))).numpy()
        held, rows = totals[:, :FOLDS], self._rows[-1]
        scores = held.sum(1) / rows
        spread = np.square(held / self._held - scores[:, None]) @ self._held / rows
        errors = np.sqrt(spread / (FOLDS - 1))
        return Path(weights, models[:, -1], scores, errors, totals[:, -1] / rows, self._rounds + 1)


def lasso_step(hessian: np.ndarray, slope: np.ndarray, l1: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The d that minimizes `slope · d + d · hessian d / 2 + Σ l1 |x + d|`, by an active set.

    A slight ridge on d picks one solution where columns repeat each other.
    """
    unit = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
    hessian = hessian / np.outer(unit, unit) + 1e-11 * np.eye(len(x))
    slope, l1, first = slope / unit, l1 / unit, x * unit
    now, signs = first.copy(), np.sign(first)
    active = (now != 0) | (l1 == 0)
    for _ in range(20 * len(x) + 20):
        pull = slope + hessian @ (now - first) + l1 * signs
        move = np.zeros(len(x))
        move[active] = -np.linalg.solve(hessian[np.ix_(active, active)], pull[active])
        if len(crossing := np.flatnonzero(active & (l1 > 0) & ((now + move) * signs < 0))):
            k = crossing[np.argmin(-now[crossing] / move[crossing])]
            now -= move * (now[k] / move[k])
            now[k], signs[k], active[k] = 0, 0, False
            continue
        now += move
        pull = slope + hessian @ (now - first)
        excess = np.where(active, 0, np.abs(pull) - l1 * (1 + 1e-9))
        if excess[k := excess.argmax()] <= 0:
            break
        signs[k], active[k] = -np.sign(pull[k]), True
    return now / unit - x
