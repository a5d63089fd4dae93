"""Sums in which each site's part is hidden, after Bonawitz and others, without their server.

Each pair of sites has a stream, which one adds to its part and the other subtracts, modulo 2⁶⁴.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import DivergenceError
from ..network import Network, Summary
from .streams import Streams

LEAST_SITES = 3
MASKED = frozenset(
    Summary[name]
    for name in (
        *("CLASSES_IN_TRAINING", "CLASS_COUNTS", "TARGET_SUMS", "SCALING"),
        *("CURVATURE", "MODELS", "DISTANCES", "SCORES", "SCORE_HISTOGRAMS"),
        *("GRADIENT", "HESSIAN", "FOLDS"),
    )
)
NOT_SENT = frozenset(
    Summary[name]
    for name in (
        *("DESCRIPTION", "PROFILES", "SITE_SCORES", "OPTIMIZER_STATE", "NOISY_STATISTICS"),
        *("SOLVING", "AGENT_FIGURES"),
        *("CURVES", "SCRIPT"),
    )
)
# A number is cut into words of 48 bits. Their other 16 bits leave room for the sum.
_WIDE = [2.0**power for power in (72, 24, -24, -72, -120)]
_NARROW = [2.0**-40]


class Masks:
    """Keys are made anew for each group of processes, and never stored."""

    kinds = MASKED

    def __init__(self, network: Network) -> None:
        self._network, self._sums = network, 0
        self._agreed_in: object = None
        self._pairs: dict[int, Streams] = {}

    def sum_(self, own: Tensor, add_up: Callable[[Tensor], Any], is_wide: bool) -> None:
        """Replace a vector by its total. `add_up` does that for int64 vectors.

        A wide sum keeps every digit from 1e-36 to 1e36. A narrow one takes a fifth of the bytes.
        """
        self._agree()
        units, sites = _WIDE if is_wide else _NARROW, len(self._pairs) + 1
        limit = 2.0**120 if is_wide else 2.0**22 / sites
        words = hidden(own, units, limit, self._pairs, self._network.rank, self._sums)
        self._sums += 1
        add_up(words)
        if words[-1]:
            raise DivergenceError(
                f"A site's part of a masked sum is not finite, or is beyond {limit:.3g}, which the "
                "sum cannot hold. Check the data and lower optimizer.lr, or set dtype=float64."
            )
        parts = words[:-1].view(len(units), -1)
        total = parts[0].double().mul_(units[0])
        for part, unit in zip(parts[1:], units[1:], strict=True):
            total.add_(part, alpha=unit)
        own.copy_(total)

    def _agree(self) -> None:
        ranks, rank = self._network.ranks, self._network.rank
        if len(self._network.alive) < self._network.size:
            raise RuntimeError("A total of some sites would give away the part of the others.")
        if self._agreed_in is not ranks.group:
            secret, peers = Streams.new(), [k for k in range(len(ranks.members)) if k != rank]
            keys = ranks.swap_with(peers, Summary.KEYS, secret.public_key())
            self._pairs = {peer: secret.shared_with(keys[peer]) for peer in peers}
            self._agreed_in, self._sums = ranks.group, 0


def hidden(
    own: Tensor, units: list[float], limit: float, pairs: dict[int, Streams], rank: int, number: int
) -> Tensor:
    """A site's part as masked words. The last word counts the parts that did not fit."""
    words, left = torch.zeros(len(units) * len(own) + 1, dtype=torch.int64), own.detach().cpu()
    left = left if left.dtype == torch.float32 and len(units) == 1 else left.double()
    if len(own) and not left.abs().max() < limit:  # zeros in its place would show the others' total
        words.numpy()[:], words[-1] = np.frombuffer(os.urandom(words.nbytes), np.int64), 1
    else:
        for part, unit in zip(words[:-1].view(len(units), -1), units, strict=True):
            part.copy_(whole := left.div(unit).round_())
            left = left if unit == units[-1] else left - whole * unit
    for peer, stream in pairs.items():
        stream.add_words(words.numpy(), peer < rank, number)
    return words
