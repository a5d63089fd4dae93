"""The hooks around an optimizer's step, through which it can survive a change of agents."""

from collections.abc import Callable
from typing import Any

from .state import Progress, Rows
from .tuning import Traits

Advance = Callable[["Supervisor", bool], None]  # takes a step; with True, on a new layout


class Supervisor:
    """The step on a network whose agents all stay."""

    def admit(self, method: str, traits: Traits) -> None:
        """Refuse an optimizer that cannot run here."""

    def resumed(self, steps: int) -> None:
        """Its state has been loaded."""

    def run(self, optimizer: Any, progress: Progress, advance: Advance) -> None:
        advance(self, False)

    def before_gradient(self, optimizer: Any, rows: Rows) -> None:
        pass

    def before_direction(self, optimizer: Any, rows: Rows) -> None:
        """It may mark agents as `rows.resting`."""
