"""How a run becomes a study."""

import dataclasses

from ...config import Config, load_layers
from ...config.auto_weight import is_auto
from ...errors import InputError
from ..feature import Feature, Plan, SetUp
from ..job import Job
from ..tasks import ModelTask
from .alone import Alone
from .chosen_penalty import ChosenPenalty
from .coefficients import Coefficients, FittedCoefficients
from .mean_intercept import MeanIntercept
from .table import RATIOS

# The fit replaces the optimizer, whose one step then has a gradient of zero.
_ONE_STEP = {
    "optimizer": {"name": "allreduce", "lr": 1.0},
    "train": {"steps": 1, "batch_size": "full", "schedule": "constant", "objective_gap": False},
}
_UNTRAINED_LAYERS = (
    "A site that only tests never trains its personal layers, so its scores say little. Unset "
    "model.personal or data.test_sites."
)
_STRATA_OF_A_DEAL = (
    "Each agent's share of the table is a stratum with its own baseline hazard, so the model "
    "depends on how the rows were dealt out. For that of the whole table, use one agent, or "
    "train.coefficients with no fixed penalty."
)


class StudyPlan(Plan):
    def prepare(self, set_up: SetUp) -> None:
        config, train = set_up.config, set_up.config.train
        if (train.coefficients or train.alone) and config.problem:
            raise InputError(
                "train.coefficients and train.alone need data and a model. Unset them."
            )
        if config.data_keys.get("reference") and not train.coefficients:
            raise InputError("data.reference is for train.coefficients. Set that too, or unset it.")
        if is_auto(config.prox):
            _require_for_auto_weight(config)
        elif not train.coefficients or _against_intervals(config):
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
        if not isinstance(task, ModelTask):
            return []
        chooses, found = is_auto(job.config.prox), list[Feature]()
        by_newton = bool(train.coefficients) and (chooses or not reason)
        if chooses:
            found.append(ChosenPenalty(job, task, reason))
        elif train.coefficients:
            found.append((FittedCoefficients if by_newton else Coefficients)(job, task, reason))
        if job.config.model and not (by_newton or task.has_one_model or task.data.sizes.all()):
            if job.config.model.shared.site_intercepts:
                found.append(MeanIntercept(task))
                job.notes.append(MeanIntercept.note)
            else:
                job.warnings.append(_UNTRAINED_LAYERS)
        if task.analysed.get("strata") == "agents":
            job.warnings.append(_STRATA_OF_A_DEAL)
        return found + ([Alone(job, task, by_newton)] if train.alone else [])


def _require_for_auto_weight(config: Config) -> None:
    loss, train = config.loss, config.train
    remedies = {
        "spends no budget on its sums, so it is refused under privacy": config.privacy,
        "is chosen by a study's fit. Set train.coefficients: true": not train.coefficients,
        f"serves the losses {', '.join(RATIOS)}": not loss or loss.name not in RATIOS,
        "takes no loss.class_weights": loss and loss.shared.class_weights,
        "takes no optimizer.weight_decay. Use elastic_net": config.optimizer.shared.weight_decay,
        "is chosen for all sites together. Unset train.alone": train.alone,
    }
    for reason in (reason for reason, holds in remedies.items() if holds):
        raise InputError(f"prox.weight: auto {reason}. Or give the weight as a number.")


def _against_intervals(config: Config) -> str | None:
    loss = config.loss
    reasons = {
        "the estimates hold the noise that hides each row": config.privacy,
        "a penalty shrinks the estimates": config.prox or config.optimizer.shared.weight_decay,
        "weighted classes are no likelihood": loss and loss.shared.class_weights,
        f"they are known for the losses {', '.join(RATIOS)}": loss and loss.name not in RATIOS,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
