"""The step and the terms' stiffness, from figures that all ranks have alike."""

import dataclasses
import math

_MARGIN = 0.75
_LEAD = 3.0  # of a stiffness over that ratio; 1 took two thirds more steps on linear programs


@dataclasses.dataclass
class StepSize:
    """The step is `0.75 · limit / max(curvature + Σ stiffness, damping)`.

    Attributes:
        limit: The method's largest stable `lr · L` on this graph.
        curvature: The L of the loss, at the agent where it is largest.
        stiffness: What each term adds to L.
        damping: A floor under their sum, for a prox that does not tolerate a long step.
    """

    limit: float
    curvature: float
    stiffness: list[float]
    damping: float
    next_balance: int = 50  # the step at which the stiffness and the damping are next revised
    low: list[float] = dataclasses.field(default_factory=list)  # estimates far below `curvature`

    @property
    def total(self) -> float:
        return self.total_with(self.curvature)

    def total_with(self, curvature: float) -> float:
        return max(curvature + sum(self.stiffness), self.damping)

    @property
    def lr(self) -> float:
        return _MARGIN * self.limit / self.total

    def is_unstable_at(self, curvature: float) -> bool:
        return not _MARGIN * self.total_with(curvature) <= self.total

    def retreat(self, curvature: float) -> None:
        """After a block that met this curvature, or with infinity after one that overflowed."""
        self.curvature = min(max(curvature, 1.5 * self.curvature), 10 * self.total)
        self.low = []

    def follow(self, estimate: float) -> None:
        """Raise the curvature at once, and lower it after three blocks that allow it."""
        wanted = self.total_with(estimate)
        self.low = [*self.low, estimate] if wanted < self.total / 2 else []
        if wanted > 1.2 * self.total:
            self.curvature = min(estimate, 10 * self.total)
        elif len(self.low) == 3:
            self.curvature, self.low = max(*self.low, self.curvature / 4), []

    def balance(
        self, step: int, moved: float, terms: list[float], prox: float | None, least: float
    ) -> None:
        """Bring each stiffness towards the ratio of its multiplier's movement to that of x.

        This is how Applegate and others set the primal weight in "Practical Large-Scale Linear
        Programming using Primal-Dual Hybrid Gradient". The method's own correction, whose movement
        is `prox`, is the multiplier that goes with the damping. `least` is a curvature that
        the problem's forces suggest, however flat its loss is.
        """
        factors, before = [], list(self.stiffness)
        for k, (own, stiffness) in enumerate(zip(terms, self.stiffness, strict=True)):
            # A term whose multiplier rests costs nothing at a thousandth of the others.
            others = max(self.curvature, self.damping, least, *before[:k], *before[k + 1 :])
            wanted = max(stiffness * _factor(_LEAD * own, stiffness * moved), 1e-3 * others)
            factors.append(wanted / stiffness)
            self.stiffness[k] = stiffness if _is_slight(factors[-1]) else wanted
        if prox is not None:
            total = self.total
            damping = total * _factor(prox, total * moved)
            factors.append(max(self.curvature + sum(self.stiffness), damping) / total)
            self.damping = min(self.damping, total) if _is_slight(factors[-1]) else damping
        is_far_off = any(not 0.11 < factor < 9 for factor in factors)
        self.next_balance = step + 50 if is_far_off else math.ceil(1.5 * step)


def _factor(dual: float, primal: float) -> float:
    if dual == primal:
        return 1.0
    return min(max(math.sqrt(dual / primal), 0.1), 10.0) if primal else 10.0


def _is_slight(factor: float) -> bool:
    return 2 / 3 < factor < 1.5
