"""The seam through which an optional feature joins a run.

Its `Plan` acts before the job exists, and gives the `Feature` objects that act in the job's loop.
"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from torch import Tensor, nn

from .._rules import RULES
from ..config import Config
from ..runs.folder import RunFolder
from ..runs.logs import Metrics
from .tasks import Parts


@dataclasses.dataclass
class RunContext:
    """What `Feature.run` may use of a run that has a folder."""

    folder: RunFolder
    progress: dict[str, Any]  # plain values that every checkpoint keeps
    note: Callable[[str], None]  # says a line on this rank's terminal
    save: Callable[[], None]
    rewind: Callable[[int], None]  # to the checkpoint of this step, and removes any later ones
    stop_is_due: Callable[[int], bool]  # whether a signal asks to stop at this step


@dataclasses.dataclass(frozen=True)
class Event:
    """A line for TensorBoard and, if `shown`, for the terminal."""

    tag: str
    text: str
    shown: bool = True


class Driver(Protocol):
    """A feature that takes the steps itself, as `Job.driver`."""

    round_steps: int  # that each call takes

    def take_steps(self) -> None: ...

    @property
    def has_ended(self) -> bool: ...


class Feature:
    """Each hook does nothing here.

    A resumed run must equal an undisturbed one. So whatever a feature remembers from step to step
    is in `saved` or `saved_rows`, or is listed in `unsaved`. A test compares all other attributes.
    """

    columns: tuple[str, ...] = ()  # the keys of `metrics` and `scores`
    unsaved: tuple[str, ...] = ()  # attributes that may differ after a resume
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

    def scores(self) -> Metrics:
        """All ranks call it at each evaluation."""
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

    def saved_rows(self) -> dict[str, Any]:
        """Its arrays and tensors with a row per local agent. A resume fills them in place."""
        return {}

    def oldest_needed_checkpoint(self) -> int | None:
        """The step of one that must not be removed, however many later ones there are."""
        return None

    def write_models(self, mean: nn.Module, folder: RunFolder) -> dict[str, Tensor] | None:
        """Write any further models. It may return what `model.pt` holds in place of `mean`."""
        return None

    def run(self, finish: Callable[[], None], context: RunContext) -> None:
        """`finish` takes the remaining steps and writes the results."""
        finish()


@dataclasses.dataclass
class SetUp:
    """All that a job is built from. Each plan may change it first."""

    config: Config
    rules: int = RULES  # by which defaults are read; a stored run keeps those it began with
    folder: Path | None = None  # of a run that can be resumed
    overwrite: bool = False
    compares: bool = False  # if so, the run keeps no folder, and may diverge without an error
    parts: Parts = dataclasses.field(default_factory=Parts)
    network_options: dict[str, Any] = dataclasses.field(default_factory=dict)
    agent_names: list[str] = dataclasses.field(default_factory=list)


class Plan:
    """One command's use of a feature. Each hook does nothing here."""

    @staticmethod
    def before_overwrite(folder: Path) -> None:
        """Raise if the run there may not be erased. It is called whatever the new config says."""

    def around(self, attempt: Callable[[SetUp], Any], set_up: SetUp, note: Any) -> Any:
        """`attempt` builds the job and runs it. `note` says a line on the terminal."""
        return attempt(set_up)

    def prepare(self, set_up: SetUp) -> None:
        """Raise if the config does not suit the feature, and put in the feature's parts."""

    def features(self, job: Any) -> list[Feature]:
        """Those that join the job, innermost first."""
        return []
