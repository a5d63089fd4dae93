"""Adam that reaches the joint optimum on unlike data."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._checks import number_in
from ...errors import InputError
from ...network import Network
from ...prox.base import is_entrywise
from ..base import DecentralizedOptimizer
from ..formulas import by_parameter
from ..mixing import Neighbours, TreeSum
from ..mixing.polynomial_link import PolynomialLink
from ..signatures import Options
from ..state import Group, PresentAgents, Rows, Span, is_trained
from ..tuning import Analysis, Traits
from ..tuning.rounds import MixingPolynomial, check_rounds, mixing_polynomial
from .adam_formulas import adam_after, adam_before, conclude_tallies, next_divisor, start_tallies

_TALLIES = ("squares_tally", "mean_tally")


@dataclass
class _Scratch:
    relay: PolynomialLink
    sums: TreeSum
    agents: int
    over_d: Tensor | None = None  # 1 / d, which only a prox outside the formulas needs whole


class Adam(DecentralizedOptimizer[_Scratch]):
    """Decentralized AdamW on any fixed graph. It is measured to be exact, and not proven so.

    An Adam inside each agent would settle where the agents' normalized gradients cancel. Here a
    correction c, whose rows sum to zero, learns each agent's own gradient at the optimum. With m
    Adam's average of g, v that of `min(|g − c|, |g|)² / n`, and `d = max(√v̂ + ε, D)`:

        z = (1 − α · weight_decay) x + α (c − m̂) / d        p = pull(z + e)
        x⁺ = prox(z + p,  α / d)        c⁺ = c + θ p D / α        e⁺ = x⁺ − z − p

    D estimates the divisor of Adam on the pooled data, and is the same at all agents. It is summed
    and handed out along the graph's arcs, one hop a step, and never compressed. That adds at most
    12% to the bytes of full messages, but nearly doubles those of 4-bit ones. c rests until the
    first D arrives. The graph's weights are balanced if they are not. With one agent, this is
    `torch.optim.AdamW`.

    A prox that couples entries, such as a ball, has no simple form in the metric of d. Under one,
    all entries of a parameter take the largest d.

    Args:
        betas, eps: As in `torch.optim.AdamW`, and for each group.
        weight_decay: Decoupled, as there, but 0 by default.
        rounds: The rounds of messages per gradient, as in `NIDS`. Then `p = (P − I)(z + e)`.

    >>> import torchdec as td
    >>> network = td.Network(td.topology.ring(3, directed=True))
    >>> x, targets = network.parameter(torch.zeros(3)), torch.tensor([1.0, 2.0, 4.0])
    >>> optimizer = Adam([x], network, lr=0.05)
    >>> for _ in range(1000):
    ...     x.grad = (x.detach() - targets) * torch.tensor([1.0, 1.0, 8.0])
    ...     optimizer.step()
    >>> x.detach().round(decimals=3)
    tensor([3.5000, 3.5000, 3.5000])
    """

    traits = Traits(weights="any", compression=True, adaptive=True, elastic=True)
    scaled_with_lr = ("prox_shift",)
    by_pieces = True
    theta: float
    rounds, _scale = 1, 1.0
    _codec: Any = None
    _given_rounds: int | str = 1
    _recurrence = [[1.0, 0.0]]
    _mixing: float  # the share of the weights that is used
    _fading: float  # per step, of the lr that c's update is divided by

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float = 1e-3,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        rounds: int | Literal["auto"] = 1,
        **options: Unpack[Options],
    ) -> None:
        self._given_rounds = check_rounds(rounds)
        self._codec = options.get("compression")
        self._own_defaults = {"betas": betas, "eps": eps}
        super().__init__(params, network, lr, **options)

    def group_defaults(self) -> dict[str, Any]:
        return self._own_defaults

    def shared_options(self) -> dict[str, Any]:
        return {"rounds": self._given_rounds}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        check_betas_and_eps(self.defaults | param_group)
        super().add_param_group(param_group)

    def settings_for(self, graph: Analysis) -> dict[str, Any]:
        mixing = mixing_polynomial(graph, self._given_rounds, self._codec)
        graph, share, highest = mixing.graph, 1.0, 2.0
        if mixing.rounds == 1:
            share = min(1, 4 / 3 / max(1 - graph.smallest, 1)) if graph.symmetric else 1.0
            mixing, highest = MixingPolynomial(graph, [[1, 0]]), 1.0
        limit = mixing.limit(lambda theta, d: (share * (1 + theta) * d, share * theta * d), highest)
        gap = mixing.decay(graph.decays).real.min(initial=1)
        return {
            "theta": graph.setting("theta", "auto", limit, 1),
            "rounds": mixing.rounds,
            "_recurrence": mixing.recurrence,
            "_scale": mixing.scale,
            "_mixing": share,
            "_fading": 1 - min(0.05, gap / 4),
        }

    def make_scratch(self, rows: Rows, wire: Neighbours) -> _Scratch:
        graph = wire.graph.with_balance()
        weights = wire.weights(self._mixing * graph.values[wire.incoming])
        for parameter, state in self.state.items():
            for name in () if is_trained(parameter) else state.keys() & _TALLIES:
                state[name].zero_()  # unfrozen within a later sum, they would give unlike D
        sums = wire.tree_sum(*_TALLIES)
        return _Scratch(wire.rounds(self._recurrence, weights), sums, wire.agents)

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        survivors.centre(rows.state("correction"))
        rows.state("common_divisor").copy_(survivors.mean(rows.state("common_divisor")))
        squares, means = self.scratch.sums.tallies  # the sum under way is lost
        squares.zero_()
        means.zero_()

    def cancelled_gradient(self, rows: Rows) -> Tensor:
        return rows.state("correction").clone()

    def update(self, rows: Rows, gradient: Any) -> None:
        driver, sums, common = self._driver, self.scratch.sums, rows.state("common_divisor")
        m, v, c = map(rows.state, ("exp_avg", "exp_avg_sq", "correction"))
        e = rows.state("prox_shift") if rows.has_prox else None
        count_step(rows)
        driver.begin(gradient, functools.partial(self._numbers, rows))
        floor = over_d = None
        if driver.defers_prox:
            over_d = self.scratch.over_d = (
                rows.new() if self.scratch.over_d is None else self.scratch.over_d
            )
        if not all(is_entrywise(span.group["prox"]) for span in rows.spans):
            driver.run(next_divisor, {"v": v, "c": c, "common": common, "d": over_d})
            floor = _levelled(rows, over_d)

        def send_sums() -> None:
            if sums.starts:
                squares, means = sums.tallies
                driver.run(
                    start_tallies,
                    {"m": m, "v": v, "squares": squares, "means": means},
                    is_rare=True,
                )
            sums.send()

        state = {"m": m, "v": v, "c": c, "e": e, "common": common, "floor": floor, "over_d": over_d}
        driver.exchange(self.scratch.relay, adam_before, adam_after, state, meanwhile=send_sums)
        if sums.receive(lambda: self._conclude(rows)):
            common.copy_(sums.tallies[0])
        driver.commit(over_d, e)

    def _numbers(self, rows: Rows, span: Span) -> dict[str, Any]:
        """After an overflow, the moments rest and the agent only exchanges."""
        group, size, gains = span.group, self.scratch.agents, self.scratch.relay.gains
        (beta1, beta2), lr, taken = group["betas"], float(group["lr"]), float(not rows.overflowed)
        # The agents still disagree by what earlier, larger steps left. Dividing that by a step on
        # its way to 0 would blow c up, so α falls there no faster than their disagreement does.
        before: Any = group.get("recent_lr", group.get("initial_lr", 0.0))
        group["recent_lr"] = max(lr, float(before) * self._fading)
        most = torch.finfo(rows.dtype).max / (4 * size**2)
        kept = beta2**self.scratch.sums.period
        weight = kept * group.get("census_weight", 0.0) + 1 - kept
        return {
            "mean_weight": taken * (1 - beta1),
            "beta2": beta2 if taken else 1.0,
            "square_weight": taken * (1 - beta2) / size,
            "minus_debias": by_steps(group, lambda steps: -1 / (1 - beta1**steps)),
            "root_debias": by_steps(group, lambda steps: (1 - beta2**steps) ** -0.5),
            "eps": group["eps"],
            "kept": 1 - taken * lr * group["weight_decay"] if group["weight_decay"] else None,
            "rate": taken * lr,
            "is_taken": taken,
            "mixing": self._scale * gains.mixing,
            "theta": self._scale * self.theta * gains.correction / group["recent_lr"]
            if lr
            else 0.0,
            "square_share": by_steps(group, lambda steps: 1 / (size * (1 - beta2**steps))),
            "mean_share": by_steps(group, lambda steps: 1 / (size * (1 - beta1**steps))),
            "most_square": most,
            "most_mean": most**0.5,
            "signal_weight": (1 - kept) / weight,
            "missing_share": 1 - 1 / size,
        }

    def _conclude(self, rows: Rows) -> None:
        (squares, means), signal = self.scratch.sums.tallies, rows.state("mean_avg_sq")
        self._driver.run(
            conclude_tallies, {"squares": squares, "means": means, "signal": signal}, is_rare=True
        )
        for span in rows.spans:
            kept = span.group["betas"][1] ** self.scratch.sums.period
            span.group["census_weight"] = kept * span.group.get("census_weight", 0.0) + 1 - kept
        if self.scratch.agents == 1:
            squares.zero_()  # there is nothing to agree on


def _levelled(rows: Rows, d: Any) -> Tensor:
    """Give all entries of a parameter its largest d, if its prox couples them."""
    flat = rows.flat(d)
    for group, slot, _ in rows.each():
        if not is_entrywise(group["prox"]):
            flat[slot].copy_(flat[slot].amax(1, keepdim=True).expand_as(flat[slot]))
    return d


def check_betas_and_eps(group: Group) -> None:
    if not isinstance(group["betas"], tuple | list) or len(group["betas"]) != 2:
        raise InputError(f"betas must be a pair such as (0.9, 0.999), not {group['betas']!r}.")
    for beta in group["betas"]:
        number_in("Each of betas", beta, 0, 1)
    number_in("eps", group["eps"], 0, math.inf, "()")


def count_step(rows: Rows) -> None:
    """For each trained parameter, since some may have been frozen for a while."""
    for span in rows.spans:
        counts = span.group.setdefault("steps_taken", [0] * len(span.group["params"]))
        for place in span.parts:
            counts[place] += not rows.overflowed


def by_steps(group: Group, number: Callable[[int], float]) -> Any:
    """A number that follows from each parameter's count of steps."""
    return by_parameter(group["steps_taken"], lambda steps: number(max(steps, 1)))
