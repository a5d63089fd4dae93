"""The features of a run that are for research on methods."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._checks import listing
from ...errors import InputError
from ...network import Summary
from ...optim import SVRG, RelaySGD, RobustGossip
from ...runs.logs import Metrics
from ...topology.varying import rounds_of, union_of
from ..feature import Feature, Plan
from ..job import Job
from ..tasks import ModelTask
from ..tasks.scorer import outputs_of
from .attacks import Liars


class ResearchPlan(Plan):
    def features(self, job: Job) -> list[Feature]:
        found: list[Feature] = [ReducedVariance(job)] if job.config.train.variance_reduction else []
        found += [Lying(job)] if job.config.liars else []
        return found + ([MostClipped(job)] if isinstance(job.optimizer, RobustGossip) else [])


class ReducedVariance(Feature):
    def __init__(self, job: Job) -> None:
        task = job.task
        if not (isinstance(task, ModelTask) and task.batches.size and task.data.is_fixed):
            raise InputError(
                "train.variance_reduction needs batches of rows that stay as they are. Give data "
                "with no augmentation, and train.batch_size as a number."
            )
        if task.target.couples_rows:
            raise InputError("This loss is no sum over rows. Unset train.variance_reduction.")
        self._job, self._task, self._svrg = job, task, SVRG(job.optimizer)
        self._period, self._epoch = math.ceil(2 * task.steps_per_epoch), 0

    def gradients(self, compute: Callable[[], Tensor]) -> Tensor:
        membership = self._job.network.membership
        epoch, before = membership.epoch if membership else 0, self._epoch
        if self._job.step % self._period == 0 or epoch != before:  # the shards weigh otherwise then
            self._svrg.renew(self._whole_shards)
            self._epoch = epoch
        return self._svrg.gradients(compute)

    def _whole_shards(self) -> None:
        task = self._task
        for rows, weights in task.batches.all_rows_in_parts():
            x, y = task.examples(task.some_rows, rows)
            losses = task.target.losses(outputs_of(task.module, x), y.flatten(0, 1))
            losses.backward(weights.flatten().to(losses))

    def saved(self) -> Any:
        return None if self._job.network.ranks.can_lose_ranks else self._epoch

    def restore(self, saved: Any) -> None:
        self._epoch = saved

    def costs(self) -> Metrics:
        step = self._job.step
        return {"gradients": 2 * step / self._task.steps_per_epoch + math.ceil(step / self._period)}


class Lying(Feature):
    def __init__(self, job: Job) -> None:
        keys, network = job.config.liars, job.network
        assert keys is not None
        if len(network.ranks.members) > 1:
            raise InputError("liars are simulated in one process. Start it without torchrun.")
        if not set(keys.agents) < set(range(network.size)):
            raise InputError(
                f"liars.agents is {listing(keys.agents)}, but must be some of the agents 0 to "
                f"{network.size - 1}, and must leave one honest."
            )
        sends_sums = job.optimizer.traits.exact_mean or isinstance(job.optimizer, RelaySGD)
        if sends_sums or rounds_of(network.topology).message_loss:
            raise InputError(
                "liars falsifies an agent's own row, but this method or graph sends sums. Use one "
                "such as nids, dgd or robust_gossip, with no lost messages."
            )
        self._job = job
        network.router.liars = Liars(sorted(set(keys.agents)), keys.attack, job.config.seed)

    def before_step(self) -> None:
        self._job.network.router.liars.step = self._job.step


class MostClipped(Feature):
    def __init__(self, job: Job) -> None:
        self._job = job

    def summary(self) -> dict[str, Any]:
        """The agents whose messages their neighbours have cut most, with the mean share cut off."""
        network, optimizer = self._job.network, self._job.optimizer
        assert isinstance(optimizer, RobustGossip)
        liars, shares = (
            network.router.liars.agents if network.router.liars else (),
            defaultdict(list),
        )
        own = [[j, share] for (i, j), share in optimizer.clipped_shares().items() if i not in liars]
        for told in network.ranks.values(Summary.DISTANCES, own):
            for sender, share in told:
                shares[str(union_of(network.topology).nodes[sender])].append(share)
        means = sorted(((sum(own) / len(own), name) for name, own in shares.items()), reverse=True)
        most = means[: 2 * optimizer.shared_options()["tolerate"]]
        return {"most_clipped": {name: round(share, 3) for share, name in most}}
