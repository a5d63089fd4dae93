"""EXTRA, PG-EXTRA and P-EXTRA, for undirected graphs."""

from typing import Any, Literal, Unpack

import numpy as np
import scipy.sparse as sp
from torch.optim.optimizer import ParamsT

from ...errors import InputError
from ...network import Network
from ...topology.weights import square_matrix
from ..mixing import Neighbours
from ..signatures import Options
from ..state import Rows
from ..tuning import Analysis, Traits
from .extra_rule import ExtraRule, ExtraScratch


class PGEXTRA(ExtraRule):
    """PG-EXTRA, for a smooth loss plus a prox on an undirected graph.

        x⁺ = prox(x + pull(x) + y − α g,  α)        y⁺ = y + θ pull(x)

    Shi, Ling, Wu and Yin, "A Proximal Gradient Algorithm for Decentralized Composite
    Optimization", Algorithm 1, in one-step form. Stable for `lr < (1 + λmin(W)) / L`.

    Args:
        theta: The paper's second matrix is `θI + (1 − θ)W`; "auto" is its ½.
        second_matrix: That matrix itself, in place of `theta`: symmetric, stochastic, on the
            graph's edges, and between W and (I + W)/2.
    """

    traits = Traits(weights="relaxed", compression=True, local_steps=True, elastic=True)

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float,
        *,
        second_matrix: Any = None,
        theta: float | Literal["auto"] = "auto",
        round_momentum: float | None = None,
        round_lr: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._second = second_matrix
        rule: Any = {"theta": theta, "round_momentum": round_momentum, "round_lr": round_lr}
        super().__init__(params, network, lr, **rule, **options)

    def settings_for(self, graph: Analysis) -> dict[str, Any]:
        if self._second is not None:
            if self._given_theta != "auto":
                raise InputError("theta and second_matrix say the same thing. Give one of them.")
            if self.network.membership or self._compressed:
                raise InputError(
                    "second_matrix goes with neither elastic nor compression. Use theta."
                )
            self._second = _difference_from(graph, self._second)
        return super().settings_for(graph)

    def shared_options(self) -> dict[str, Any]:
        second = None if self._second is None else f"{np.linalg.norm(self._second):.8g}"
        return super().shared_options() | {"second_matrix": second}

    def make_scratch(self, rows: Rows, wire: Neighbours) -> ExtraScratch:
        scratch = super().make_scratch(rows, wire)
        scratch.second = None if self._second is None else wire.weights(self._second[wire.incoming])
        return scratch

    @classmethod
    def step_limit(cls, graph: Analysis, theta: Any = "auto", **options: Any) -> float:
        theta = graph.setting("theta", theta, 1.0, 1)
        return 2 * (theta + (1 - theta) * graph.smallest)


def _difference_from(graph: Analysis, second_matrix: Any) -> np.ndarray:
    """W less the second matrix, on each arc."""
    second = square_matrix(second_matrix)
    if second.shape[0] != graph.size:
        raise InputError(f"second_matrix has {second.shape[0]} rows for {graph.size} agents.")
    if graph.size == 1:
        return np.zeros(0)
    values = ((second + second.T) / 2)[graph.receivers, graph.senders]
    if abs(second - graph.reweighted(values).weights()).max() > 1e-6:
        raise InputError(
            "second_matrix must be symmetric, have rows that sum to 1, and be zero between agents "
            "that are not neighbours. (I + W)/2 is the usual choice."
        )
    difference = graph.weights()[graph.receivers, graph.senders] - values
    if (difference <= 0).any():
        laplacian = sp.eye_array(graph.size) - graph.reweighted(difference).weights()
        if graph.size > 2000 or np.linalg.eigvalsh(laplacian.toarray())[1] < 1e-12:
            raise InputError(
                "second_matrix − W must be positive semidefinite, and zero only where all agents "
                "agree. Give each edge less weight in second_matrix than in W."
            )
    return difference


class EXTRA(PGEXTRA):
    """EXTRA: `PGEXTRA` without a prox, which allows `lr < (5 + 3 λmin(W)) / (4 L)`.

    Li and Yan, "On the Linear Convergence of Two Decentralized Algorithms", equation (2).
    """

    @classmethod
    def step_limit(cls, graph: Analysis, theta: Any = "auto", **options: Any) -> float:
        if options.get("prox") is not None:
            return super().step_limit(graph, theta)
        theta = graph.setting("theta", theta, 1.0, 1)
        return 2 - (1 - theta / 2) * (1 - graph.smallest)


class PEXTRA(PGEXTRA):
    """P-EXTRA: `PGEXTRA` with g = 0, whatever `.grad` holds. Any step converges.

    Shi, Ling, Wu and Yin, "A Proximal Gradient Algorithm for Decentralized Composite Optimization".
    """

    traits = Traits(
        weights="symmetric", compression=True, local_steps=True, elastic=True, uses_gradient=False
    )
