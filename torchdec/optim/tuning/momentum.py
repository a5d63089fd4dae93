"""Nesterov's momentum and the step to go with it, from L, μ and the graph."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .analysis import Analysis

# From δ = 1 − λ to the coefficients of a and b, highest first, such that a mode of the method
# with curvature h and no momentum solves `a(μ − 1) + lr · h · b(μ − 1) = 0`.
Loop = Callable[[np.ndarray], tuple[tuple[Any, Any, Any], tuple[Any, Any]]]

_MARGIN = 0.75
_TYPICAL = 0.2  # the curvature, over L, at which agents' disagreement is taken to decay
_MOST_MODES = 16  # of each kind


def fastest(
    loop: Loop, graph: Analysis, condition: float, highest: float, step: float | None = None
) -> tuple[float, float]:
    """The momentum and `lr · L` at which the slowest mode decays fastest. It is not a theorem.

    Args:
        loop: The method's modes.
        graph: Its graph.
        condition: L / μ.
        highest: The largest `lr · L` to consider.
        step: `lr · L`, if that is given.
    """
    delta = _telling_modes(graph.decays) if graph.size > 1 else np.zeros(1)
    # An agent's curvature counts 1 / w times, and anything from 0 to L must be stable.
    reach = 1 / graph.stationary.min()
    gains = np.geomspace(1e-4, 2, 56)
    steps = np.geomspace(highest / 300, highest, 34) if step is None else np.array([step])
    best = (np.inf, 0.0, float(steps[-1]))
    for momentum in 1 - np.geomspace(1, min(max(0.5 / condition**0.5, 1e-3), 1), 20):
        radii = _radii(loop, delta, momentum, gains)
        limit = gains[max(int(np.append(radii >= 1, True).argmax()) - 1, 0)] * (radii[0] < 1)
        usable = steps[steps * reach <= _MARGIN * limit] if momentum else steps
        if len(usable):
            mean = _radii(loop, np.zeros(1), momentum, usable / condition)
            apart = np.interp(usable * max(_TYPICAL, 1 / condition), gains, radii)
            rates = np.maximum(mean, apart)
            best = min(best, (rates.min(), float(momentum), float(usable[rates.argmin()])))
    return best[1:]


def _radii(loop: Loop, delta: np.ndarray, momentum: float, gains: np.ndarray) -> np.ndarray:
    """For each `lr · h`, the largest |μ|. A quantity that is conserved is left out."""
    (a2, a1, a0), (b1, b0) = loop(delta[:, None])
    lag, lead = 1 - momentum, 1 + momentum
    cubic = np.broadcast_arrays(
        a2 * lag + a1 + gains * b1 * lead,
        a1 * lag + a0 + gains * (b1 + b0 * lead),
        a0 * lag + gains * b0,
    )
    degree = 3 if np.any(a0) else 2
    companion = np.zeros((len(delta), len(gains), degree, degree), complex)
    companion[..., 0, :] = -np.stack(cubic[:degree], axis=-1)
    companion[..., 1:, :-1] = np.eye(degree - 1)
    return np.abs(1 + np.linalg.eigvals(companion)).max(axis=(0, 2), initial=0)


def _telling_modes(delta: np.ndarray) -> np.ndarray:
    """The slowest, the fastest and the most oscillating of the modes, and some between."""
    delta = delta[delta.imag >= 0]
    by_size = np.argsort(np.abs(delta))
    turn = np.angle(delta) ** 2 / np.abs(delta)
    picks = [
        by_size[:_MOST_MODES],
        by_size[np.linspace(0, len(delta) - 1, min(_MOST_MODES, len(delta))).astype(int)],
        np.argsort(-turn)[:_MOST_MODES],
        np.argsort(-delta.imag)[:_MOST_MODES],
    ]
    return delta[np.unique(np.concatenate(picks))]
