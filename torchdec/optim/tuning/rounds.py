"""Several rounds of messages per gradient, as a polynomial P of the weights W with P·1 = 1.

In powers of W its coefficients would reach 2e5 at 16 rounds, which float32 cannot carry. So P is
kept as a recurrence. From h, each round takes `d = a (W − I) h + b d` and adds d to h, and
(P − I) h is `scale` times all that was added.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import whole_number
from ...errors import InputError
from . import stability
from .analysis import Analysis

AUTO_RESIDUE = 0.25  # "auto" leaves at most this share of any disagreement after a step
_MOST_AUTO_ROUNDS = 64
_MOST_ROUNDS = 256
_MOST_BLIND_ROUNDS = 16  # on a digraph whose eigenvalues are not all known
_PROBED_ENTRIES = 2**16

Recurrence = list[list[float]]  # a and b of each round


@dataclass(frozen=True)
class MixingPolynomial:
    graph: Analysis  # with doubly stochastic weights
    recurrence: Recurrence
    scale: float = 1.0

    @property
    def rounds(self) -> int:
        return len(self.recurrence)

    def decay(self, delta: Any) -> Any:
        """1 − λ(P), for the eigenvalue 1 − δ of W."""
        total = change = 0 * delta
        for a, b in self.recurrence:
            change = a * delta * (1 - total) + b * change
            total = total + change
        return self.scale * total

    @property
    def residue(self) -> float:
        """The share of the slowest disagreement that a step leaves."""
        if not self.graph.has_full_spectrum:
            return (1 - self.graph.gap) ** self.rounds
        return float(np.abs(1 - self.decay(self.graph.decays)).max(initial=0))

    def theta(self, given: Any = "auto") -> float:
        """The share of the mixing that goes into the correction."""
        if self.graph.symmetric:
            return self.graph.setting("theta", given, 2.0, 1)
        return self.graph.setting("theta", given, self.limit(_flat_modes, 2.0), 1)

    def step_limit(self, theta: float) -> float:
        """The largest stable `lr · L`. On a digraph it is a measured rule."""

        def modes(step: float, d: Any) -> tuple[Any, Any]:
            return 1 - (1 - d) * (1 - step) + theta * d, theta * d

        return 2.0 if self.graph.symmetric else self.limit(modes, 2.0, 1e-6)

    def limit(self, modes: stability.Modal, high: float, start: float = 1e-20) -> float:
        """As `Analysis.limit`, with P in place of the weights."""
        if self.graph.has_full_spectrum:
            return stability.limit_over(self.decay(self.graph.decays), modes, high, start)
        return self.graph.limit(lambda own, delta: modes(own, self.decay(delta)), high, start)


def _flat_modes(theta: float, d: Any) -> tuple[Any, Any]:
    return (1 + theta) * d, theta * d


def check_rounds(rounds: Any) -> int | str:
    if isinstance(rounds, str) and rounds == "auto":
        return rounds
    if whole_number('rounds (unless "auto")', rounds) > _MOST_ROUNDS:
        raise InputError(
            f"rounds is {rounds}, but at most {_MOST_ROUNDS} keep their precision. Use a graph "
            "that mixes faster, or AllReduce."
        )
    return int(rounds)


def mixing_polynomial(
    graph: Analysis, rounds: Any = 1, compression: Any = None
) -> MixingPolynomial:
    """It has fewer than `rounds` rounds if those already give the exact mean on a digraph.

    With `compression` it repeats one round: a faster one overshoots, and magnifies the errors.
    """
    graph, plain = graph.with_balance(), compression is not None
    if plain and rounds != 1 and compression.gains().reference < 1:
        raise InputError(f"{compression!r} is too coarse for rounds={rounds}. Use 3 bits or more.")
    if check_rounds(rounds) != "auto":
        return _of_degree(graph, rounds, plain)
    if graph.symmetric and graph.has_full_spectrum and np.allclose(graph.decays, 1):
        return _of_degree(graph, 1, plain)  # one round gives the mean itself
    most = _MOST_AUTO_ROUNDS if graph.has_full_spectrum else _MOST_BLIND_ROUNDS
    for count in range(1, most):
        if (polynomial := _of_degree(graph, count, plain)).residue <= AUTO_RESIDUE:
            return polynomial
    return _of_degree(graph, most, plain)


def _of_degree(graph: Analysis, rounds: int, plain: bool) -> MixingPolynomial:
    if rounds == 1 or graph.size == 1:
        return MixingPolynomial(graph, [[1, 0]], 0.5 if graph.symmetric else 1.0)
    if graph.symmetric and plain:
        return MixingPolynomial(graph, [[1 / max(1 - graph.smallest, 1), 0]] * rounds)
    if graph.symmetric:
        return _chebyshev(graph, rounds)
    powers = MixingPolynomial(graph, [[1, 0]] * rounds)
    if rounds > _MOST_BLIND_ROUNDS and not graph.has_full_spectrum:
        raise InputError(
            f"rounds is {rounds}, but this digraph of {graph.size:,} agents is too large to show "
            f"that over {_MOST_BLIND_ROUNDS} are stable. Use that many or fewer."
        )
    if plain or not graph.has_full_spectrum:
        return powers
    fitted = MixingPolynomial(graph, _with_roots(_least_squares_roots(graph, rounds)))
    return fitted if fitted.residue < powers.residue else powers


def _chebyshev(graph: Analysis, rounds: int) -> MixingPolynomial:
    """`(I + T(W)) / (1 + T(1))`, for Chebyshev's polynomial T over the eigenvalues other than 1."""
    low, high = float(graph.decays.real.min()), float(graph.decays.real.max())
    middle, spread = (high + low) / 2, (high - low) / (high + low)
    recurrence, weight = [[1 / middle, 0]], 2.0
    for _ in range(rounds - 1):
        weight = 1 / (1 - weight * spread**2 / 4)
        recurrence.append([weight / middle, weight - 1])
    root = (high**0.5 - low**0.5) / (high**0.5 + low**0.5)
    return MixingPolynomial(
        graph, recurrence, 1 / (1 + 2 * root**rounds / (1 + root ** (2 * rounds)))
    )


