"""Decentralized ADMM."""

import math
from typing import Any, Unpack

import numpy as np
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._checks import number_in
from ...network import Network
from ..base import DecentralizedOptimizer
from ..mixing import Neighbours, StateLink
from ..signatures import Options
from ..state import Rows
from ..tuning import Analysis, Traits


class ADMM(DecentralizedOptimizer[tuple[StateLink, Tensor, np.ndarray]]):
    """Decentralized ADMM on an undirected graph, whose weights play no part.

    With `pull_i = penalty · Σ_{j~i} (x_j − x_i)` and `D_i = 2 · penalty · degree_i + 1`:

        y⁺ = y + pull  (from the second step on)        x⁺ = prox(x + (pull + y⁺ − α g) / D,  α / D)

    This is the linearized form of Ling, Shi, Wu and Ribeiro, "DLM: Decentralized Linearized
    Alternating Direction Method of Multipliers", with `c = penalty / α`, `ρ = 1 / α`, and the
    multiplier `−y / α`. It is stable for `lr < 2 / L`.

    Args:
        penalty: The augmented Lagrangian's c, times `lr`.
        linearized: False drops the 1 from D. That is exact ADMM, for problems that are all prox.
    """

    traits = Traits(weights="relaxed")
    scaled_with_lr = ("correction",)

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float,
        *,
        penalty: float = 0.25,
        linearized: bool = True,
        **options: Unpack[Options],
    ) -> None:
        self._penalty = number_in("penalty", penalty, 0, math.inf, "()")
        self._linearized = bool(linearized)
        super().__init__(params, network, lr, **options)

    def shared_options(self) -> dict[str, Any]:
        return {"penalty": self._penalty, "linearized": self._linearized}

    def make_scratch(self, rows: Rows, wire: Neighbours) -> tuple[StateLink, Tensor, np.ndarray]:
        penalties = np.full(len(wire.graph.senders[wire.incoming]), self._penalty)
        divisor = 2 * wire.sum_in(penalties) + (self._linearized or self.network.size == 1)
        return wire.link("x", ahead=True), wire.weights(penalties), 1 / divisor

    def cancelled_gradient(self, rows: Rows) -> Tensor:
        return rows.over_lr(rows.state("correction"))

    def update(self, rows: Rows, gradient: Tensor) -> None:
        link, penalties, scale = self.scratch
        link.receive()
        pull, y = link.pull(weights=penalties), rows.state("correction")
        if link.round:
            y.add_(pull)
        rows.descend(rows.add(rows.read(), pull.add_(y), scale), gradient, scale)
        rows.commit(scale)

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        return 2.0
