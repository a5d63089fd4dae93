"""Builds the job of a config, with its features, and finds its folder."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from .._rules import RULES, Behaviour
from ..config import Config, Layers
from ..network import Summary, is_alone
from ..runs.folder import begun_in
from .feature import Plan, SetUp
from .features import PLANS, refuse_conflicts
from .identity import default_folder, digest, fresh_part, has_live_objects
from .job import Job
from .own_code import code_digests, imported_digests, warn_of_unlike_code
from .tasks.earlier_model import weights_path

Watched = dict[str, str]  # digests of what may change under a run with only a warning
T = TypeVar("T")


class Opened(NamedTuple):
    job: Job
    path: Path
    watched: Watched
    overwrite: bool


def new_job(set_up: SetUp, plans: list[Plan] | None = None) -> Job:
    refuse_conflicts(set_up.config)
    plans = plans or [plan() for plan in PLANS]
    set_up = dataclasses.replace(set_up, parts=dataclasses.replace(set_up.parts))
    for plan in plans:
        plan.prepare(set_up)
    job = Job(set_up)
    for plan in plans:
        job.features.extend(plan.features(job))
    return job


def before_overwrite(folder: Path) -> None:
    for plan in PLANS:
        plan.before_overwrite(folder)


def with_job(
    layers: Layers,
    overwrite: bool,
    note: Callable[[str], None],
    run: Callable[[Opened], T],
    describes: bool = False,
) -> T:
    """Open the job and `run` it. A plan may have it opened again, for a new set-up."""
    config, earlier = layers.config(), layers.as_first_released().config()
    plans, folder = [plan() for plan in PLANS], _folder(layers.name, config, code_digests(config))
    if overwrite:
        before_overwrite(folder)

    def attempt(set_up: SetUp) -> T:
        return run(_open(layers.name, earlier, set_up, plans))

    for plan in plans:
        attempt = functools.partial(plan.around, attempt, note=note)
    can_resume = config.out or not has_live_objects(config)
    set_up = SetUp(config, folder=folder if can_resume else None, overwrite=overwrite)
    set_up.parts.describes = describes
    return attempt(set_up)


def _open(name: str, earlier: Config, set_up: SetUp, plans: list[Plan]) -> Opened:
    """`earlier` is the config under the defaults by which older runs' folders were named."""

    def rules_for(watched: Watched) -> int:
        begun = None if set_up.overwrite else begun_in(_folder(name, earlier, watched))
        return begun.rules if begun else RULES

    def config_for(rules: int) -> Config:
        return set_up.config if Behaviour.STEP_FROM_DATA.holds(rules) else earlier

    def build(rules: int) -> Job:
        return new_job(dataclasses.replace(set_up, config=config_for(rules), rules=rules), plans)

    job = build(first_rules := rules_for(code_digests(earlier)))
    watched = _watched(job)
    if (rules := rules_for(watched)) != first_rules and not earlier.members_change:
        job = build(rules)  # the name of the folder depends on the items of the user's data set
    config = config_for(job.rules)
    path = _folder(name, config, watched, *fresh_part(config, job.network))
    warn_of_unlike_code(config, job.network)
    return Opened(
        job, path, watched | imported_digests(config) | _file_digests(config), set_up.overwrite
    )


def _watched(job: Job) -> Watched:
    own = code_digests(job.config)
    if job.task.sample:
        own["the data set's items"] = digest([f"{x:.4g}" for x in job.task.sample])
    return dict(zip(own, job.network.ranks.first(Summary.CHECKSUMS, [*own.values()]), strict=True))


def _file_digests(config: Config) -> Watched:
    """Of the files other than data that a run reads at each start."""
    matrix = config.optimizer.options.get("second_matrix")
    named = {"model.start_from": weights_path(config), "optimizer.second_matrix": matrix}
    found = {}
    for key, path in named.items():
        if path and Path(path).is_file():
            with open(path, "rb") as file:
                found[f"the file of {key}"] = hashlib.file_digest(file, "sha256").hexdigest()[:8]
    return found


def _folder(name: str, config: Config, *more: Any) -> Path:
    if config.out:
        return config.out
    path = default_folder(name, config, *more)
    if config.site:
        return path.with_name(f"{path.name}-{config.site}")
    has_own = config.members_change and not is_alone()
    return path.with_name(f"{path.name}-rank-{os.environ.get('RANK')}") if has_own else path
