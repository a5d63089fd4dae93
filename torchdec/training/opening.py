"""The job of a config, its features and its folder. A stored run keeps its first defaults."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from .._version import RULES
from ..config import Config, Layers
from ..network import Summary, is_alone
from ..network.elastic.group import KnownJob
from ..runs.folder import begun_in
from .elastic.changing_members import ChangingMembers
from .elastic.sites import Site, recall
from .identity import code_digests, default_folder, digest, fresh_part
from .job import Job
from .timing.features import timing_features

Watched = dict[str, str]  # digests of what may change under a run with only a warning


def new_job(config: Config, memory: KnownJob | None = None, **options: Any) -> Job:
    """The job of a config, with its features. `options` are those of `Job`."""
    elastic = (memory or True) if config.elastic else bool(config.outages)
    job = Job(config, elastic=elastic, **options)
    job.features += [ChangingMembers(job)] if elastic else []
    job.features += timing_features(job)
    job.features += [Site(job)] if job.network.ranks.is_elastic else []
    return job


def open_job(layers: Layers, overwrite: bool) -> tuple[Job, Path, Watched]:
    # The last change of a default that decides the name of a run's folder came after rules 2.
    earlier = dataclasses.replace(layers, rules=2).config()

    def rules_for(watched: Watched) -> int:
        begun = None if overwrite else begun_in(_folder(layers.name, earlier, watched))
        return begun.rules if begun else RULES

    def build(rules: int) -> Job:
        config = earlier if rules <= 2 else layers.config()
        return new_job(config, rules=rules, memory=None if overwrite else recall(config))

    job = build(rules_for(code_digests(earlier)))
    watched = _watched(job)
    if (rules := rules_for(watched)) != job.rules and not (earlier.elastic or earlier.outages):
        job = build(rules)  # the name of the folder depends on the items of the user's data set
    config = earlier if job.rules <= 2 else layers.config()
    return job, _folder(layers.name, config, watched, *fresh_part(config, job.network)), watched


def _watched(job: Job) -> Watched:
    own = code_digests(job.config)
    if job.task.sample:
        own["the data set's items"] = digest([f"{x:.4g}" for x in job.task.sample])
    return dict(zip(own, job.network.ranks.first(Summary.CHECKSUMS, [*own.values()]), strict=True))


def _folder(name: str, config: Config, *more: Any) -> Path:
    if config.out:
        return config.out
    path = default_folder(name, config, *more)
    is_site = config.elastic and not is_alone()
    return path.with_name(f"{path.name}-rank-{os.environ.get('RANK')}") if is_site else path