def _least_squares_roots(graph: Analysis, rounds: int) -> np.ndarray:
    """Of the P that leaves least of a typical disagreement, by Arnoldi's method as in GMRES.

    For a normal W that is least squares over the eigenvalues. For any other, it also keeps small
    what a disagreement grows to on its way, which the eigenvalues do not show.
    """
    weights, columns = graph.weights(), max(_PROBED_ENTRIES // graph.size, 1)
    random = np.random.default_rng(0).standard_normal
    probes = np.eye(graph.size) if columns >= graph.size else random((graph.size, columns))
    probes -= probes.mean(0)
    basis, hessenberg = [probes / np.linalg.norm(probes)], np.zeros((rounds + 1, rounds))
    for k in range(rounds):
        new = basis[k] - weights @ basis[k]
        new -= new.mean(0)
        for row, known in enumerate(basis):
            hessenberg[row, k] = np.vdot(known, new)
            new -= hessenberg[row, k] * known
        hessenberg[k + 1, k] = rest = np.linalg.norm(new)
        if rest < 1e-7:
            break
        basis.append(new / rest)
    square = hessenberg[: k + 1, : k + 1]
    square[:, -1] += rest**2 * np.linalg.solve(square.T, np.eye(k + 1)[-1])
    return np.linalg.eigvals(square)


def _with_roots(roots: np.ndarray) -> Recurrence:
    """In Leja's order, each root farthest from those before it, which keeps all products small."""
    left, recurrence = roots[roots.imag >= 0], []
    distance = np.zeros(len(left))
    while len(left):
        place = int((distance + np.log(np.abs(left))).argmax())
        root, left, distance = left[place], np.delete(left, place), np.delete(distance, place)
        for own in {root, root.conjugate()}:
            distance += np.log(np.abs(left - own) + 1e-14)
        if root.imag:  # two real rounds stand for it and its conjugate
            size = float(abs(root))
            recurrence += [[1 / size, 0], [1 / size, 2 * float(root.real) / size - 2]]
        else:
            recurrence.append([1 / float(root.real), 0])
    return recurrence
