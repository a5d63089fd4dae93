"""A rank of an elastic job: its own folder, and its way through changes of membership."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable

from ...config import Config
from ...errors import CommunicationError, Interrupted
from ...network.elastic.group import KnownJob
from ..feature import Feature, RunContext
from ..job import Job


def recall(config: Config) -> KnownJob | None:
    """What the site's folder knows of its job. Without it, the usual address serves."""
    if config.elastic and config.out:
        with contextlib.suppress(OSError, ValueError, TypeError):
            return KnownJob(**json.loads((config.out / "members.json").read_text()))
    return None


class Site(Feature):
    """Goes on after each change of membership, from the step that the ranks agree on."""

    def __init__(self, job: Job) -> None:
        membership = job.network.membership
        assert membership is not None and membership.elastic is not None
        self._job, self._membership, self._group = job, membership, membership.elastic
        self._group.recovers, self._told = False, ""

    def run(self, finish: Callable[[], None], context: RunContext) -> None:
        job, membership = self._job, self._membership
        self._group.waiting, membership.step = functools.partial(self._wait, context), job.step
        membership.enter()
        while True:
            # At least one step follows a change, since that is what repairs the state.
            job.step = min(membership.step + membership.idle, job.steps - 1)
            # A rank that has just joined lacks the best model, and all must stop at one step.
            context.progress["converged"], context.progress["best"], self._told = False, None, ""
            context.folder.write_json("members.json", dataclasses.asdict(self._group.memory))
            try:
                finish()
                break
            except CommunicationError:
                membership.step, membership.idle = job.step, 0
                membership.regroup()
        with contextlib.suppress(CommunicationError):  # nobody leaves while another may need it
            job.network.ranks.barrier()

    def _wait(self, context: RunContext, reason: str) -> None:
        step = self._job.step
        if not self._told and step:
            context.save()
        if reason != self._told:
            self._told = reason
            context.note(f"Saved at step {step:,}. {reason}")
        if context.stop_is_due(step):
            raise Interrupted(f"Interrupted, and saved at step {step}.")
