"""How a run gets its privacy, and what the proof does not cover."""

import contextlib
import functools
import json
import shutil
from pathlib import Path
from typing import Any

from ..._launcher import is_restart
from ...config import Config
from ...errors import InputError
from ...network import is_alone
from ...optim import AllReduce
from ..feature import Feature, Plan, SetUp
from ..job import Job

LEDGER = "privacy"  # in a run's folder


class PrivacyPlan(Plan):
    """The other files of this folder need an extra, so only a private run imports them."""

    @staticmethod
    def before_overwrite(folder: Path) -> None:
        """Only a simulation's ledger may be erased."""
        stored = _stored_settings(folder)
        if "privacy.epsilon" not in stored or is_restart():
            return
        if "privacy.simulation_key" not in stored:
            raise InputError(
                f"{folder} holds a private run, and --overwrite would erase the record of what it "
                "has spent. Set another out, and count the epsilon of all runs on these rows."
            )
        shutil.rmtree(folder / LEDGER, ignore_errors=True)

    def prepare(self, set_up: SetUp) -> None:
        if not set_up.config.privacy:
            return
        if set_up.compares and not is_alone():
            raise InputError(
                "A comparison's runs share their scores and keep no ledger, so with privacy it is "
                "a simulation. Start it in one process."
            )
        _refuse_uncovered(set_up.config)
        from .gradients import NoisyGradients
        from .statistics import PaidStatistics

        ledger = set_up.folder and _ledger_in(set_up.folder, set_up.overwrite)
        set_up.parts.statistics = functools.partial(PaidStatistics, set_up, ledger)
        set_up.parts.gradients = NoisyGradients

    def features(self, job: Job) -> list[Feature]:
        if not job.config.privacy:
            return []
        from .spending import Spending

        return [Spending(job, LEDGER)]


def _refuse_uncovered(config: Config) -> None:
    method: Any = config.optimizer.target
    uncovered = [
        (config.problem, "A problem has no rows to hide. Use data and a model"),
        (
            config.data and config.data.name == "text",
            "The bytes of data: text are not separate rows. Use a table with data.text",
        ),
        (
            config.sites and not config.data_keys.get("files"),
            "A new site would deal shared rows out anew. Give each site its own, in data.files",
        ),
        (
            config.optimizer.shared.local_steps == "auto" and not config.clock,
            "local_steps=auto sends times, which tell of the batches. Give a number",
        ),
        (
            config.data_keys.get("test_sites"),
            "A site that only tests would share its scores. Unset data.test_sites",
        ),
        (config.train.objective_gap, "train.objective_gap sends exact gradients. Unset it"),
        (
            config.loss and config.loss.shared.class_weights == "balanced",
            "loss.class_weights=balanced sends exact counts. Give a weight for each label",
        ),
    ]
    for reason in (reason for applies, reason in uncovered if applies):
        raise InputError(f"{reason}, or leave out privacy.")
    is_pooled = issubclass(method, AllReduce)
    nonlinear = {
        str(config.optimizer.name): method.traits.adaptive,
        "optimizer.local_optimizer": config.optimizer.shared.local_optimizer and not is_pooled,
        "train.clip_grad_norm": config.train.clip_grad_norm,
    }
    is_pairwise = config.privacy and config.privacy.noise == "pairwise"
    for key in (key for key, applies in nonlinear.items() if applies and is_pairwise):
        raise InputError(
            f"{key} scales each agent's gradient by itself, so pairwise noise would not cancel. "
            "Use privacy.noise=own, or nids without it."
        )


def _ledger_in(folder: Path, overwrite: bool) -> Path:
    """The folder of the ledger, which must be there if the run is."""
    ledger, stored = folder / LEDGER, _stored_settings(folder)
    if overwrite and not is_restart():
        return ledger
    if stored and "privacy.epsilon" not in stored:
        raise InputError(f"{folder} holds a run without privacy. Set another out, or --overwrite.")
    if stored and not any(ledger.glob("ledger-*.json")):
        raise InputError(
            f"{folder} holds a run but no ledger in {LEDGER}/, so what it has spent is not known. "
            "Bring the ledger back, or set another out."
        )
    return ledger


def _stored_settings(folder: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return dict(json.loads((folder / "run.json").read_text())["settings"])
    return {}
