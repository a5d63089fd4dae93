"""Which runs are solved, guarded and checked."""

import dataclasses
from typing import Any

from ..._rules import Behaviour
from ...config import Config
from ...errors import InputError
from ...solving.refusals import check_method
from ..feature import Feature, Plan, SetUp
from ..job import Job
from ..tasks import ObjectiveTask, PointTask
from .residuals import Residuals
from .solved import Solved
from .step_guard import StepGuard


class SolvingPlan(Plan):
    def prepare(self, set_up: SetUp) -> None:
        config = set_up.config
        if not config.train.solve:
            if config.terms:
                raise InputError("Only a solver enforces problem.terms. Set train.solve: true.")
            return
        if unfit := _unfit_keys(config):
            raise InputError(
                "train.solve chooses the step itself, and needs exact gradients of all rows. "
                f"Leave out {' and '.join(unfit)}."
            )
        keys = dataclasses.replace(config.optimizer.shared, lr=1.0, momentum=0.0)
        set_up.config = dataclasses.replace(
            config,
            optimizer=dataclasses.replace(config.optimizer, shared=keys),
            train=dataclasses.replace(config.train, batch_size="full"),
        )

    def features(self, job: Job) -> list[Feature]:
        config, task = job.config, job.task
        if config.train.solve:
            check_method(config.optimizer.target, {}, job.network)
            if not (isinstance(task, PointTask) or (task.fit and task.has_exact_gradient)):
                raise InputError(
                    "train.solve needs a problem, or a linear model on rows that are the same in "
                    "every step. Set model: linear, with no random transform."
                )
            job.driver = solved = Solved(job)
            return [solved]
        if not isinstance(task, PointTask):
            return []
        found: list[Feature] = [Residuals(job, task)]
        if isinstance(task, ObjectiveTask) and task.first_curvature and job.tuning.is_automatic:
            is_plain = not (config.members_change or config.train.pace or config.secure)
            if is_plain and Behaviour.GUARDED_STEP.holds(job.rules):
                found.append(StepGuard(task))
        return found


def _unfit_keys(config: Config) -> list[str]:
    keys, train = config.optimizer.shared, config.train
    given: dict[str, Any] = {
        "optimizer.lr": keys.lr not in (None, "auto", 1.0),
        "optimizer.momentum": keys.momentum,
        "optimizer.local_optimizer": keys.local_optimizer,
        "optimizer.subgradient": keys.subgradient,
        "optimizer.round_momentum": config.optimizer.options.get("round_momentum"),
        "train.batch_size": train.batch_size not in (None, "full"),
        "train.schedule": train.schedule.name != "constant",
        "train.warmup_steps": train.warmup_steps,
        "train.clip_grad_norm": train.clip_grad_norm,
        "clock": config.clock,
    }
    return [key for key, is_given in given.items() if is_given]
