"""The EXTRA family: one rule, on undirected and on directed graphs."""

from dataclasses import dataclass
from typing import Any, Literal, Unpack

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._checks import number_in
from ...errors import InputError
from ...network import Network
from ...topology.weights import square_matrix
from ..analysis import Analysis
from ..base import DecentralizedOptimizer
from ..coasting import Coasting
from ..links import PushSum
from ..momentum import Loop
from ..relay import Relay
from ..repair import Survivors
from ..rows import Rows
from ..running_sums import RunningSums
from ..signatures import Options
from ..suitability import Traits
from ..wire import Wire


def theta_limit(graph: Analysis) -> float:
    """The largest θ at which the family is stable where the loss is flat."""
    return 1.0 if graph.symmetric else graph.limit(lambda theta, d: (d, theta * d), high=1.0)


@dataclass
class _Scratch:
    wire: Wire
    link: PushSum | RunningSums | Relay
    second: Tensor | None = None  # the weights of y's pull, if θ does not give them


class _Family(DecentralizedOptimizer[_Scratch]):
    """With `pull_i = Σ_j A_ij w_j (x_j − x_i)` and `w⁺ = A w`:

        x⁺ = prox(x + (pull + y − α g) / w⁺,  α / w⁺)
        y⁺ = y + θ (pull + (w⁺ − w) x)

    These are the papers' iterates for the second matrix `θI + (1 − θ)A`. Their two-step recursion
    drifts in float32, which this form does not. Between the rounds of `local_steps`, pull is 0 and
    y rests; at a round y takes `θ / local_steps`. With `compression`, pull acts on running
    estimates of x, under balanced weights.
    """

    scaled_with_lr = ("correction",)
    theta: float
    _round_momentum = 0.0
    _round_lr: float | None = None
    _compressed = False

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float,
        *,
        theta: float | Literal["auto"] = "auto",
        round_momentum: float | None = None,
        round_lr: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._given_theta, self._compressed = theta, options.get("compression") is not None
        self._round_momentum = number_in("round_momentum", round_momentum or 0, 0, 1)
        self._round_lr = None if round_lr is None else number_in("round_lr", round_lr, 0, 1, "(]")
        super().__init__(params, network, lr, **options)

    def settings_for(self, graph: Analysis) -> dict[str, Any]:
        graph = graph.with_balance() if self._compressed else graph
        coasting = self._coasting
        limit = coasting.theta_limit(graph) if coasting.beta else theta_limit(graph)
        return {"theta": graph.setting("theta", self._given_theta, limit, 1)}

    def shared_options(self) -> dict[str, Any]:
        rounds = {"round_momentum": self._round_momentum, "round_lr": self._round_lr}
        return {"theta": str(self._given_theta), **rounds}

    def make_scratch(self, rows: Rows, wire: Wire) -> _Scratch:
        if wire.compressed:
            weights = wire.weights(wire.graph.with_balance().values[wire.incoming])
            return _Scratch(wire, wire.relay(weights))
        return _Scratch(wire, wire.push_sum(ahead=True))

    def update(self, rows: Rows, gradient: Tensor) -> None:
        y, link = rows.state("correction"), self.scratch.link
        wire = self.scratch.wire
        old = y.clone() if self._round_momentum and wire.due else None
        move = self._correct(rows, y) if wire.due else y
        scale = None if isinstance(link, Relay) else link.scale
        x = rows.read_plus(move, scale)
        if self.traits.uses_gradient:
            rows.descend(x, gradient, scale)
        rows.commit(scale)
        if old is not None:
            self._coasting.coast(rows, x, move - old, scale, first=not wire.round)

    @property
    def _coasting(self) -> Coasting:
        return Coasting(self._round_momentum, self._round_lr)

    def repair(self, rows: Rows, survivors: Survivors) -> None:
        survivors.centre(rows.state("correction"))

    def _correct(self, rows: Rows, y: Tensor) -> Tensor:
        """Advance y, and return its old value plus the pull."""
        link, local_steps = self.scratch.link, self.scratch.wire.local_steps
        if isinstance(link, Relay):
            ((_, pull),) = link.pulls(rows.read())
            move = torch.add(y, pull, alpha=link.gains.mixing)
            y.add_(pull, alpha=self.theta * link.gains.correction / local_steps)
            return move
        link.receive()
        if self.scratch.second is not None:
            assert isinstance(link, PushSum)
            move = link.pull() + y
            y.add_(link.pull(weights=self.scratch.second), alpha=1 / local_steps)
            return move
        theta, move = self.theta / local_steps, link.pull(plus=y)
        y.lerp_(move, theta)  # move − y is the pull
        if link.growth is not None:
            rows.add(y, rows.state("x"), link.growth, theta)
        return move

    @classmethod
    def step_limit(cls, graph: Analysis, theta: Any = "auto", **options: Any) -> float:
        """Not a theorem: where the recursion turns unstable with curvature L at every agent."""
        graph = graph if options.get("compression") is None else graph.with_balance()
        theta = graph.setting("theta", theta, theta_limit(graph), 1)
        if graph.balanced:
            return graph.limit(lambda step, delta: (delta + step, theta * delta), start=1e-6)
        eye, weight = sp.eye_array(graph.size), graph.stationary
        if weight.min() < 1e-100:
            return 0.0
        flow, scale = (graph.weights() - eye) * weight, sp.diags_array(1 / weight)
        return graph.recursion_limit(
            lambda step: [[eye + scale @ flow - step * scale, scale], [theta * flow, eye]],
            1e-3 * weight.min(),
        )

    @classmethod
    def mode_polynomials(cls, graph: Analysis, theta: Any = "auto", **options: Any) -> Loop:
        if options.get("second_matrix") is not None:
            return super().mode_polynomials(graph)
        theta = graph.setting("theta", theta, theta_limit(graph), 1)
        return lambda delta: ((1, delta, theta * delta), (1, 0))


