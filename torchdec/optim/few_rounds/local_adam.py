"""Adam with one round for many steps, which stays right on unlike shards."""

import dataclasses
import functools
import math
from typing import Any, Literal, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._checks import number_in
from ...network import Network
from ...network.multi_rank_agents import sum_over_shards
from ..formulas import Numbers, Results, by_parameter, plus, plus_product, plus_ratio
from ..methods.adam import by_steps, check_betas_and_eps, count_step
from ..signatures import CommonOptions
from ..state import Piece, PresentAgents, Rows, Span
from .outer_loop import OuterLoop, RoundRule

_MOST_THETA, _THETA_PER_STEP = 0.3, 0.03
_WHOLE, _SPARSE = RoundRule(1, 0.6), RoundRule(1, 0.3, 0.98)
_FLOOR = 0.3  # of D; the correction then overshoots on no entry, as θ is at most that
_UNSENT_SHARE = 0.3  # of the gain on sent progress


def local_adam_step(
    x: Tensor, g: Tensor, m: Tensor, v: Tensor, c: Tensor, unsent: Tensor | None, n: Numbers
) -> Results:
    """`x⁺ = (1 − α · weight_decay) x − α m̂ / max(√v̂, 0.3 D)`, with m and v of `g − c`.

    The corrections of m's and v's bias are within the numbers.
    """
    g = plus(g - c, n.unsent_gain, unsent)
    g = g if n.share is None else g * n.share
    m, v = m.lerp(g, n.mean_weight), plus_product(v * n.beta2, n.square_weight, g, g)
    divisor = (v.sqrt() if n.eps is None else v.sqrt() + n.eps).clamp_min(n.floor)
    x = plus_ratio(x if n.kept is None else x * n.kept, n.descent, m, divisor)
    return {"x": x, "m": m, "v": v}


