"""When solving ends, and what is said of the result."""

import dataclasses
import math
from typing import NamedTuple

FIGURES = ("stationarity", "disagreement", "violation")

CONVERGED = "Converged."
NOT_FINITE = (
    "The objective, a term or a gradient is not finite {where}. Start where all are defined, and "
    "keep x there with a prox, such as td.prox.Box(lower=1e-9) for a logarithm or a root."
)
NOT_SMOOTH = (
    "The objective does not seem to be smooth: its gradient jumps, as that of abs, max, relu or a "
    "norm does. Move that part into a td.Term, with a prox such as Hinge, L1 or Distance."
)
INFEASIBLE = (
    "The constraints seem to contradict each other: x stays {gap:.3g} away from meeting them all, "
    "however hard they are enforced. Relax one, or turn it into a penalty with td.prox.Hinge."
)
UNBOUNDED = (
    "The problem seems to be unbounded: x has grown to the length {size:.3g}, and the objective "
    "still falls. Check its sign, or add a constraint or a ridge."
)
OUT_OF_REACH = (
    "The tolerance {tolerance:g} is out of reach in {dtype}: rounding keeps the {name} at "
    "{value:.2g}. {remedy}"
)
_OUT_OF_STEPS = {
    "stationarity": "The problem may be badly scaled, or not convex. Scale its variables alike",
    "disagreement": "The graph may mix slowly, or the constraints hardly overlap. Add links",
    "violation": "The constraints may leave very little room. Relax them",
}


@dataclasses.dataclass(frozen=True)
class Solution:
    """What `solve` has found. It is alike on all ranks.

    Attributes:
        converged: Whether the last three figures are all within the tolerance.
        message: Why it ended and, if it has not converged, what to do.
        steps: The method's steps, with those that were taken again.
        gradients: The evaluations of the objective at each agent, with those that probe it.
        objective: The sum over all agents of the loss and the penalties, without the constraints.
        stationarity: The length of the agents' mean gradient, with the part of the proxes and the
            terms, relative to the length of a typical agent's.
        disagreement: The distance of a typical agent's x from the mean, relative to its length.
        violation: How far x is from meeting the terms, relative to its length.
    """

    converged: bool
    message: str
    steps: int
    gradients: int
    objective: float
    stationarity: float
    disagreement: float
    violation: float


class Lengths(NamedTuple):
    """What a block ended with. Lengths are root mean squares over the agents."""

    x: float
    moved: float  # the mean x, since the block before
    mean_gradient: float
    apart: float
    violation: float
    force: float  # of the loss and the penalties
    holding: float  # the force of the constraints
    stiffness: float  # the loss's curvature here, with that of the terms and the damping
    is_rounding: bool  # whether the block moved the state by little more than rounding does
    drifts: bool  # whether the state has moved alike for a long way


@dataclasses.dataclass
class Judge:
    """Turns each block's lengths into the three figures, and watches them for a hopeless case."""

    tolerance: float
    dtype: str
    eps: float
    scale: float  # a length of x that the start suggests
    first_curvature: float
    size: float  # the length that the figures are relative to
    figures: dict[str, float] = dataclasses.field(default_factory=dict)
    largest_x: float = 0.0
    largest_force: float = 0.0
    best: float = math.inf
    idle_blocks: int = 0  # that have moved by rounding alone, since the best figures
    far_blocks: int = 0  # that have drifted on, far from the start
    gap_mark: tuple[float, float] = (0.0, 0.0)  # a distance from feasibility, and the force then
    flat_mark: tuple[float, float] = (0.0, 0.0)  # a force that was very small, and the size then
    near: float = 0.0  # the worst figure, when it first came near the tolerance
    travelled: float = 0.0  # by the mean x since then

    def look(self, now: Lengths) -> str | None:
        """The message to end with, if it is time to."""
        self.largest_x = max(self.largest_x, now.x)
        self.largest_force = max(self.largest_force, now.force)
        self.figures = self._figures(now)
        name = max(FIGURES, key=self.figures.__getitem__)
        if self._has_settled(worst := self.figures[name], now):
            return CONVERGED
        if self._is_infeasible(now):
            return INFEASIBLE.format(gap=math.hypot(now.apart, now.violation))
        self.far_blocks += now.drifts and now.x > 1e6 * self.scale
        is_far = now.x > self.scale * min(1e10, 0.01 / self.eps) or self.far_blocks > 30
        if is_far or self._flattens(now):
            return UNBOUNDED.format(size=now.x)
        if worst < self.best / 2:
            self.best, self.idle_blocks = worst, 0
        self.idle_blocks += now.is_rounding
        if self.idle_blocks < 50:
            return None
        wider = "Use float64, or give" if self.dtype == "float32" else "Give"
        remedy = f"{wider} a tolerance of {10 ** math.ceil(math.log10(min(worst, 1e9))):g}."
        return OUT_OF_REACH.format(**vars(self), name=name, value=worst, remedy=remedy)

    @property
    def has_converged(self) -> bool:
        return bool(self.figures) and max(self.figures.values()) <= self.tolerance

    def out_of_steps(self, steps: int) -> str:
        if self.has_converged:
            return CONVERGED
        if not self.figures:
            return f"No stable step was found in {steps:,} steps. Allow more."
        name = max(FIGURES, key=self.figures.__getitem__)
        return (
            f"The {name} is still {self.figures[name]:.2g} after {steps:,} steps. "
            f"{_OUT_OF_STEPS[name]}, or allow more steps."
        )

    def _figures(self, now: Lengths) -> dict[str, float]:
        # A solution of 0, or one at which every agent's gradient vanishes, gives no scale itself.
        reach = _ratio(max(now.force, now.holding), now.stiffness)
        size = max(now.x, 1e-3 * min(self.largest_x, reach), 1e-6 * self.largest_x)
        self.size = size or self.size
        floor = now.stiffness * size
        if self.largest_force:
            floor = min(
                floor, self.largest_force + self.first_curvature * min(size, 1e3 * self.scale)
            )
        force = max(now.force, 1e-3 * now.holding, 1e-3 * floor)
        values = _ratio(now.mean_gradient, force), _ratio(now.apart, size)
        return dict(zip(FIGURES, (*values, _ratio(now.violation, size)), strict=True))

    def _has_settled(self, worst: float, now: Lengths) -> bool:
        """In a flat valley, small figures leave x far off. How far it still travels shows that."""
        self.travelled += now.moved if self.near else 0
        self.near = self.near or (worst if worst <= 100 * self.tolerance else 0)
        if worst > self.tolerance:
            return False
        left = self.travelled * _ratio(worst, self.near)
        is_close = left <= 30 * self.tolerance * self.size
        return is_close or now.is_rounding or worst <= self.tolerance / 100

    def _is_infeasible(self, now: Lengths) -> bool:
        """The constraints' force grows without bound, and brings x no closer to them."""
        gap, (marked, force) = math.hypot(now.apart, now.violation), self.gap_mark
        if not force or gap <= max(marked / 20, 100 * self.eps * now.x):
            self.gap_mark = gap, now.holding
            return False
        self.gap_mark = max(gap, marked), force
        return now.holding > min(1e6, 1e-3 / self.eps) * max(force, now.force)

    def _flattens(self, now: Lengths) -> bool:
        """The gradient fades only as x grows, as that of a logistic loss on separable rows does."""
        marked, size = self.flat_mark
        if not now.force < self.eps**2 * (marked or self.largest_force):
            return False
        self.flat_mark = now.force, now.x
        return bool(marked) and now.x > 1.3 * size


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.inf if part else 0.0
