"""What the ways to pace a job by a share of the work have in common."""

from typing import Any

from ..feature import Feature
from ..job import Job
from .clock import SimulatedClock
from .pace import PacePolicy


class Paced(Feature):
    """It holds the policy, whose seconds for a gradient a resumed run keeps."""

    def __init__(self, job: Job, clock: SimulatedClock | None) -> None:
        assert job.config.train.pace
        self._job, self._clock = job, clock
        self._policy = PacePolicy(job.config.train.pace, clock.compute if clock else None)

    def summary(self) -> dict[str, Any]:
        return {"pace": self._policy.target}

    def saved(self) -> Any:
        return self._policy.target

    def restore(self, saved: Any) -> None:
        self._policy.target = saved
