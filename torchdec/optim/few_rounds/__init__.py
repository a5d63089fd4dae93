"""Methods that take many steps for each round, and then the exact mean of the agents' progress."""

from .diloco import DiLoCo
from .local_adam import LocalAdam
from .outer_loop import OuterLoop, steps_for

__all__ = ["DiLoCo", "LocalAdam", "OuterLoop", "steps_for"]
