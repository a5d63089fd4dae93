"""The one seam through which an optional feature joins a job and its loop."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from ..runs.folder import RunFolder
from ..runs.logs import Metrics


@dataclasses.dataclass
class RunContext:
    """What `Feature.run` may use of a run that has a folder."""

    folder: RunFolder
    progress: dict[str, Any]  # plain values that every checkpoint keeps
    note: Callable[[str], None]  # says a line on this rank's terminal
    save: Callable[[], None]
    stop_is_due: Callable[[int], bool]  # whether a signal asks to stop at this step


@dataclasses.dataclass(frozen=True)
class Event:
    """A line for TensorBoard and, if `shown`, for the terminal."""

    tag: str
    text: str
    shown: bool = True


class Feature:
    """Each hook does nothing here. `opening.new_job` lists the features, innermost first."""

    columns: tuple[str, ...] = ()  # the keys of `metrics`
    lr_factor = 1.0

    def before_step(self) -> None:
        pass

    def gradients(self, compute: Callable[[], Tensor]) -> Tensor:
        """Stands for `Task.compute_gradients`, which `compute` calls for this step."""
        return compute()

    def event(self) -> Event | None:
        """What has happened since the last call."""
        return None

    def metrics(self) -> Metrics:
        """All ranks call it at each logged step."""
        return {}

    def costs(self) -> Metrics:
        """What the steps so far have spent, for a comparison's axes."""
        return {}

    def summary(self) -> dict[str, Any]:
        return {}

    def take_over(self, checkpoints: Path) -> int | None:
        """Load a checkpoint that does not fit the job as it is now, and return its step."""
        return None

    def saved(self) -> Any:
        """Plain values for a checkpoint to keep, which must suit any rank."""
        return None

    def restore(self, saved: Any) -> None:
        pass

    def run(self, finish: Callable[[], None], context: RunContext) -> None:
        """`finish` takes the remaining steps and writes the results."""
        finish()
