"""A penalty or constraint on a function of the parameters, and the multiplier that enforces it."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..prox.base import Constrained, is_entrywise
from .variables import Variables, change_ratio, lengths, normalized, per_agent

_SCALE_PROBES = 16
_NOISE = 4.0  # the factor by which that many probes may misjudge an entry's squared slope
_UNEVEN = 64.0  # if no entry's is further than this from the median, all share one weight


class Term:
    """The penalty or constraint of a prox, applied to a function of the parameters.

    Total variation, a polytope and a hinge have no simple prox of their own, but each is a simple
    one applied to a linear function. A term's data and its multiplier never leave their agent.

    Args:
        prox: An operator of `torchdec.prox`, or any callable `(v, step)`.
        function: It takes no argument, and computes from the parameters a tensor with a row for
            each local agent. Row i may depend on agent i's parameters alone.
    """

    def __init__(
        self, prox: Callable[[Tensor, Any], Tensor], function: Callable[[], Tensor]
    ) -> None:
        if not callable(prox) or isinstance(prox, type):
            raise InputError(
                f"A Term's first argument is a prox such as td.prox.L1(0.1), but got {prox!r}."
            )
        if not callable(function):
            raise InputError(
                f"A Term's second argument is a function, but got a {type(function).__name__}. It "
                "is called anew in each step, so write `lambda: ...` around the expression."
            )
        self.prox, self.function = prox, function

    def __repr__(self) -> str:
        return f"Term({self.prox!r})"


def may_constrain(prox: Any) -> bool:
    """Whether a prox may hold a constraint, whose multiplier has no bound."""
    return getattr(prox, "is_constraint", True) or isinstance(prox, Constrained)


def penalty_of(prox: Any, x: Tensor) -> Tensor | float:
    """Each agent's penalty, or 0 for a constraint or a plain function."""
    prox = getattr(prox, "penalty", prox)
    is_penalty = hasattr(prox, "value") and not getattr(prox, "is_constraint", False)
    return prox.value(x) if is_penalty else 0.0


class Multiplier:
    """The multiplier t of a term `h(c(x))`. With `u = c(x)`, each step takes

        v = u + t / ρ        t⁺ = ρ (v − prox_h(v, 1/ρ))        g ← g + c′(x)ᵀ t⁺

    as in Dhingra, Khong and Jovanović, "The Proximal Augmented Lagrangian Method for Nonsmooth
    Composite Optimization". Each agent scales its own ρ, entry by entry where the prox allows it,
    so that `‖√ρ c′‖²` is the `stiffness` that all agents share.

    Attributes:
        t: The multiplier.
        gain: Each local agent's `‖√w c′‖²`, where w are the weights of the entries.
        pull: `c′(x)ᵀ t` in a block's last step.
        violation: Each local agent's `‖u − prox_h(v)‖` in a block's last step, as a distance in x.
    """

    def __init__(self, term: Term, variables: Variables, reach: float) -> None:
        """`reach` is the length of the moves by which derivatives are estimated."""
        self.term, self._variables = term, variables
        x, u = variables.read(), self.evaluate()
        self.t = torch.zeros_like(u)
        self._weights = self._entry_weights(x, u.detach(), reach)
        self.direction = next(variables.directions()).clone()
        self.gain = x.new_ones(len(x))
        for _ in range(5):
            found = self._power_step(x, reach)
        self.gain = found.where(found > 0, 1)
        self.begin_block(1.0)

    def evaluate(self) -> Tensor:
        with torch.enable_grad():
            return self.term.function()

    def begin_block(self, stiffness: float) -> None:
        self.rho = stiffness * self.unit_rho
        self._seen = torch.zeros_like(self.gain)
        self._last: tuple[Tensor, Tensor] | None = None

    @property
    def unit_rho(self) -> Tensor:
        """ρ for a stiffness of 1."""
        return self._weights / per_agent(self.gain, self.t)

    def update(self, x: Tensor, is_last: bool) -> Tensor:
        """Take the multiplier's step, and return what it adds to the gradient."""
        output = self.evaluate()
        u, old = output.detach(), self.t
        v = torch.addcdiv(u, old, self.rho)
        self.t = v.sub_(self.term.prox(v.clone(), 1 / self.rho)).mul_(self.rho)
        scaled = self._weights.sqrt() * u
        if self._last is not None:
            size = lengths(scaled) + self.gain.sqrt() * lengths(x)
            rounding = 100 * torch.finfo(x.dtype).eps * size
            slope = change_ratio(self._last[1].sub_(scaled), x - self._last[0], rounding)
            self._seen = torch.fmax(self._seen, slope.square())
        self._last = None if is_last else (x, scaled)
        pull = self._variables.pull_back(output, self.t)
        if is_last:
            self.pull = pull
            self.violation = lengths((self.t - old).mul_(self.unit_rho.sqrt() / self.rho))
        return pull

    def probe(self, x: Tensor, reach: float) -> None:
        """Improve the estimate of the gain, at the point of the last `update`."""
        self._seen = torch.fmax(self._seen, self._power_step(x, reach))

    def end_block(self) -> Tensor:
        """Follow the gain that the block has seen, and return by what factor each has changed."""
        del self.pull
        seen, old = self._seen.nan_to_num(0, 0), self.gain
        is_off = (seen > 1.2 * old) | ((seen < old / 2) & (seen > 0))
        self.gain = torch.where(is_off, seen.clamp(old / 4, 1e4 * old), old)
        return self.gain / old

    def _power_step(self, x: Tensor, reach: float) -> Tensor:
        change = self._change(x, self.term.function(), reach * self.direction)
        image = self._variables.pull_back(self.evaluate(), change.mul_(self._weights / reach))
        self.direction = normalized(image, self.direction)
        return lengths(image).nan_to_num(0, 0)

    def _change(self, x: Tensor, u: Tensor, move: Tensor) -> Tensor:
        before = u.clone()  # it may be a view of the parameters
        self._variables.write(x + move)
        change = self.term.function() - before
        self._variables.write(x)
        return change

    def _entry_weights(self, x: Tensor, u: Tensor, reach: float) -> Tensor:
        """Weights that even out entries of unlike units, such as the rows of a polytope."""
        ones = per_agent(x.new_ones(len(x)), u)
        if not is_entrywise(self.term.prox):
            return ones
        moves = itertools.islice(self._variables.directions(), _SCALE_PROBES)
        squares: Any = sum((self._change(x, u, reach * move) / reach).square() for move in moves)
        logs = squares.log().nan_to_num(math.nan, math.nan, math.nan)
        logs = logs - per_agent(logs.reshape(len(u), -1).nanmedian(1).values, u)
        is_uneven = logs.nan_to_num_(0).reshape(len(u), -1).abs().amax(1) > math.log(_UNEVEN)
        if not is_uneven.any():
            return ones
        excess = torch.nn.functional.softshrink(logs, math.log(_NOISE))
        return excess.mul_(per_agent(is_uneven, u)).neg_().exp_()