class PGEXTRA(_Family):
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
        super().__init__(
            params,
            network,
            lr,
            theta=theta,
            round_momentum=round_momentum,
            round_lr=round_lr,
            **options,
        )

    def settings_for(self, graph: Analysis) -> dict[str, Any]:
        if self._second is not None:
            if self._given_theta != "auto":
                raise InputError("theta and second_matrix say the same thing. Give one of them.")
            if self.network.presence or self._compressed:
                raise InputError(
                    "second_matrix goes with neither elastic nor compression. Use theta."
                )
            self._second = _difference_from(graph, self._second)
        return super().settings_for(graph)

    def shared_options(self) -> dict[str, Any]:
        second = None if self._second is None else f"{np.linalg.norm(self._second):.8g}"
        return super().shared_options() | {"second_matrix": second}

    def make_scratch(self, rows: Rows, wire: Wire) -> _Scratch:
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
    """P-EXTRA: `PGEXTRA` with g = 0, whatever `.grad` holds. Any step converges."""

    traits = Traits(
        weights="symmetric", compression=True, local_steps=True, elastic=True, uses_gradient=False
    )


class PGExtraPush(_Family):
    """PG-ExtraPush, for a smooth loss plus a prox on any strongly connected graph.

    With `pull_i = Σ_j A_ij w_j (x_j − x_i)` and the push-sum weights `w⁺ = A w`:

        x⁺ = prox(x + (pull + y − α g) / w⁺,  α / w⁺)
        y⁺ = y + θ (pull + (w⁺ − w) x)

    Zeng, He and Wang, "A Fast Proximal Gradient Algorithm for Decentralized Composite Optimization
    over Directed Networks", equation (3.2), in one-step form and with a free θ.

    Args:
        theta: The paper's second matrix is `θI + (1 − θ)A`. Its θ = ½ diverges on many directed
            graphs, so "auto" takes half the largest stable value.
        round_momentum: β of `x = z + β (z − z_old)` on the iterates z that the rounds leave. It
            makes up for the rounds that `local_steps` saves.
        round_lr: η of `u⁺ = β u + η (d + 1.3 pull)` and `x = z + u⁺` in place of that, where d is
            the progress of a round's local steps. An η below β allows a larger β.

    >>> import torch, torchdec as td
    >>> network = td.Network(td.topology.ring(3, directed=True))
    >>> x, targets = network.parameter(torch.zeros(3)), torch.tensor([1.0, 2.0, 6.0])
    >>> optimizer = PGExtraPush([x], network, lr=0.3, prox=td.prox.L1(1.0))
    >>> for _ in range(200):
    ...     x.grad = x.detach() - targets
    ...     optimizer.step()
    >>> x.detach().round(decimals=4)
    tensor([2., 2., 2.])
    """

    traits = Traits(weights="column_stochastic", compression=True, local_steps=True, elastic=True)


class ExtraPush(PGExtraPush):
    """ExtraPush: `PGExtraPush` without a prox.

    Zeng and Yin, "ExtraPush for Convex Smooth Decentralized Optimization over Directed Networks",
    equation (3.3).
    """


class DEXTRA(PGExtraPush):
    """DEXTRA, whose iterates are those of `ExtraPush`.

    Xi, "Distributed Optimization Algorithms in Large-Scale Directed Networks", (5.3) and (5.4).
    """


class PExtraPush(PGExtraPush):
    """P-ExtraPush: `PGExtraPush` with g = 0, whatever `.grad` holds."""

    traits = Traits(
        weights="column_stochastic",
        compression=True,
        local_steps=True,
        elastic=True,
        uses_gradient=False,
    )


class NormalizedExtraPush(PGExtraPush):
    """`ExtraPush` with w fixed at its limit, n times the stationary distribution of A.

    Zeng and Yin, equation (3.4). The given parameters are the paper's x⁰, not its z⁰.
    """

    def make_scratch(self, rows: Rows, wire: Wire) -> _Scratch:
        if wire.compressed:
            return super().make_scratch(rows, wire)
        return _Scratch(wire, wire.push_sum(ahead=True, weights=wire.graph.stationary))
