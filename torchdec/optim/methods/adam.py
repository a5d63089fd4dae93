"""Adam that reaches the joint optimum on unlike data."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Unpack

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
from ..state import Group, PresentAgents, Rows
from ..tuning import Analysis, Traits
from ..tuning.rounds import MixingPolynomial, check_rounds, mixing_polynomial


class _Piece(NamedTuple):
    """Parameters of one group that have taken equally many steps."""

    group: Group
    of: Callable[[Tensor], Tensor]  # from a matrix to their columns
    parts: list[Callable[[Tensor], Tensor]]  # the same for each of them
    steps: int


@dataclass
class _Scratch:
    relay: PolynomialLink
    census: TreeSum
    divisor: Tensor
    spare: Tensor
    agents: int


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
        census = wire.census("squares_tally", "mean_tally")
        return _Scratch(
            wire.rounds(self._recurrence, weights), census, rows.new(), rows.new(), wire.agents
        )

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        survivors.centre(rows.state("correction"))
        rows.state("common_divisor").copy_(survivors.mean(rows.state("common_divisor")))
        squares, means = self.scratch.census.tallies  # the census under way is lost
        squares.zero_()
        means.zero_()

    def cancelled_gradient(self, rows: Rows) -> Tensor:
        return rows.state("correction").clone()

    def update(self, rows: Rows, gradient: Tensor) -> None:
        relay, census, d = self.scratch.relay, self.scratch.census, self.scratch.divisor
        c, common, z = rows.state("correction"), rows.state("common_divisor"), rows.read()
        e = rows.state("prox_shift") if rows.has_prox else None
        for piece in _counted(rows):
            self._step_alone(rows, piece, piece.of(gradient), piece.of(z))
        census.send()
        gain = self._gain(rows)
        pull = relay.pull(z, plus=e)
        z.add_(pull, alpha=self._scale * relay.gains.mixing)
        pull = pull if gain is None else pull.mul_(gain)
        rate = 1.0 if gain is not None else _rate(rows.spans[0].group)
        share = self._scale * self.theta * relay.gains.correction
        c.addcmul_(pull, common, value=share * rate)
        if census.receive(lambda: self._conclude(rows)):
            common.copy_(census.tallies[0])
        if e is not None:
            e.copy_(z)
        rows.commit(None if e is None else d.reciprocal_())
        if e is not None:
            torch.sub(z, e, out=e)

    def _step_alone(self, rows: Rows, piece: _Piece, g: Tensor, z: Tensor) -> None:
        """Advance the moments, and take z from x to the message."""
        group, of, parts, steps = piece
        (beta1, beta2), lr, size = group["betas"], float(group["lr"]), self.scratch.agents
        m, v, c = (of(rows.state(name)) for name in ("exp_avg", "exp_avg_sq", "correction"))
        d, spare = of(self.scratch.divisor), of(self.scratch.spare)
        if not rows.overflowed:
            m.lerp_(g, 1 - beta1)
            # Bounded by |g|, v cannot feed on a c that is far off, as after unequal starts.
            torch.minimum(torch.sub(g, c, out=d).square_(), torch.square(g, out=spare), out=d)
            v.mul_(beta2).add_(d, alpha=(1 - beta2) / size)
        first, second = (1 - beta ** max(steps, 1) for beta in (beta1, beta2))
        if self.scratch.census.starts:
            squares, means = map(of, self.scratch.census.tallies)
            torch.div(v, second * size, out=squares)
            torch.div(m, first * size, out=means)
        torch.sqrt(v, out=d).div_(math.sqrt(second)).add_(group["eps"])
        torch.maximum(d, of(rows.state("common_divisor")), out=d)
        if rows.overflowed:
            d.fill_(math.inf)
            return
        if not is_entrywise(group["prox"]):
            for part in parts:
                own = part(self.scratch.divisor)
                own.copy_(own.amax(1, keepdim=True).expand_as(own))
        if group["weight_decay"]:
            z.mul_(1 - lr * group["weight_decay"])
        z.addcdiv_(torch.add(c, m, alpha=-1 / first, out=spare), d, value=lr)

    def _gain(self, rows: Rows) -> Tensor | None:
        """Each column's 1 / α, or None if there is but one group.

        The agents still disagree by what earlier, larger steps left. Dividing that by a step on its
        way to 0 would blow c up, so α falls here no faster than their disagreement does.
        """
        for span in rows.spans:
            before: Any = span.group.get("recent_lr", span.group.get("initial_lr", 0.0))
            span.group["recent_lr"] = max(float(span.group["lr"]), float(before) * self._fading)
        if len(rows.spans) == 1:
            return None
        for span in rows.spans:
            span.of(self.scratch.spare[:1]).fill_(_rate(span.group))
        return self.scratch.spare[:1]

    def _conclude(self, rows: Rows) -> None:
        """D from the sums. v has the pooled gradient's noise, but just 1/n of its mean's square."""
        (squares, means), signal = self.scratch.census.tallies, rows.state("mean_avg_sq")
        for span in rows.spans:
            group, of = span.group, span.of
            kept = group["betas"][1] ** self.scratch.census.period
            group["census_weight"] = weight = kept * group.get("census_weight", 0.0) + 1 - kept
            of(signal).lerp_(of(means).square_(), (1 - kept) / weight)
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


def _rate(group: Group) -> float:
    return 1 / group["recent_lr"] if group["lr"] else 0.0


def _counted(rows: Rows) -> Iterator[_Piece]:
    """Counts this step for each trained parameter."""
    for span in rows.spans:
        counts = span.group.setdefault("steps_taken", [0] * len(span.group["params"]))
        for index in span.parts:
            counts[index] += not rows.overflowed
        if len(taken := {counts[index] for index in span.parts}) == 1:
            yield _Piece(span.group, span.of, list(span.parts.values()), taken.pop())
        else:  # some were frozen for a while
            yield from (
                _Piece(span.group, of, [of], counts[index]) for index, of in span.parts.items()
            )
