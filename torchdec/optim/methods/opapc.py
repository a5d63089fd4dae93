"""OPAPC: acceleration in both the gradients and the rounds of messages."""

import math
from typing import Any, Unpack

import numpy as np
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._checks import number_in, whole_number
from ...errors import InputError
from ...network import Network
from ..base import DecentralizedOptimizer
from ..signatures import Options
from ..state import Group, Rows, shared_groups
from ..tuning import Analysis, Traits


class OPAPC(DecentralizedOptimizer):
    """The accelerated method for smooth, strongly convex losses on an undirected graph.

    P is the Chebyshev polynomial in I − W that vanishes where all agents agree. χ(P) is the ratio
    of the bounds on its other eigenvalues. The parameters are x_g, where the gradient is taken.

        τ = min(1, ½ √(χ(P) μ / L))        η = 1 / (4 τ L)        θ = 1 / (η λmax(P))
        G = g − μ x_g                      h = (x − η (G + y)) / (1 + η μ)
        y⁺ = y + θ P h                     x⁺ = (x − η (G + y⁺)) / (1 + η μ)
        x_f⁺ = x_g + 2τ / (2 − τ) · (x⁺ − x)        x_g⁺ = τ x⁺ + (1 − τ) x_f⁺

    Kovalev, Salim and Richtárik, "Optimal and Practical Algorithms for Smooth and Strongly Convex
    Decentralized Optimization". It is made for full gradients, and magnifies the noise of batches.

    Args:
        lr: 1 / L, where L counts the weight decay too.
        strong_convexity: μ. It is `weight_decay` unless given.
        rounds: The degree of P, and so the rounds of messages in a step. By default it is
            √χ(I − W), rounded up.

    >>> import torch, torchdec as td
    >>> network = td.Network(td.topology.line(3))
    >>> x, targets = network.parameter(torch.zeros(3)), torch.tensor([1.0, 2.0, 9.0])
    >>> optimizer = OPAPC([x], network, lr=1 / 2, weight_decay=1.0)
    >>> for _ in range(200):
    ...     x.grad = x.detach() - targets
    ...     optimizer.step()
    >>> x.detach().round(decimals=4)
    tensor([2., 2., 2.])
    """

    traits = Traits(weights="relaxed", prox="none", accelerated=True)
    rounds: int
    _middle: float  # of the nonzero eigenvalues of I − W
    _spread: float  # half of their range, over their middle
    _ripple: float  # of the eigenvalues of P, around 1

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float,
        *,
        strong_convexity: float | None = None,
        rounds: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        if strong_convexity is not None:
            strong_convexity = number_in("strong_convexity", strong_convexity, 0, math.inf, "()")
        self._strong_convexity = strong_convexity
        self._given_rounds = None if rounds is None else whole_number("rounds", rounds)
        super().__init__(params, network, lr, **options)

    def settings_for(self, graph: Analysis) -> dict[str, Any]:
        decays = graph.decays.real if graph.size > 1 else np.ones(1)
        low, high = float(decays.min()), float(decays.max())
        rounds = self._given_rounds or math.ceil(round(math.sqrt(high / low), 9))
        root = (math.sqrt(high) - math.sqrt(low)) / (math.sqrt(high) + math.sqrt(low))
        return {
            "rounds": rounds,
            "_middle": (high + low) / 2,
            "_spread": (high - low) / (high + low),
            "_ripple": 2 * root**rounds / (1 + root ** (2 * rounds)),
        }

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        group = self.defaults | param_group
        if not (self._strong_convexity or group["weight_decay"]):
            raise InputError(
                "OPAPC needs the strong convexity μ of the loss, but weight_decay is 0. Give "
                "weight_decay or strong_convexity, or use NIDS."
            )
        super().add_param_group(param_group)

    def shared_options(self) -> dict[str, Any]:
        mu = [
            self._strong_convexity or float(g["weight_decay"])
            for g in shared_groups(self.param_groups)
        ]
        return {"strong_convexity": mu, "rounds": self._given_rounds}

    def cancelled_gradient(self, rows: Rows) -> Tensor:
        return -rows.state("dual")

    def update(self, rows: Rows, gradient: Tensor) -> None:
        # x is kept as its lead over the parameters, which starts at 0 and survives edits to them.
        point, lead, y = rows.read(), rows.state("lead"), rows.state("dual")
        moving = [(s.of, *self._constants(s.group)) for s in rows.spans if s.group["lr"]]
        move = rows.new()  # h − x
        for of, mu, _, eta in moving:
            of(move).add_(of(gradient)).add_(of(y)).add_(of(lead), alpha=mu)
            of(move).mul_(-eta / (1 + eta * mu))
        apart = self._polynomial(point + lead + move).div_(1 + self._ripple)
        for of, mu, tau, eta in moving:
            of(y).add_(of(apart), alpha=1 / eta)
            of(move).sub_(of(apart), alpha=1 / (1 + eta * mu))
            shift = tau * of(lead) + (tau + (1 - tau) * 2 * tau / (2 - tau)) * of(move)
            of(point).add_(shift)
            of(lead).add_(of(move)).sub_(shift)
        rows.commit()

    def _constants(self, group: Group) -> tuple[float, float, float]:
        """μ, τ and η."""
        mu, lr = self._strong_convexity or group["weight_decay"], float(group["lr"])
        tau = min(1, math.sqrt((1 + self._ripple) / (1 - self._ripple) * mu * lr) / 2)
        return mu, tau, lr / (4 * tau)

    def _polynomial(self, h: Tensor) -> Tensor:
        """P h, as a sum of pulls, so that rounding leaves the sum of y at zero."""
        older, result, weight = 0 * h, self.pull(h).div_(-self._middle), 2.0
        for _ in range(self.rounds - 1):
            weight = 1 / (1 - weight * self._spread**2 / 4)
            newer = self.pull(h - result).div_(-self._middle).add_(result)
            older, result = result, older.lerp_(newer, weight)
        return result

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        return 1.0
