"""The one rule of the whole EXTRA family, on undirected and on directed graphs."""

from dataclasses import dataclass
from typing import Any, Literal, Unpack

import scipy.sparse as sp
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._checks import number_in
from ...network import Network
from ..base import DecentralizedOptimizer
from ..formulas import Numbers, Results, per_agent, plus, prox, sgd_direction
from ..mixing import Neighbours
from ..signatures import Options
from ..state import PresentAgents, Rows, Span
from ..tuning import Analysis, Loop, RoundMomentum


def theta_limit(graph: Analysis) -> float:
    """The largest θ at which the family is stable where the loss is flat."""
    return 1.0 if graph.symmetric else graph.limit(lambda theta, d: (d, theta * d), high=1.0)


def extra_step(
    x: Tensor, g: Tensor, momentum: Tensor, y: Tensor, pull: Tensor, sent: Tensor, n: Numbers
) -> Results:
    """With `pull_i = Σ_j A_ij w_j (x_j − x_i)` of the x that were sent, and `w⁺ = A w`, it takes

        x⁺ = prox(x + (pull + y − α g) / w⁺,  α / w⁺)
        y⁺ = y + θ (pull + (w⁺ − w) x)

    where g has had its weight decay and momentum.
    """
    g, new_momentum = sgd_direction(g, x, momentum, n)
    z = plus(plus(x, n.descent, g), n.over_w, plus(y, n.mixing, pull))
    y = plus(plus(y, n.theta, pull), n.theta_growth, sent)
    return {"x": prox(z, n.step, n), "y": y, "momentum": new_momentum}


@dataclass
class ExtraScratch:
    wire: Neighbours
    link: Any  # a `PushSum`, or with compression a `MatrixLink`
    second: Tensor | None = None  # the weights of y's pull, if θ does not give them
    second_pull: Any = None


class ExtraRule(DecentralizedOptimizer[ExtraScratch], abstract=True):
    """Takes `extra_step`, with the pull of one round of messages.

    These are the papers' iterates for the second matrix `θI + (1 − θ)A`. Their two-step recursion
    drifts in float32, which this form does not. Between the rounds of `local_steps`, pull is 0 and
    y rests; at a round y takes `θ / local_steps`. With `compression`, pull acts on running
    estimates of x, under balanced weights.
    """

    scaled_with_lr = ("correction",)
    _takes_raw_gradients = True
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
            return ExtraScratch(wire, wire.relay(weights))
        return ExtraScratch(wire, wire.push_sum(ahead=True))

    def cancelled_gradient(self, rows: Rows) -> Tensor:
        return rows.over_lr(rows.state("correction"))

    def update(self, rows: Rows, gradient: Tensor) -> None:
        wire, link, second = self.scratch.wire, self.scratch.link, self.scratch.second
        y, sent, driver = rows.state("correction"), rows.state("x"), self._driver
        is_usual = not (wire.compressed or self._round_momentum or second is not None)
        in_place = is_usual and not driver.prefers_staged and rows.flat_in_place() is not None
        pull: Any = self._pull(rows, in_place) if wire.due else None
        scale, growth = (None, None) if wire.compressed else (link.scale, link.growth)
        if self.fused and growth is None and scale is not None:
            growth = 0 * scale  # one kernel then serves before and after w has settled
        if growth is not None and not in_place:
            sent = sent.clone()  # the driver is about to read the parameters into it
        mixing, learning = link.gains[1:] if wire.compressed else (1.0, 1.0)
        theta = 0.0 if second is not None else self.theta * learning / wire.local_steps

        def numbers(span: Span) -> dict[str, Any]:
            step = float(span.group["lr"]) * (over_w := per_agent(scale))
            return {
                "over_w": over_w,
                "descent": -step if self.traits.uses_gradient else None,
                "step": step * span.gain,
                "mixing": mixing,
                "theta": theta,
                "theta_growth": None
                if growth is None or pull is None
                else theta * per_agent(growth),
            }

        driver.begin(gradient, numbers, staged=not in_place)
        theirs = link.their_inbox() if driver.writes_ahead else None
        driver.run(extra_step, {"y": y, "pull": pull, "sent": sent, "theirs": theirs})
        driver.commit(scale)
        if wire.due and second is not None:
            y.add_(self.scratch.second_pull, alpha=1 / wire.local_steps)
        if wire.due and self._round_momentum:
            self._momentum.apply(rows, rows.state("x"), mixing * pull, scale, first=not wire.round)

    def _pull(self, rows: Rows, may_wait: bool) -> Any:
        """Finish the round. With `may_wait`, the formula's own pass may form the pull."""
        scratch, link = self.scratch, self.scratch.link
        if scratch.wire.compressed:
            return link.pull(rows.read())
        link.receive()
        if scratch.second is not None:
            scratch.second_pull = link.pull(weights=scratch.second).clone()
        return link.pull_later() if may_wait else link.pull()

    @property
    def _momentum(self) -> RoundMomentum:
        return RoundMomentum(self._round_momentum, self._round_lr)

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        survivors.centre(rows.state("correction"))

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
