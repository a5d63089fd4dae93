"""The hooks around an optimizer's step, through which it can survive a change of agents."""

from collections.abc import Callable
from typing import Any

from .state import Progress, Rows
from .tuning import Traits

Advance = Callable[["Supervisor", bool], None]  # takes a step; with True, on a new layout


class Supervisor:
    """Runs a step as it is. On an elastic network, a subclass repairs and repeats it."""

    def admit(self, method: str, traits: Traits) -> None:
        """Refuse an optimizer that cannot run here."""

    def resumed(self, steps: int) -> None:
        """Called once an optimizer has loaded a state of so many steps."""

    def run(self, optimizer: Any, progress: Progress, advance: Advance) -> None:
        advance(self, False)

    def before_gradient(self, optimizer: Any, rows: Rows) -> None:
        pass

    def before_direction(self, optimizer: Any, rows: Rows) -> None:
        """Called before the gradients are used. It may mark agents as `rows.resting`."""