class LocalAdam(OuterLoop):
    """AdamW that sends one message for every `local_steps` steps, on any connected graph.

    Left alone, each agent would drift towards the optimum of its own shard. Here a correction c,
    whose rows sum to zero, learns each agent's own gradient at the joint optimum. With m and v
    Adam's averages of `g − c` and of its square, a step is

        x ← (1 − α · weight_decay) x − α m̂ / max(√v̂, 0.3 D)

    In a round, each agent sends its progress q since the anchor that all started from. With q̄
    the exact mean of those:

        c ← c + θ D (q̄ − q) / Σ α        u ← β u + q̄        anchor ← anchor + q̄ + β u

    D is the root of the agents' mean v̂ over a whole parameter, and Σ α is over the round. What
    `compression` leaves out of q is added to the next round's. A sparse codec leaves out most, and
    c would learn of it too late. So while progress e waits, the steps use `c − 0.3 θ D e / Σ α`.

    The method is measured to reach the optimum as α falls, and not proven to. With one agent and
    no compression, it is `torch.optim.AdamW`.

    Call `finish_round()` after the last step, unless that ended a round.

    Args:
        local_steps: The steps of a round. "auto" times the first rounds between real processes,
            and takes the fewest steps for which a round costs a tenth of the time.
        betas, eps: As in `torch.optim.AdamW`, and for each group.
        weight_decay: Decoupled, as there, but 0 by default.
        theta: θ. "auto" is 0.03 for each step of a round, and at most 0.3.
        round_momentum: β. By default 0.6, or 0.3 with a sparse codec.

    >>> import torchdec as td
    >>> network = td.Network(td.topology.ring(3, directed=True))
    >>> x, targets = network.parameter(torch.zeros(3)), torch.tensor([1.0, 2.0, 4.0])
    >>> optimizer = LocalAdam([x], network, lr=0.02, local_steps=10)
    >>> schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1000)
    >>> for _ in range(1000):
    ...     x.grad = (x.detach() - targets) * torch.tensor([1.0, 1.0, 8.0])
    ...     optimizer.step()
    ...     schedule.step()
    >>> x.detach().round(decimals=2)
    tensor([3.5000, 3.5000, 3.5000])
    """

    traits = dataclasses.replace(OuterLoop.traits, adaptive=True)
    usual_local_steps = 20

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float = 1e-3,
        local_steps: int | Literal["auto"] = 20,
        *,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        theta: float | Literal["auto"] = "auto",
        round_momentum: float | None = None,
        **options: Unpack[CommonOptions],
    ) -> None:
        self._own_defaults = {"betas": betas, "eps": eps}
        self._theta = theta if theta == "auto" else number_in("theta", theta, 0, 1, "[]")
        self._is_sparse = getattr(options.get("compression"), "is_sparse", False)
        rule = _SPARSE if self._is_sparse else _WHOLE
        if round_momentum is not None or getattr(network, "size", 1) == 1:
            rule = rule._replace(momentum=0.0 if round_momentum is None else round_momentum)
        super().__init__(params, network, lr, local_steps, rule, **options)

    def group_defaults(self) -> dict[str, Any]:
        return self._own_defaults

    def shared_options(self) -> dict[str, Any]:
        return super().shared_options() | {"theta": self._theta}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        check_betas_and_eps(self.defaults | param_group)
        super().add_param_group(param_group)

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        super().repair(rows, survivors)
        survivors.centre(rows.state("correction"))

    def _local_step(self, rows: Rows) -> None:
        if rows.overflowed:
            return
        count_step(rows)
        if rows.resting is not None and rows.resting.all():
            return
        gradients = rows.flat_gradients(getattr(self, "grad_scale", None))
        m, v, c = map(rows.state, ("exp_avg", "exp_avg_sq", "correction"))
        unsent = rows.state("unsent") if self._is_sparse else None
        shares = self._clipped_shares(rows, gradients)
        numbers = functools.partial(_step_numbers, shares, self.fused)
        self._driver.begin(gradients, numbers)
        state = {"m": m, "v": v, "c": c, "unsent": unsent}
        self._driver.run(local_adam_step, state, skipped=rows.resting)
        self._driver.commit()

    def _clipped_shares(self, rows: Rows, gradients: list[Tensor]) -> Tensor | None:
        """For each agent, the factor that cuts `g − c` to the length `max_grad_norm`."""
        if not self.max_grad_norm:
            return None
        parts = [_corrected(rows, piece, gradients).norm(dim=1) for piece in rows.passes]
        squares = sum_over_shards(torch.stack(parts).square_().sum(0), rows.parameters[0])
        return (self.max_grad_norm / (squares.sqrt_()[:, None] + 1e-6)).clamp_(max=1)

    def _numbers(self, rows: Rows) -> Tensor:
        """Each parameter's mean v̂. It also settles what this round's correction is divided by."""
        means = [
            own.reshape(rows.count, -1).mean(1) for own in rows.split(rows.state("exp_avg_sq"))
        ]
        for span in rows.spans:
            group, own = span.group, span.group["round"]
            # Unsent progress is that of earlier, larger steps, and a schedule may end at 0.
            faded = own.get("recent_lr_sum", 0.0) * (0.95 if self._is_sparse else 0.5)
            own["recent_lr_sum"] = max(own["lr_sum"], faded)
            for slot, place in zip(span.slots, span.parts, strict=True):
                steps = max(group.get("steps_taken", {place: 1})[place], 1)
                means[slot] /= 1 - group["betas"][1] ** steps
        return torch.stack(means, 1).float().nan_to_num_(0)

    def _learn(self, rows: Rows, piece: Piece, sent: Tensor, mean: Tensor) -> None:
        own, exact = piece.group["round"], self.scratch
        divisors = own.setdefault("divisors", [0.0] * len(piece.group["params"]))
        if exact.agents == 1 or not own["lr_sum"]:
            return
        divisors[piece.place] = math.sqrt(exact.heard[:, piece.slot].double().mean())
        theta = self._theta
        if isinstance(theta, str):
            theta = min(_THETA_PER_STEP * self._round["length"], _MOST_THETA)
        apart = mean - sent
        apart = apart if exact.alive is None else apart.mul_(exact.alive)
        gain = theta * divisors[piece.place] / own["recent_lr_sum"]
        piece.of(rows.state("correction")).add_(apart, alpha=gain)
        if self._is_sparse:
            own.setdefault("gains", [0.0] * len(divisors))[piece.place] = gain


def _corrected(rows: Rows, piece: Piece, gradients: list[Tensor]) -> Tensor:
    """`g − c` on a piece, as a new tensor."""
    left = piece.among(gradients) - piece.of(rows.state("correction"))
    if gains := piece.group.get("round", {}).get("gains"):
        left.add_(piece.of(rows.state("unsent")), alpha=_UNSENT_SHARE * gains[piece.place])
    return left


def _step_numbers(shares: Tensor | None, is_fused: bool, span: Span) -> dict[str, Any]:
    group, of_round = span.group, span.group.get("round", {})
    (beta1, beta2), lr, eps = group["betas"], float(group["lr"]), group["eps"]
    shared, gains = of_round.get("divisors"), of_round.get("gains")  # none before the first round
    steps = group["steps_taken"]
    both = list(zip(steps, shared or [0.0] * len(steps), strict=True))
    needs_eps = is_fused or not (shared and all(shared))  # one kernel serves all rounds

    def root(count: int) -> float:
        return math.sqrt(1 - beta2 ** (count or 1))

    return {
        "unsent_gain": by_parameter(gains, lambda gain: _UNSENT_SHARE * gain),
        "share": shares,
        "mean_weight": 1 - beta1,
        "beta2": beta2,
        "square_weight": 1 - beta2,
        "eps": by_parameter(both, lambda own: 0.0 if own[1] else root(own[0]) * eps)
        if needs_eps
        else None,
        "floor": by_parameter(both, lambda own: root(own[0]) * max(_FLOOR * own[1], eps)),
        "kept": 1 - lr * group["weight_decay"] if group["weight_decay"] else None,
        "descent": by_steps(group, lambda count: -lr * root(count) / (1 - beta1**count)),
    }
