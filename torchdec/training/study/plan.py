"""How a run becomes a study."""

import dataclasses

from ...config import Config, load_layers
from ...errors import InputError
from ..feature import Feature, Plan, SetUp
from ..job import Job
from ..tasks import ModelTask
from .alone import Alone
from .coefficients import RATIOS, Coefficients

# The fit replaces the optimizer, whose one step then has a gradient of zero.
_ONE_STEP = {
    "optimizer": {"name": "allreduce", "lr": 1.0},
    "train": {"steps": 1, "batch_size": "full", "schedule": "constant", "objective_gap": False},
}


class StudyPlan(Plan):
    def prepare(self, set_up: SetUp) -> None:
        config, train = set_up.config, set_up.config.train
        if (train.coefficients or train.alone) and config.problem:
            raise InputError(
                "train.coefficients and train.alone need data and a model. Unset them."
            )
        if config.data_keys.get("reference") and not train.coefficients:
            raise InputError("data.reference is for train.coefficients. Set that too, or unset it.")
        if not train.coefficients or _against_intervals(config):
            return
        if config.outages or set_up.compares:
            raise InputError(
                "train.coefficients is one fit of all sites' rows. Use train, with no outages."
            )
        if config.device.startswith("mps"):
            raise InputError(
                "train.coefficients needs float64, which device: mps lacks. Set device: cpu."
            )
        one_step = load_layers(_ONE_STEP, []).config()
        set_up.config = dataclasses.replace(
            config,
            dtype="float64",
            optimizer=one_step.optimizer,
            compression=None,
            train=dataclasses.replace(one_step.train, coefficients=True, alone=train.alone),
        )

    def features(self, job: Job) -> list[Feature]:
        train, task, reason = job.config.train, job.task, _against_intervals(job.config)
        found: list[Feature] = []
        if train.coefficients and isinstance(task, ModelTask):
            found.append(Coefficients(job, task, reason))
        if train.alone and isinstance(task, ModelTask):
            found.append(Alone(job, task, bool(train.coefficients) and not reason))
        return found


def _against_intervals(config: Config) -> str | None:
    loss = config.loss
    reasons = {
        "the estimates hold the noise that hides each row": config.privacy,
        "a penalty shrinks the estimates": config.prox or config.optimizer.shared.weight_decay,
        "weighted classes are no likelihood": loss and loss.shared.class_weights,
        f"they are known for the losses {', '.join(RATIOS)}": loss and loss.name not in RATIOS,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
