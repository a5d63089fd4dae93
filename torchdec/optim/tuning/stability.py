"""How far θ, ε and the step can go before a method's linear recursion stops being stable."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Polynomial

from ...topology.spectrum import Spectrum

DENSE_AGENTS = 150  # up to here, all eigenvalues of a 2n × 2n recursion are computed

# From a setting and δ = 1 − λ to the b and c of a mode's `(μ − 1)² + b (μ − 1) + c = 0`.
Modal = Callable[[float, Any], tuple[Any, Any]]


def largest_stable(
    stable: Callable[[float], bool], high: float, start: float = 1e-20, halvings: int = 20
) -> float:
    """The end of the first stable interval that begins above `start`, or 0 if there is none."""
    low = start
    while not stable(low):
        low *= 2
        if not 0 < low <= high:
            return 0.0
    while stable(top := min(4 * low, high)):
        if top == high:
            return high
        low = top
    for _ in range(halvings):
        middle = (low + top) / 2
        low, top = (middle, top) if stable(middle) else (low, middle)
    return low


def roots_inside(b: np.ndarray, c: np.ndarray) -> bool:
    """Whether every μ with `(μ − 1)² + b (μ − 1) + c = 0` lies inside the unit circle."""
    b = b.astype(complex)
    root = np.sqrt(b * b - 4 * c)
    large = -(b + np.where((b.conj() * root).real < 0, -root, root)) / 2
    shifts = np.concatenate([large, c / large])  # this way the small root keeps its digits
    return bool((2 * shifts.real + np.abs(shifts) ** 2 < 0).all())


def modal_limit(spectrum: Spectrum, modal: Modal, high: float, start: float = 1e-20) -> float:
    """The largest setting at which every mode of the weights is stable."""
    return limit_over(binding_modes(spectrum, modal, high, start), modal, high, start)


def binding_modes(
    spectrum: Spectrum, modal: Modal, high: float, start: float = 1e-20
) -> np.ndarray:
    """δ = 1 − λ for eigenvalues λ ≠ 1 of the weights, among them the one that limits the setting.

    That need not be an extreme one. On a large graph the recursion itself finds it: at the limit
    of the modes known so far, just those that bind sooner grow.
    """
    delta, last = 1 - spectrum.modes, math.inf
    while not spectrum.complete and (limit := limit_over(delta, modal, high, start)) < 0.99 * last:
        found = spectrum.modes_in(_run_modal(spectrum.matrix, *polynomials(modal, limit)))
        delta, last = np.append(delta, 1 - found), limit
    return delta


def limit_over(delta: np.ndarray, modal: Modal, high: float, start: float = 1e-20) -> float:
    return largest_stable(lambda setting: roots_inside(*modal(setting, delta)), high, start)


def polynomials(modal: Modal, setting: float) -> list[Polynomial]:
    delta = Polynomial([0, 1])
    return [term + 0 * delta for term in modal(setting, delta)]


def _run_modal(matrix: sp.csr_array, b: Polynomial, c: Polynomial) -> Iterator[np.ndarray]:
    """`u⁺ = u + v`, `v⁺ = v − b(I − A) v − c(I − A) u`, among the vectors that sum to zero."""
    state = np.random.default_rng(0).standard_normal((2, matrix.shape[0]))
    terms = np.zeros((max(len(b), len(c)), 2))
    terms[: len(c), 0], terms[: len(b), 1] = c.coef, b.coef
    while True:
        state -= state.mean(1, keepdims=True)
        state /= np.linalg.norm(state)
        yield state[0].copy()
        drop = terms[-1] @ state
        for term in terms[-2::-1]:
            drop += term @ state - matrix @ drop
        state[0] += state[1]
        state[1] -= drop


def matrix_limit(
    spectrum: Spectrum, blocks: Callable[[float], list[list[Any]]], start: float = 1e-6
) -> float:
    """The largest setting, up to 2, at which a 2n × 2n recursion of sparse blocks is stable."""
    if spectrum.size <= DENSE_AGENTS:
        return largest_stable(lambda s: _settles(sp.block_array(blocks(s)).toarray()), 2.0, start)
    rounds = spectrum.rounds_for(spectrum.gap)
    start = 1e-3 * min(spectrum.stationary.min(), spectrum.gap)
    return largest_stable(
        lambda s: not _grows(sp.block_array(blocks(s), format="csr"), rounds),
        2.0,
        start,
        halvings=7,
    )


def _settles(matrix: np.ndarray) -> bool:
    """Whether a recursion is stable, apart from the one quantity that it conserves."""
    values = np.linalg.eigvals(matrix)
    return bool(np.abs(np.delete(values, np.abs(values - 1).argmin())).max() < 1)


def _grows(matrix: sp.csr_array, rounds: int) -> bool:
    """Whether a random start grows threefold in the second half of the rounds."""
    vector, growth = np.random.default_rng(0).standard_normal(matrix.shape[0]), 0.0
    for round_ in range(rounds):
        vector = matrix @ vector
        vector /= (norm := np.linalg.norm(vector))
        growth += math.log(norm) * (2 * round_ >= rounds)
        if not growth < math.log(3):
            return True
    return False


def theta_modes(theta: float, delta: Any) -> tuple[Any, Any]:
    return delta, theta * delta
