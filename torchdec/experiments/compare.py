"""`torchdec compare`: several methods, settings and seeds on one problem."""

import dataclasses
import json
from pathlib import Path
from typing import Any

from .._rules import RULES, Behaviour
from ..config import Config, Layers, live
from ..files import disk
from ..network import Summary, is_alone
from ..runs.folder import COMPARISON, RunFolder, begun_in, claim
from ..training.feature import SetUp
from ..training.identity import (
    data_digest,
    default_folder,
    defining_settings,
    digest,
    fresh_part,
)
from ..training.observer import Observer
from ..training.opening import before_overwrite, new_job
from ..training.own_code import code_digests, imported_digests
from ..training.tasks import PointTask
from .results import Comparison
from .trials import Curve, Trial, plan, run


def compare(layers: Layers, overwrite: bool, observer: Observer) -> Comparison:
    config, trials = plan(released := layers.as_first_released())
    begun = None if overwrite else begun_in(_folder_of(released, config, trials))
    rules = begun.rules if begun else RULES
    if Behaviour.STEP_FROM_DATA.holds(rules):
        config, trials = plan(layers)
    sources: list[Any] = []
    for trial in reversed(trials):  # every error comes before the first run
        job = new_job(SetUp(trial.configs[0], rules, compares=True))
        code = code_digests(job.config) | imported_digests(job.config)
        sources.insert(0, [code, data_digest(job.task), list(job.task.sample)])
        if isinstance(job.task, PointTask) and job.task.solution is None:
            sources[0].append("one reference")  # a stored curve may be against the run's own end
        trial.note_settings(job)
    ranks, seeds, runs = job.network.ranks, len(trials[0].configs), _digest_of(trials)
    path = _folder_of(layers, config, trials, *fresh_part(config, job.network))
    if overwrite:
        before_overwrite(path)
    with claim(path, job.network) as folder:
        observer = observer.beside(folder)
        observer.understood(job)
        folder.admit({COMPARISON: runs}, 0, overwrite, {}, rules)
        solutions: dict[str, Any] = {}
        with observer.progress(0, len(trials) * seeds):
            for seed in range(seeds):
                for number, (trial, source) in enumerate(zip(trials, sources, strict=True), 1):
                    key = ranks.first(Summary.CHECKSUMS, _run_digest(trial.configs[seed], source))
                    name = f"finished/{key}.json"
                    kept = _recall(folder, name)
                    if not is_alone():
                        kept = next(filter(None, ranks.values(Summary.CURVES, kept)), None)
                    curve = Curve(**kept) if kept else run(trial.configs[seed], rules, solutions)
                    _keep(folder, name, curve)
                    trial.curves.append(curve)
                    observer.advanced(seed * len(trials) + number, {})
        assert config.compare is not None
        comparison = Comparison(trials, config.compare, _title(layers, config), path)
        with folder.writing():
            if folder.writes:
                comparison.write()
    for text in dict.fromkeys(trial.unlike_train for trial in trials if trial.unlike_train):
        observer.note(text)
    if methods := comparison.at_the_edge():
        observer.note(f"The best lr of {'; '.join(methods)} is at the edge of its list. Try more.")
    observer.compared(comparison.results, path)
    return comparison


def _title(layers: Layers, config: Config) -> str:
    """The config's name or, if it has none, that of its problem or its data."""
    subject = config.problem or config.data
    if layers.name != "default" or subject is None:
        return layers.name
    name = subject.name or subject.options.get("file") or subject.options.get("files")
    if str(name).startswith(live.PREFIX):
        return str(name).split()[1]
    return Path(str(name).rpartition(":")[2]).name


def _digest_of(trials: list[Trial]) -> str:
    return digest(
        [[t.method, *(defining_settings(c.with_weights(None)) for c in t.configs)] for t in trials]
    )


def _folder_of(layers: Layers, config: Config, trials: list[Trial], *more: str) -> Path:
    return config.out or default_folder(layers.name, config, _digest_of(trials), *more)


def _run_digest(config: Config, source: Any) -> str:
    measured = [config.train.eval_every, config.compare and config.compare.y]
    return digest([defining_settings(config), source, measured])


def _recall(folder: RunFolder, name: str) -> dict[str, Any] | None:
    """A run that an interrupted comparison had finished."""
    try:
        return json.loads((folder.path / name).read_text()) if folder.writes else None
    except (OSError, ValueError):
        return None


def _keep(folder: RunFolder, name: str, curve: Curve) -> None:
    with folder.writing():
        if folder.writes and not _recall(folder, name):
            (folder.path / name).parent.mkdir(exist_ok=True)
            disk.write_text(folder.path / name, json.dumps(dataclasses.asdict(curve)))
