"""What a method may ask of a graph, to choose its settings and its step."""

import warnings
import weakref
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._checks import number_in
from ...errors import InputError
from ...topology import Topology
from ...topology.balancing import balanced
from ...topology.mixing import Mixing
from . import stability

_known: weakref.WeakKeyDictionary[Topology, "Analysis"] = weakref.WeakKeyDictionary()


class Analysis:
    """A fixed graph, or the union of a changing one. Limits are computed once."""

    def __init__(self, mixing: Mixing) -> None:
        self.size = mixing.arcs.size
        self.symmetric, self.balanced = mixing.symmetric, mixing.balanced
        self.senders, self.receivers = mixing.arcs.senders, mixing.arcs.receivers
        self.values = mixing.arc_weights("column")
        self._mixing = mixing
        self._with_balance: Analysis | None = None
        self._limits: dict[Any, float] = {}

    @staticmethod
    def of(topology: Topology) -> "Analysis":
        if topology not in _known:
            _known[topology] = Analysis(topology.mixing)
        return _known[topology]

    def weights(self, kind: str = "column") -> sp.csr_array:
        """The "column"- or "row"-stochastic weights: the graph's own where they are."""
        return self._mixing.matrix(kind)

    def reweighted(self, values: np.ndarray) -> "Analysis":
        """The same graph with column-stochastic weights that have these values on its arcs."""
        return Analysis(Mixing(self._mixing.arcs, values))

    def with_balance(self) -> "Analysis":
        """This graph if its weights are doubly stochastic, and else with balanced ones."""
        if not self.balanced and self._with_balance is None:
            self._with_balance = self.reweighted(balanced(self._mixing.arcs))
        return self._with_balance or self

    @property
    def stationary(self) -> np.ndarray:
        """The limit of each agent's push-sum weight."""
        return self._mixing.spectrum.stationary

    @property
    def gap(self) -> float:
        return self._mixing.spectrum.gap

    @property
    def has_full_spectrum(self) -> bool:
        """Whether `decays` stand for all eigenvalues. On a large digraph they may not."""
        return self._mixing.spectrum.complete

    @property
    def smallest(self) -> float:
        """The smallest eigenvalue of symmetric weights."""
        return self._mixing.spectrum.smallest

    @property
    def decays(self) -> np.ndarray:
        """δ = 1 − λ for the eigenvalues λ ≠ 1, the slowest and those that bind θ among them."""
        return stability.binding_modes(self._mixing.spectrum, stability.theta_modes, 1.0)

    def limit(self, modes: stability.Modal, high: float = 2.0, start: float = 1e-20) -> float:
        """The largest setting at which all roots of `(μ − 1)² + b (μ − 1) + c` have |μ| < 1.

        `modes(setting, δ)` gives b and c, as polynomials in δ. 0 means that none is stable.
        """
        terms = (term for setting in (1.0, 2.0) for term in stability.polynomials(modes, setting))
        key = (*(tuple(term.coef) for term in terms), high, start)
        if key not in self._limits:
            self._limits[key] = stability.modal_limit(self._mixing.spectrum, modes, high, start)
        return self._limits[key]

    def recursion_limit(
        self, blocks: Callable[[float], list[list[Any]]], start: float = 1e-6
    ) -> float:
        """The largest setting, up to 2, at which a matrix of 2 × 2 sparse blocks is stable."""
        key = (zlib.crc32(sp.block_array(blocks(1.0), format="csr").data), start)
        if key not in self._limits:
            self._limits[key] = stability.matrix_limit(self._mixing.spectrum, blocks, start)
        return self._limits[key]

    @staticmethod
    def setting(name: str, value: Any, limit: float, high: float) -> float:
        """Half the limit for "auto"; otherwise the number, with a warning if it is unstable."""
        if isinstance(value, str) and value == "auto":
            if not limit:
                raise InputError(
                    f"No {name} is stable with these weights. Use the default weights."
                )
            return limit / 2
        number = number_in(f'{name} (unless "auto")', value, 0, high, "(]")
        if number >= limit:
            warnings.warn(
                f"{name}={number:g} is unstable on this graph wherever the loss is flat, at any "
                f'lr: the limit is {limit:.3g}. Use {name}="auto".',
                stacklevel=2,
            )
        return number
