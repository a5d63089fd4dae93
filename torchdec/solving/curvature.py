"""How sharply each agent's loss bends, from differences of its gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from .term import Multiplier
from .variables import Variables, change_ratio, lengths, normalized, per_agent


class Curvature:
    """Two estimates for each local agent: a power iteration, and what the steps themselves meet.

    Attributes:
        probed: The power iteration's last estimate.
        secant: The block's largest `‖Δg‖ / ‖Δx‖`.
        bend: The block's sum of `⟨Δg, Δx⟩`, which is not negative if the loss is convex.
    """

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self.direction = next(variables.directions()).clone()
        self.probed = self.direction.new_zeros(len(self.direction))
        self._last: tuple[Tensor, Tensor] | None = None
        self._seeks_kink = False
        self._eps = torch.finfo(self.direction.dtype).eps

    def begin_block(self, level: float, seeks_kink: bool) -> None:
        """`level` is the curvature that the step allows for."""
        self.secant, self.bend = torch.zeros_like(self.probed), torch.zeros_like(self.probed)
        self._level, self._seeks_kink = level, seeks_kink
        self._last = None
        self._steepest: list[Tensor] = []  # both ends of that step, and the gradients there

    def see(self, x: Tensor, gradient: Tensor) -> None:
        if self._last is not None:
            move, change = x - self._last[0], gradient - self._last[1]
            rounding = 100 * self._eps * (lengths(gradient) + self._level * lengths(x))
            ratio = change_ratio(change, move, rounding)
            self.bend += torch.linalg.vecdot(change, move) + rounding * lengths(move)
            self._keep_if_steepest([*self._last, x, gradient], ratio)
            self.secant = torch.fmax(self.secant, ratio)
        self._last = x, gradient

    def probe(self, x: Tensor, gradient: Tensor, reach: float, terms: list[Multiplier]) -> None:
        """One step of the power iteration. A term whose function is not linear bends too."""
        variables, self._last = self._variables, None
        variables.write(near := x + reach * self.direction)
        change = (there := variables.gradient()[1]) - gradient
        self._keep_if_steepest([x, gradient, near, there], lengths(change) / reach)
        for term in terms:
            change += variables.pull_back(term.evaluate(), term.t) - term.pull
        variables.write(x)
        self.probed = (lengths(change) / reach).nan_to_num(0, 0)
        self.direction = normalized(change, self.direction)

    def _keep_if_steepest(self, ends: list[Tensor], ratio: Tensor) -> None:
        if self._seeks_kink:
            pairs = zip(ends, self._steepest or ends, strict=True)
            self._steepest = [new.where((ratio > self.secant)[:, None], old) for new, old in pairs]

    def find_kink(self) -> bool:
        """Whether a gradient jumps within the steepest step of a block that sought a kink."""

        def gradient_at(x: Tensor) -> Tensor:
            self._variables.write(x)
            return self._variables.gradient()[1]

        x, gradient = self._steepest[:2]
        rounding = 1e3 * self._eps * (lengths(gradient) + self._level * lengths(x))
        is_steep = self.secant.fmax(self.probed) > self._level
        return bool((is_steep & has_jump(gradient_at, self._steepest, rounding)).any())


def has_jump(
    gradient_at: Callable[[Tensor], Tensor], ends: list[Tensor], rounding: Tensor
) -> Tensor:
    """For each agent, whether its gradient jumps between two points.

    `ends` holds each point and the gradient there. The way is halved again and again, towards the
    larger change. A smooth gradient's change then fades, and a jump stays.
    """
    low, at_low, high, at_high = ends
    whole = lengths(at_high - at_low)
    for _ in range(24):
        at_middle = gradient_at(middle := (low + high) / 2)
        is_first = per_agent(lengths(at_middle - at_low) > lengths(at_high - at_middle), low)
        low, at_low = low.where(is_first, middle), at_low.where(is_first, at_middle)
        high, at_high = middle.where(is_first, high), at_middle.where(is_first, at_high)
    return lengths(at_high - at_low) > torch.maximum(1e-3 * whole, rounding)
