"""The job of a config, its features and its folder. A stored run keeps its first defaults."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from .._version import RULES
from ..config import Config, Layers
from ..network import Summary, is_alone
from ..runs.folder import begun_in
from .elastic.changing_members import ChangingMembers
from .elastic.set_ups import until_it_runs
from .elastic.site_memory import SiteMemory
from .elastic.sites import Site
from .identity import default_folder, digest, fresh_part, has_live_objects
from .job import Job
from .own_code import code_digests, imported_digests, warn_of_unlike_code
from .private.refusals import ledger_in, refuse_to_erase, refuse_uncovered
from .timing.features import timing_features

Watched = dict[str, str]  # digests of what may change under a run with only a warning
T = TypeVar("T")


class Opened(NamedTuple):
    job: Job
    path: Path
    watched: Watched
    overwrite: bool


def new_job(
    config: Config, memory: SiteMemory | None = None, ledger: Path | None = None, **options: Any
) -> Job:
    """The job of a config, with its features. `options` are those of `Job`."""
    if config.privacy:
        refuse_uncovered(config)
        from .private.spending import PrivateTask, Spending  # they need an extra

        options["new_task"] = functools.partial(PrivateTask, ledger=ledger)
    elastic: Any = bool(config.outages)
    if config.elastic:
        memory = memory or SiteMemory(config, None)
        elastic, names = memory.known, [name for name, _ in memory.known.sites]
        config, options = config.with_agents(len(names)), options | {"names": names}
        options |= {"folder": memory.folder if config.data_may_change else None}
    job = Job(config, elastic=elastic, **options)
    job.features += [ChangingMembers(job)] if elastic else []
    job.features += timing_features(job)
    job.features += [Spending(job)] if config.privacy else []
    job.features += [Site(job, memory)] if memory and job.network.ranks.is_elastic else []
    return job


def with_job(
    layers: Layers, overwrite: bool, note: Callable[[str], None], run: Callable[[Opened], T]
) -> T:
    """Open the job and `run` it. An elastic one is opened again whenever it needs a new set-up."""
    # The last change of a default that decides the name of a run's folder came after rules 2.
    config, earlier = layers.config(), dataclasses.replace(layers, rules=2).config()
    opening = functools.partial(_open, layers.name, config, earlier)
    if not config.elastic or (is_alone() and not config.sites):
        return run(opening(overwrite, None))
    folder = _folder(layers.name, config, code_digests(config))
    memory = SiteMemory(config, None if overwrite else folder)

    def attempt() -> T:
        # Any other run's folder may name values that are too rare to be sent.
        memory.folder = folder if memory.known.job else None
        return run(opening(overwrite and not memory.known.job, memory))

    return until_it_runs(attempt, memory, note)


def _open(
    name: str, config: Config, earlier: Config, overwrite: bool, memory: SiteMemory | None
) -> Opened:
    def rules_for(watched: Watched) -> int:
        begun = None if overwrite else begun_in(_folder(name, earlier, watched))
        return begun.rules if begun else RULES

    def build(rules: int) -> Job:
        return new_job(earlier if rules <= 2 else config, memory, rules=rules, ledger=ledger)

    if overwrite:
        refuse_to_erase(_folder(name, config, code_digests(config)))
    ledger = None  # a run of live objects with no `out` never resumes, so its set-up needs none
    if config.privacy and (config.out or not has_live_objects(config)):
        ledger = ledger_in(_folder(name, config, code_digests(config)), overwrite)
    job = build(rules_for(code_digests(earlier)))
    watched = _watched(job)
    if (rules := rules_for(watched)) != job.rules and not (config.elastic or config.outages):
        job = build(rules)  # the name of the folder depends on the items of the user's data set
    config = earlier if job.rules <= 2 else config
    path = _folder(name, config, watched, *fresh_part(config, job.network))
    warn_of_unlike_code(config, job.network)
    return Opened(job, path, watched | imported_digests(config), overwrite)


def _watched(job: Job) -> Watched:
    own = code_digests(job.config)
    if job.task.sample:
        own["the data set's items"] = digest([f"{x:.4g}" for x in job.task.sample])
    return dict(zip(own, job.network.ranks.first(Summary.CHECKSUMS, [*own.values()]), strict=True))


def _folder(name: str, config: Config, *more: Any) -> Path:
    if config.out:
        return config.out
    path = default_folder(name, config, *more)
    if config.site:
        return path.with_name(f"{path.name}-{config.site}")
    is_site = config.elastic and not is_alone()
    return path.with_name(f"{path.name}-rank-{os.environ.get('RANK')}") if is_site else path
