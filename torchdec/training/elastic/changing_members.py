"""A job whose agents leave and return, in a simulation of outages or on real machines."""

from typing import Any

import numpy as np

from ..._checks import listing
from ...errors import InputError
from ...optim import auto_lr
from ...runs.logs import Metrics
from ...topology.varying import union_of
from ..feature import Event, Feature
from ..job import Job
from .outages import OutageSchedule


class ChangingMembers(Feature):
    """Weighs the shards, and bounds an automatic step, by the agents that are present."""

    columns = ("agents_present",)

    def __init__(self, job: Job) -> None:
        outages, network = job.config.outages, job.network
        assert network.membership is not None
        if outages and network.ranks.can_lose_ranks:
            raise InputError("Simulated outages run in one process. Start it without torchrun.")
        self._job, self._membership = job, network.membership
        self._schedule = outages and OutageSchedule(outages, network.size, job.config.seed)
        self._weighed = self._announced = 0  # epochs of the membership

    def before_step(self) -> None:
        job, membership = self._job, self._membership
        membership.step, membership.idle = job.step, 0
        if self._schedule:
            self._simulate(self._schedule.present(job.step))
        if self._weighed != membership.epoch:
            self._weighed, growth = membership.epoch, job.task.weigh_among(membership.alive)
            if job.tuning.is_automatic:
                method, graphs = type(job.optimizer), (membership.graph, job.network.topology)
                now, whole = (auto_lr(method, graph, 1.0, **job.options) for graph in graphs)
                self.lr_factor = min(1.0, now / whole / growth)

    def event(self) -> Event | None:
        if self._announced == self._membership.epoch:
            return None
        self._announced, network = self._membership.epoch, self._job.network
        text = f"{len(network.alive)} of {network.size} agents are present"
        absent = [union_of(network.topology).nodes[agent] for agent in self._absent()]
        text += f". Missing: {listing(absent)}." if absent else "."
        outages = self._job.config.outages
        return Event("presence", text, shown=not (outages and outages.rate))

    def metrics(self) -> Metrics:
        return {"agents_present": len(self._job.network.alive)}

    def summary(self) -> dict[str, Any]:
        nodes = union_of(self._job.network.topology).nodes
        names = [str(nodes[agent]) for agent in self._absent()]
        lacking = f"the model is not of all sites: the run ended without {listing(names)}."
        more = {"missing_sites": names, "not_converged": lacking} if names else {}
        return {"missing": self._absent()} | more

    def saved(self) -> Any:
        """Who was present in a simulation. Real ranks find that out anew."""
        membership = self._membership
        if not (self._schedule and membership.epoch):
            return None
        masks = membership.alive.tolist(), membership.current.tolist()
        return [*masks, membership.epoch, membership.repaired]

    def restore(self, saved: Any) -> None:
        membership = self._membership
        membership.change(np.array(saved[0]), np.array(saved[1]))
        membership.epoch, membership.repaired = saved[2:]
        self._announced = membership.epoch

    def _absent(self) -> list[int]:
        return np.flatnonzero(~self._membership.alive).tolist()

    def _simulate(self, alive: np.ndarray) -> None:
        if alive.sum() < (self._job.config.min_sites or 0):
            return  # the others would wait, and no step be taken, until enough are back
        if (alive != self._membership.alive).any():
            if not (staying := alive & self._membership.current).any():
                raise InputError(
                    f"At step {self._job.step} no agent that holds the model is left. Lower "
                    "outages.rate or outages.length."
                )
            self._membership.change(alive, staying)
