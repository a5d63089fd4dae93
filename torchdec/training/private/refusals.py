"""What the proof of privacy does not cover, or what would keep pairwise noise from cancelling."""

import contextlib
import json
import os
import shutil
from pathlib import Path
from typing import Any

from ...config import Config
from ...errors import InputError
from ...optim import AllReduce

LEDGER = "privacy"  # in a run's folder


def refuse_uncovered(config: Config) -> None:
    train, loss = config.train, config.loss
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
        (train.pace, "train.pace would shrink batches or use a gradient twice. Unset it"),
        (train.patience, "train.patience would stop by the validation rows' exact loss. Unset it"),
        (train.objective_gap, "train.objective_gap sends exact gradients. Unset it"),
        (train.batch_norm == "mixed", "train.batch_norm=mixed sends exact statistics. Unset it"),
        (
            loss and loss.shared.class_weights == "balanced",
            "loss.class_weights=balanced sends exact counts. Give a weight for each label",
        ),
    ]
    for reason in (reason for applies, reason in uncovered if applies):
        raise InputError(f"{reason}, or leave out privacy.")
    if config.privacy and config.privacy.noise == "pairwise":
        _refuse_uncancelled(config)


def _refuse_uncancelled(config: Config) -> None:
    method: Any = config.optimizer.target
    is_local = config.optimizer.shared.local_optimizer and not issubclass(method, AllReduce)
    nonlinear = [
        (method.traits.adaptive, f"{config.optimizer.name} scales each agent's gradient"),
        (is_local, "optimizer.local_optimizer scales each agent's gradient"),
        (config.train.clip_grad_norm, "train.clip_grad_norm scales each agent's gradient"),
    ]
    for reason in (reason for applies, reason in nonlinear if applies):
        raise InputError(
            f"{reason} by itself, so pairwise noise would not cancel. Use privacy.noise=own, or "
            "nids without it."
        )


def refuse_to_erase(folder: Path) -> None:
    """For `--overwrite`, with or without privacy. Only a simulation's ledger may be erased."""
    stored = _stored_settings(folder)
    if "privacy.epsilon" not in stored or _is_restart():
        return
    if "privacy.simulation_key" not in stored:
        raise InputError(
            f"{folder} holds a private run, and --overwrite would erase the record of what it has "
            "spent. Set another out, and count the epsilon of all runs on these rows."
        )
    shutil.rmtree(folder / LEDGER, ignore_errors=True)


def _is_restart() -> bool:
    return os.environ.get("TORCHELASTIC_RESTART_COUNT", "") not in ("", "0")


def ledger_in(folder: Path, overwrite: bool) -> Path:
    """The folder of the ledger, which must be there if the run is."""
    ledger, stored = folder / LEDGER, _stored_settings(folder)
    if overwrite and not _is_restart():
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
