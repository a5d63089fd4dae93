"""A rank of an elastic job: its own folder, and its way through changes of membership."""

import contextlib
import dataclasses
import json
from collections.abc import Callable
from typing import Any

from ..config import Config
from ..errors import CommunicationError, Interrupted
from ..network.elastic import Memory
from ..runs.folder import RunFolder
from .job import Job
from .observer import Observer
from .stopping import StopRequest


def recall(config: Config) -> Memory | None:
    """What the site's folder knows of its job. Without it, the usual address serves."""
    if config.elastic and config.out:
        with contextlib.suppress(OSError, ValueError, TypeError):
            return Memory(**json.loads((config.out / "members.json").read_text()))
    return None


def on_its_own(job: Job) -> contextlib.AbstractContextManager[None]:
    """A site handles its folder without the others."""
    transport = job.network.links.transport
    return transport.alone() if transport.is_elastic else contextlib.nullcontext()


@dataclasses.dataclass
class Site:
    job: Job
    folder: RunFolder
    observer: Observer
    save: Callable[[], None]
    stop: StopRequest
    _told: str = ""

    def persist(self, finish: Callable[[], None], progress: dict[str, Any]) -> None:
        """Call `finish` again after each change, from the step that the ranks agree on."""
        job, presence = self.job, self.job.network.presence
        assert presence is not None and presence.elastic is not None
        presence.elastic.waiting, presence.step = self._wait, job.step
        presence.enter()
        while True:
            # At least one step follows a change, since that is what repairs the state.
            job.step = min(presence.step + presence.idle, job.steps - 1)
            # A rank that has just joined lacks the best model, and all must stop at one step.
            progress["converged"], progress["best"], self._told = False, None, ""
            self.folder.write_json("members.json", dataclasses.asdict(presence.elastic.memory))
            try:
                finish()
                break
            except CommunicationError:
                presence.step, presence.idle = job.step, 0
                presence.regroup()
        with contextlib.suppress(CommunicationError):  # nobody leaves while another may need it
            job.network.ranks.barrier()

    def _wait(self, reason: str) -> None:
        if not self._told and self.job.step:
            self.save()
        if reason != self._told:
            self._told = reason
            self.observer.note(f"Saved at step {self.job.step:,}. {reason}")
        if self.stop.is_due(self.job.step):
            raise Interrupted(f"Interrupted, and saved at step {self.job.step}.")
