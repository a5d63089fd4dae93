"""`torchdec train`: a run from its first step, or its last checkpoint, to its summary."""

import contextlib
import json
import math
import time
from pathlib import Path
from typing import Any

import torch

from .._checks import listing
from ..config import Layers
from ..config.checking import resolved
from ..config.files import to_yaml
from ..errors import CommunicationError, Interrupted
from ..files import disk
from ..network.summaries import Summary
from ..runs import pictures
from ..runs.checkpoint import load_checkpoint, save_checkpoint
from ..runs.folder import RunFolder, begun_in, claim
from ..runs.logs import MetricsLog, csv_text
from ..topology.varying import fingerprint, union_of
from . import site
from .identity import (
    data_digest,
    defining_settings,
)
from .job import Job
from .observer import Observer
from .opening import open_job
from .scoring.best_model import update_best
from .stopping import StopRequest, Tolerance
from .summary import summarize


def train(layers: Layers, overwrite: bool, observer: Observer) -> tuple[Path, Job]:
    job, path, watched = open_job(layers, overwrite)
    identity, begun = _identity(job), None if overwrite else begun_in(path)
    with contextlib.ExitStack() as stack:
        with site.on_its_own(job):
            folder = stack.enter_context(claim(path, job.network))
            observer = observer.beside(folder)
            observer.understood(job)
            finished = folder.admit(identity, job.steps, overwrite, watched, job.rules)
        if all(job.network.ranks.values(Summary.SIGNALS, finished)):
            observer.note("This run is finished. Raise train.steps to go on, or pass --overwrite.")
        else:
            try:
                _Run(job, folder, observer).go(begun.steps if begun else job.steps)
            except Exception as error:
                if not isinstance(error, CommunicationError):
                    job.network.links.transport.announce_failure(error)
                raise
        with site.on_its_own(job):
            job.network.ranks.barrier()  # every rank may read the folder once this returns
        observer.finished(json.loads((path / "summary.json").read_text()), path)
    return path, job


def _identity(job: Job) -> dict[str, Any]:
    """The settings, and what the files that they name turned out to hold."""
    data = data_digest(job.task)
    if job.network.links.transport.is_elastic:  # a rank that returns must bring the same data
        job.network.ranks.require_same({"the data": data})
    data = job.network.ranks.first(Summary.CHECKSUMS, data)
    return defining_settings(job.config) | {
        "the graph": fingerprint(job.network.topology),
        "the data": data,
    }


class _Run:
    def __init__(self, job: Job, folder: RunFolder, observer: Observer) -> None:
        self._job, self._folder, self._observer = job, folder, observer
        self._checkpoints = folder.path / "checkpoints"
        self._progress: dict[str, Any] = {"seconds": 0.0, "metrics": {}, "converged": False}
        self._log: MetricsLog | None = None
        self._announced = 0

    def go(self, stored_steps: int) -> None:
        job, progress = self._job, self._progress
        elastic = job.network.presence and job.network.presence.elastic
        if elastic:
            elastic.recovers = False
        job.step = resumed = load_checkpoint(
            self._checkpoints, job.task.module, job.optimizer, progress=progress
        )
        if resumed and job.rules < 2:
            job.keep_stored_lr(progress.setdefault("steps", stored_steps))
        progress["steps"] = job.steps
        if resumed:
            self._observer.note(f"Resuming from step {resumed:,}.")
        with contextlib.ExitStack() as stack:
            stop = stack.enter_context(StopRequest(job.network).listening())
            with site.on_its_own(job), self._folder.writing():
                if self._folder.writes:
                    self._log = stack.enter_context(contextlib.closing(self._describe()))
            job.begin()

            def finish() -> None:
                with self._observer.progress(job.step, job.steps):
                    self._take_steps(stop)
                self._conclude(resumed)

            if elastic:
                site.Site(job, self._folder, self._observer, self._save, stop).persist(
                    finish, progress
                )
            else:
                finish()

    def _take_steps(self, stop: StopRequest) -> None:
        job, train, progress = self._job, self._job.config.train, self._progress
        log_every = train.log_every or max(min(job.steps // 10, 100), 1)
        eval_every = train.eval_every or log_every * math.ceil(job.steps / 10 / log_every)
        tolerance, started = Tolerance(job), time.perf_counter() - progress["seconds"]
        while job.step < job.steps and not progress["converged"]:
            job.advance()
            if job.network.presence and job.network.presence.epoch != self._announced:
                self._announce()
            last = job.step == job.steps
            if last or not (job.step % log_every and job.step % eval_every):
                metrics = job.measure()
                progress["converged"] = tolerance.is_met(metrics)
                last |= progress["converged"]
                if last or job.step % eval_every == 0:
                    metrics |= job.task.evaluate()
                    best = progress["best"] = update_best(
                        progress.get("best"), job.task, job.step, metrics
                    )
                    progress["converged"] |= (
                        bool(best) and best["evaluations_since"] == train.patience
                    )
                    last |= progress["converged"]
                progress["metrics"] = metrics
                if self._log:
                    self._log.add(job.step, metrics)
            self._observer.advanced(job.step, progress["metrics"])
            stopping = not last and stop.is_due(job.step)
            if last or stopping or job.step % train.checkpoint_every == 0:
                progress["seconds"] = time.perf_counter() - started
                self._save()
            if stopping:
                raise Interrupted(
                    f"Interrupted, and saved at step {job.step}. Run the same command to resume."
                )

    def _announce(self) -> None:
        network = self._job.network
        assert network.presence is not None
        self._announced, absent = network.presence.epoch, self._job.absent
        text = f"{len(network.alive)} of {network.size} agents are present"
        text += f". Missing: {listing(absent)}." if absent else "."
        if self._log:
            self._log.events.text("presence", self._job.step, text)
        if not self._job.config.outages or not self._job.config.outages.rate:
            self._observer.note(f"Step {self._job.step:,}: {text}")

    def _save(self) -> None:
        job = self._job
        if self._log:
            with disk.writing(self._folder.path):
                self._log.sync()
        keep = job.config.train.keep_checkpoints
        save_checkpoint(
            self._checkpoints,
            job.step,
            job.task.module,
            job.optimizer,
            keep=keep,
            progress=self._progress,
        )

    def _describe(self) -> MetricsLog:
        job, path = self._job, self._folder.path
        graph = union_of(job.network.topology)
        disk.write_text(
            path / "config.yaml", to_yaml(resolved(job.config) | {"out": ".", "compare": None})
        )
        disk.write_text(path / "agents.csv", csv_text([("agent", "node"), *enumerate(graph.nodes)]))
        if job.task.record:
            self._folder.write_json("data.json", job.task.record | job.task.for_prediction)
        log = MetricsLog(path, job.columns, job.step)
        log.events.picture("graph", pictures.draw_graph(graph))
        return log

    def _conclude(self, resumed: int) -> None:
        model, summary = summarize(self._job, self._progress, resumed)
        weights = {name: tensor.cpu() for name, tensor in model.state_dict().items()}
        with site.on_its_own(self._job), self._folder.writing():
            if self._folder.writes:
                _save_model(weights, self._folder.path / "model.pt")
                self._folder.write_json("summary.json", summary)


def _save_model(weights: dict[str, Any], path: Path) -> None:
    with disk.replacing(path) as file:
        torch.save(weights, file)
