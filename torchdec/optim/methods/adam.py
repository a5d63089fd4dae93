"""Adam that reaches the joint optimum on unlike data."""

import math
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
from ..mixing import Neighbours, TreeSum
from ..mixing.polynomial_link import PolynomialLink
from ..signatures import Options
from ..state import Group, Piece, PresentAgents, Rows, is_trained
from ..tuning import Analysis, Traits
from ..tuning.rounds import MixingPolynomial, check_rounds, mixing_polynomial

_TALLIES = ("squares_tally", "mean_tally")


@dataclass
class _Scratch:
    relay: PolynomialLink
    sums: TreeSum
    divisor: Tensor | None  # d, which only a prox needs whole
    agents: int
    rates: Tensor | None = None  # each column's 1 / α, if the groups differ in it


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
        return _Scratch(wire.rounds(self._recurrence, weights), sums, None, wire.agents)

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        survivors.centre(rows.state("correction"))
        rows.state("common_divisor").copy_(survivors.mean(rows.state("common_divisor")))
        squares, means = self.scratch.sums.tallies  # the sum under way is lost
        squares.zero_()
        means.zero_()

    def cancelled_gradient(self, rows: Rows) -> Tensor:
        return rows.state("correction").clone()

    def update(self, rows: Rows, gradient: Any) -> None:
        scratch, c, common = self.scratch, rows.state("correction"), rows.state("common_divisor")
        relay, sums, e = scratch.relay, scratch.sums, None
        if rows.has_prox:
            e = rows.state("prox_shift")
            scratch.divisor = rows.new() if scratch.divisor is None else scratch.divisor
        z = self._step_alone(rows, gradient)
        sums.send()
        rates, share = self._rates(rows), self._scale * self.theta * relay.gains.correction
        for of, pull in relay.pulls(z, plus=e):
            of(z).add_(pull, alpha=self._scale * relay.gains.mixing)
            rate, pull = (rates, pull) if isinstance(rates, float) else (1, pull.mul_(of(rates)))
            of(c).addcmul_(pull, of(common), value=share * rate)
        if sums.receive(lambda: self._conclude(rows)):
            common.copy_(sums.tallies[0])
        if e is None or scratch.divisor is None:
            rows.commit()
        else:
            e.copy_(z)
            rows.commit(scratch.divisor.reciprocal_())
            torch.sub(z, e, out=e)

    def _step_alone(self, rows: Rows, gradients: list[Tensor]) -> Tensor:
        """Advance the moments, and return the message z."""
        count_step(rows)
        x, z, whole = rows.flat_values(), rows.state("x"), self.scratch.divisor
        coupled = [p for p in rows.pieces if not is_entrywise(p.group["prox"])]
        for piece in rows.pieces:
            d = self._divisor(rows, piece, piece.among(gradients))
            if whole is not None:
                piece.of(whole).copy_(d)
            if not coupled:
                _descend(rows, piece, piece.among(x), d)
        if coupled and whole is not None:
            for slot in {piece.slot for piece in coupled}:
                own = rows.flat(whole)[slot]
                own.copy_(own.amax(1, keepdim=True).expand_as(own))
            for piece in rows.pieces:
                _descend(rows, piece, piece.among(x), piece.of(whole))
        return z

    def _divisor(self, rows: Rows, piece: Piece, g: Tensor) -> Tensor:
        """Advance the moments of a piece, and return its d."""
        (beta1, beta2), size = piece.group["betas"], self.scratch.agents
        m, v, c = (piece.of(rows.state(name)) for name in ("exp_avg", "exp_avg_sq", "correction"))
        d, g = torch.empty_like(m), g.to(m.dtype)
        if not rows.overflowed:
            m.lerp_(g, 1 - beta1)
            # Bounded by |g|, v cannot feed on a c that is far off, as after unequal starts.
            torch.sub(g, c, out=d).abs_().clamp_(max=g.abs())
            v.mul_(beta2).addcmul_(d, d, value=(1 - beta2) / size)  # d² alone might overflow
        first, second = _bias_corrections(piece)
        if self.scratch.sums.starts:
            squares, means = map(piece.of, self.scratch.sums.tallies)
            most = torch.finfo(v.dtype).max / (4 * size**2)  # an infinite D would spoil c
            torch.div(v, second * size, out=squares).clamp_(max=most)
            torch.div(m, first * size, out=means).clamp_(-(most**0.5), most**0.5)
        eps, root = d.new_tensor(piece.group["eps"]), d.new_tensor(second**-0.5)
        torch.addcdiv(eps, root, torch.rsqrt(v, out=d), out=d)  # rsqrt is twice as fast as sqrt
        d.clamp_(min=piece.of(rows.state("common_divisor")))
        return d.fill_(math.inf) if rows.overflowed else d

    def _rates(self, rows: Rows) -> Tensor | float:
        """1 / α, for each column if the groups differ in it.

        The agents still disagree by what earlier, larger steps left. Dividing that by a step on its
        way to 0 would blow c up, so α falls here no faster than their disagreement does.
        """
        for span in rows.spans:
            before: Any = span.group.get("recent_lr", span.group.get("initial_lr", 0.0))
            span.group["recent_lr"] = max(float(span.group["lr"]), float(before) * self._fading)
        rates = [1 / span.group["recent_lr"] if span.group["lr"] else 0.0 for span in rows.spans]
        if len(set(rates)) == 1:
            return rates[0]
        if self.scratch.rates is None:
            self.scratch.rates = rows.like()[:1].clone()
        for span, rate in zip(rows.spans, rates, strict=True):
            span.of(self.scratch.rates).fill_(rate)
        return self.scratch.rates

    def _conclude(self, rows: Rows) -> None:
        """D from the sums. v has the pooled gradient's noise, but just 1/n of its mean's square."""
        (squares, means), signal = self.scratch.sums.tallies, rows.state("mean_avg_sq")
        for span in rows.spans:
            kept = span.group["betas"][1] ** self.scratch.sums.period
            span.group["census_weight"] = kept * span.group.get("census_weight", 0.0) + 1 - kept
        for piece in rows.pieces:
            group, of = piece.group, piece.of
            kept = group["betas"][1] ** self.scratch.sums.period
            of(signal).lerp_(of(means).square_(), (1 - kept) / group["census_weight"])
            of(squares).add_(of(signal), alpha=1 - 1 / self.scratch.agents)
            of(squares).clamp_(min=of(signal)).sqrt_().add_(group["eps"])
        if self.scratch.agents == 1:
            squares.zero_()  # there is nothing to agree on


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


def _bias_corrections(piece: Piece) -> list[float]:
    steps = max(piece.group["steps_taken"][piece.place], 1)
    return [1 - beta**steps for beta in piece.group["betas"]]


def _descend(rows: Rows, piece: Piece, x: Tensor, d: Tensor) -> None:
    """Set a piece of z. After an overflow, d is infinite."""
    z, m, c = (piece.of(rows.state(name)) for name in ("x", "exp_avg", "correction"))
    lr, move = float(piece.group["lr"]), torch.add(c, m, alpha=-1 / _bias_corrections(piece)[0])
    if (decay := piece.group["weight_decay"]) and not rows.overflowed:
        x = torch.mul(x, 1 - lr * decay, out=z)
    torch.addcdiv(x, move, d, value=lr, out=z)
