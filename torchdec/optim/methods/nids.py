"""NIDS, with several rounds a step, on digraphs too."""

from typing import Any, Literal, Unpack

import numpy as np
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ...network import Network
from ..base import DecentralizedOptimizer
from ..formulas import Numbers, Results, per_agent, plus, prox, sgd_direction
from ..mixing import Neighbours
from ..mixing.polynomial_link import PolynomialLink
from ..signatures import Options
from ..state import PresentAgents, Rows, Span
from ..tuning import Analysis, Loop, Traits
from ..tuning.rounds import check_rounds, mixing_polynomial


def nids_before(
    x: Tensor, g: Tensor, momentum: Tensor, y: Tensor, e: Tensor | None, n: Numbers
) -> Results:
    """`z = x − α g + y`, and the message is `z + e`."""
    g, new_momentum = sgd_direction(g, x, momentum, n)
    z = plus(x, n.descent, g) + y
    return {"message": plus(z, 1.0, e), "momentum": new_momentum}


def nids_after(message: Tensor, pull: Tensor, y: Tensor, e: Tensor | None, n: Numbers) -> Results:
    """`x⁺ = prox(z + p, α)`, `y⁺ = y + θ p` and `e⁺ = x⁺ − (z + p)`, where p is the pull."""
    mixed = plus(plus(message, -1.0, e), n.mixing, pull)
    x = prox(mixed, n.step, n)
    return {"x": x, "y": plus(y, n.theta, pull), "e": None if e is None else x - mixed}


class NIDS(DecentralizedOptimizer[tuple[Neighbours, PolynomialLink]]):
    """NIDS, for any fixed graph. If that is undirected, it is stable for `lr < 2 / L`.

        z = x − α g + y             p = (P − I)(z + e)
        y⁺ = y + θ p                x⁺ = prox(z + p, α)         e⁺ = x⁺ − (z + p)

    With `P = (I + W) / 2` and θ = 1, this is Li and Yan, "On the Linear Convergence of Two
    Decentralized Algorithms", equation (3), in one-step form. e lets the agents' prox terms differ,
    and is not kept without a prox. On a digraph the weights are balanced, one round means P = W,
    and θ is smaller. That form is measured to be exact, and not proven so.

    `lr` may be a tensor with a step per local agent, each below `2 / L_i`. Agent i then takes
    `α_i / max α` of the pull, as in Li, Shi and Yan, "A Decentralized Proximal-Gradient Method with
    Network Independent Step-sizes and Separated Convergence Rates". The groups' `lr` is `max α`.

    With `compression`, pull acts on estimates of m, after the LEAD scheme of Liu, Li, Wang, Tang
    and Yan. With `local_steps`, pull is 0 between rounds. With those, or with coarse compression,
    z takes more of the pull than y does, which damps the delay.

    Args:
        rounds: The rounds of messages per gradient, and so the degree of P. More of them let a
            slowly mixing graph take the step of pooled training. P is then Chebyshev's polynomial,
            or on a digraph that of least squares. "auto" takes the fewest that leave at most a
            quarter of any disagreement. With `compression`, P is a plain power, which needs more.
        theta: "auto" is 1 on an undirected graph, and else half the largest stable value.
    """

    traits = Traits(
        weights="balanced", compression=True, local_steps=True, own_steps=True, elastic=True
    )
    scaled_with_lr = ("correction", "prox_shift")
    _takes_raw_gradients = True
    rounds, theta = 1, 1.0
    _recurrence, _scale = [[1.0, 0.0]], 0.5
    _codec: Any = None
    _given: dict[str, Any] = {"rounds": 1, "theta": "auto"}

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float | Tensor,
        *,
        rounds: int | Literal["auto"] = 1,
        theta: float | Literal["auto"] = "auto",
        **options: Unpack[Options],
    ) -> None:
        self._given = {"rounds": check_rounds(rounds), "theta": theta}
        self._codec = options.get("compression")
        super().__init__(params, network, lr, **options)

    def settings_for(self, graph: Analysis) -> dict[str, Any]:
        mixing = mixing_polynomial(graph, self._given["rounds"], self._codec)
        theta = mixing.theta(self._given["theta"])
        own = {"_recurrence": mixing.recurrence, "_scale": mixing.scale}
        return {"rounds": mixing.rounds, "theta": theta, **own}

    def shared_options(self) -> dict[str, Any]:
        return {key: str(value) for key, value in self._given.items()}

    def make_scratch(self, rows: Rows, wire: Neighbours) -> tuple[Neighbours, PolynomialLink]:
        weights = wire.weights(wire.graph.with_balance().values[wire.incoming])
        return wire, wire.rounds(self._recurrence, weights)

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        survivors.centre(rows.state("correction"), self.scratch[0].numbers.get("step_share"))

    def cancelled_gradient(self, rows: Rows) -> Tensor:
        return rows.over_lr(rows.state("correction"), self.scratch[0].numbers.get("step_share"))

    def update(self, rows: Rows, gradient: Tensor) -> None:
        wire, link = self.scratch
        y, share = rows.state("correction"), wire.numbers.get("step_share")
        e = rows.state("prox_shift") if rows.has_prox else None
        own = per_agent(share)
        mixing = own * (self._scale * link.gains.mixing)
        theta = own * (self._scale * self.theta * link.gains.correction / wire.local_steps)

        def numbers(span: Span) -> dict[str, Any]:
            step = own * float(span.group["lr"])
            return {"descent": -step, "step": step * span.gain, "mixing": mixing, "theta": theta}

        self._driver.begin(gradient, numbers)
        self._driver.exchange(link, nids_before, nids_after, {"y": y, "e": e}, wire.due)
        self._driver.commit(share, e)

    @classmethod
    def step_limit(
        cls, graph: Analysis, rounds: Any = 1, theta: Any = "auto", **options: Any
    ) -> float:
        if graph.symmetric:
            return 2.0
        mixing = mixing_polynomial(graph, rounds, options.get("compression"))
        return mixing.step_limit(mixing.theta(theta))

    @classmethod
    def mode_polynomials(
        cls, graph: Analysis, rounds: Any = 1, theta: Any = "auto", **options: Any
    ) -> Loop:
        if not graph.balanced:
            return super().mode_polynomials(graph)
        mixing = mixing_polynomial(graph, rounds)
        share = mixing.theta(theta)

        def loop(delta: np.ndarray) -> Any:
            d = mixing.decay(delta)
            return (1, (1 + share) * d, share * d), (1 - d, 0)

        return loop
