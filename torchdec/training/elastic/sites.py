"""A rank of an elastic job: its way through changes of membership, and its record of them."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...errors import CommunicationError, InputError, Interrupted
from ...network import Summary
from ...runs.checkpoint import load_weights_if_moved, steps_in
from ...runs.logs import Metrics
from ...topology.varying import union_of
from ..feature import Feature, RunContext
from ..job import Job
from .site_memory import SetUpAgain, SiteMemory

Absences = list[dict[str, Any]]


class Site(Feature):
    """Goes on after each change of membership, from the step that the ranks agree on."""

    saves_while_waiting = True
    unsaved = ("_has_regrouped", "_noted", "_told", "_memory", "_common")  # of this life's links

    def __init__(self, job: Job, memory: SiteMemory) -> None:
        membership = job.network.membership
        assert membership is not None and membership.elastic is not None
        self._job, self._membership, self._group = job, membership, membership.elastic
        self._memory, self._group.recovers, self._told = memory, False, ""
        self._has_regrouped = False
        self._noted = -1  # the epoch of the membership

    def take_over(self, checkpoints: Path) -> int | None:
        """The first step repairs the rest, and gives a new site the model."""
        job = self._job
        if not job.config.sites:
            return None
        return load_weights_if_moved(checkpoints, job.task.module, job.network)

    def run(self, finish: Callable[[], None], context: RunContext) -> None:
        job, membership = self._job, self._membership
        self._group.waiting, membership.step = functools.partial(self._wait, context), job.step
        membership.enter()
        while True:
            self._told = ""
            context.folder.write_json("members.json", self._memory.record(self._group))
            if self._finishes(finish, context):
                return
            membership.step, membership.idle = job.step, 0
            membership.regroup()
            self._has_regrouped = True

    def _catch_up(self, context: RunContext) -> None:
        """Take the step that the ranks have agreed on."""
        job, agreed = self._job, self._membership.step + self._membership.idle
        job.step = min(agreed, job.steps - 1)  # one must follow, since it repairs the state
        # A rank that has just joined lacks the best model, and all must stop at one step.
        context.progress["converged"], context.progress["best"] = False, None
        # A last step among fewer agents would only pull the model off the optimum of all.
        # A rank that has just started has not regrouped itself, but must take the others' step.
        has_regrouped = any(job.network.ranks.values(Summary.SIGNALS, self._has_regrouped))
        self.lr_factor = float(agreed < job.steps - 1 or not has_regrouped)

    def _finishes(self, finish: Callable[[], None], context: RunContext) -> bool:
        try:
            self._catch_up(context)
            finish()
        except CommunicationError:
            return False
        except SetUpAgain:
            context.save()
            context.folder.write_json("members.json", self._memory.record(self._group))
            self._group.leave()
            raise
        try:
            self._job.network.ranks.barrier()
        except CommunicationError:  # another may need this rank for its majority
            return not self._group.is_needed_again()
        self._group.finish()
        return True

    def before_step(self) -> None:
        if self._noted == self._membership.epoch:
            return
        self._noted, network = self._membership.epoch, self._job.network
        nodes, alive = union_of(network.topology).nodes, self._membership.alive
        absent = [str(node) for node, is_there in zip(nodes, alive, strict=True) if not is_there]
        records = network.ranks.values(Summary.MACHINE, self._memory.absences)
        self._memory.absences = _brought_up_to_date(records, absent, self._job.step)

    def metrics(self) -> Metrics:
        """A logged step is also where the ranks see whether they must set the job up again."""
        own = [self._memory.proposal(), sorted(self._group.take_set_up_requests())]
        proposals, requests = zip(
            *self._job.network.ranks.values(Summary.MACHINE, own), strict=True
        )
        if not self._job.is_finished:
            asked = {request for own in requests for request in own}
            self._memory.decide(list(proposals), asked, self._group.set_up)
        return {}

    def summary(self) -> dict[str, Any]:
        return {"absences": self._memory.absences}

    def saved(self) -> Any:
        return self._memory.absences

    def restore(self, saved: Any) -> None:
        self._memory.absences = saved

    def _wait(self, context: RunContext, reason: str) -> None:
        step = self._job.step
        if not self._told and step and self.saves_while_waiting:
            context.save()
        if reason != self._told:
            self._told = reason
            context.note(f"Saved at step {step:,}. " * self.saves_while_waiting + reason)
        if self._group.set_up in self._group.take_set_up_requests():  # no logged step will come
            self._memory.decide(
                [self._memory.known.sites], {self._group.set_up}, self._group.set_up
            )
        if context.stop_is_due(step):
            raise Interrupted(f"Interrupted, and saved at step {step}.")


class SiteInLockstep(Site):
    """For masked sums. After a change, all go back to their newest common checkpoint.

    A repair, or a step with a stale site, would be a total without that site. Steps that are taken
    again from a checkpoint have the totals that they had, and so tell nothing new.

    Each site saves by itself, so it keeps the newest checkpoint that all are known to have.
    """

    saves_while_waiting = False
    _common = 0

    def oldest_needed_checkpoint(self) -> int:
        return self._common

    def before_step(self) -> None:
        super().before_step()
        job, every = self._job, self._job.config.train.checkpoint_every
        # Between rounds, when the sites have just talked anyway.
        if job.step % job.round_steps == 0 and job.step // every > self._common // every:
            self._common = max(self._common_steps(), default=self._common)

    def _common_steps(self) -> set[int]:
        own = steps_in(self._checkpoints)
        return set(own).intersection(*self._job.network.ranks.values(Summary.SIGNALS, own))

    def run(self, finish: Callable[[], None], context: RunContext) -> None:
        self._checkpoints = context.folder.path / "checkpoints"
        if not self._job.step:
            context.save()
        super().run(finish, context)

    def _catch_up(self, context: RunContext) -> None:
        if not (common := self._common_steps()):
            raise InputError(
                "The sites have no checkpoint in common, and under secure none can be given the "
                "others' state. Bring back the lost folder, or start all sites with --overwrite."
            )
        self._common = max(common)
        context.rewind(self._common)
        self._job.network.ranks.require_same({"the step of their checkpoints": self._job.step})
        self._membership.mark_repaired()


def _brought_up_to_date(records: list[Absences], absent: list[str], step: int) -> Absences:
    """The fullest of the ranks' records is that of one which was there throughout."""
    record = max(records, key=lambda own: sum(1 + (a["until_step"] is not None) for a in own))
    lasting = {own["agent"]: own for own in record if own["until_step"] is None}
    for name in lasting.keys() - absent:
        lasting[name]["until_step"] = step
    new = (name for name in absent if name not in lasting)
    return record + [{"agent": name, "from_step": step, "until_step": None} for name in new]
