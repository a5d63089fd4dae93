"""The one rule of the whole EXTRA family, on undirected and on directed graphs."""

from dataclasses import dataclass
from typing import Any, Literal, Unpack

import scipy.sparse as sp
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._checks import number_in
from ...network import Network
from ..base import DecentralizedOptimizer
from ..mixing import MatrixLink, Neighbours, PushSum, RunningSums
from ..signatures import Options
from ..state import PresentAgents, Rows
from ..tuning import Analysis, Loop, RoundMomentum


def theta_limit(graph: Analysis) -> float:
    """The largest θ at which the family is stable where the loss is flat."""
    return 1.0 if graph.symmetric else graph.limit(lambda theta, d: (d, theta * d), high=1.0)


@dataclass
class ExtraScratch:
    wire: Neighbours
    link: PushSum | RunningSums | MatrixLink
    second: Tensor | None = None  # the weights of y's pull, if θ does not give them
    move: Any = None  # a matrix, with compression


class ExtraRule(DecentralizedOptimizer[ExtraScratch], abstract=True):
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
        momentum = self._momentum
        limit = momentum.theta_limit(graph) if momentum.beta else theta_limit(graph)
        return {"theta": graph.setting("theta", self._given_theta, limit, 1)}

    def shared_options(self) -> dict[str, Any]:
        rounds = {"round_momentum": self._round_momentum, "round_lr": self._round_lr}
        return {"theta": str(self._given_theta), **rounds}

    def make_scratch(self, rows: Rows, wire: Neighbours) -> ExtraScratch:
        if wire.compressed:
            weights = wire.weights(wire.graph.with_balance().values[wire.incoming])
            return ExtraScratch(wire, wire.relay(weights), move=rows.new())
        return ExtraScratch(wire, wire.push_sum(ahead=True))

    def cancelled_gradient(self, rows: Rows) -> Tensor:
        return rows.over_lr(rows.state("correction"))

    def update(self, rows: Rows, gradient: Tensor) -> None:
        y, link = rows.state("correction"), self.scratch.link
        wire = self.scratch.wire
        old = y.clone() if self._round_momentum and wire.due else None
        move = self._correct(rows, y) if wire.due else y
        scale = None if isinstance(link, MatrixLink) else link.scale
        x = rows.read_plus(move, scale)
        if self.traits.uses_gradient:
            rows.descend(x, gradient, scale)
        rows.commit(scale)
        if old is not None:
            self._momentum.apply(rows, x, move - old, scale, first=not wire.round)

    @property
    def _momentum(self) -> RoundMomentum:
        return RoundMomentum(self._round_momentum, self._round_lr)

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        survivors.centre(rows.state("correction"))

    def _correct(self, rows: Rows, y: Tensor) -> Tensor:
        """Advance y, and return its old value plus the pull."""
        link, local_steps = self.scratch.link, self.scratch.wire.local_steps
        if isinstance(link, MatrixLink):
            move = self.scratch.move
            for of, pull in link.pulls(rows.read()):
                torch.add(of(y), pull, alpha=link.gains.mixing, out=of(move))
                of(y).add_(pull, alpha=self.theta * link.gains.correction / local_steps)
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
