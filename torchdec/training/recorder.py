"""All that a run reads from and writes to its folder."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

from .._rules import Behaviour
from ..config.checking import resolved
from ..config.files import to_yaml
from ..files import disk
from ..runs import pictures
from ..runs.checkpoint import load_checkpoint, remove_steps_after, save_checkpoint, steps_in
from ..runs.folder import RunFolder
from ..runs.logs import Metrics, MetricsLog, csv_text
from ..runs.model_files import save_weights
from ..runs.snapshot import AgentRows
from ..topology.varying import union_of
from .identity import flattened, shareable
from .job import Job
from .monitor import Monitor
from .observer import Observer
from .summary import summarize


class Recorder:
    def __init__(self, job: Job, folder: RunFolder, observer: Observer) -> None:
        self._job, self.folder, self.observer = job, folder, observer
        self.progress: dict[str, Any] = {}
        self._checkpoints = folder.path / "checkpoints"
        self._log: MetricsLog | None = None
        self.monitor = Monitor(job, self.progress)

    def resume(self, stored_steps: int) -> None:
        """Load the last checkpoint, if there is one, of a run that was to take `stored_steps`."""
        job, progress, rows = self._job, self.progress, AgentRows()
        progress.clear()
        progress.update(seconds=0.0, metrics={}, converged=False)
        taken = (feature.take_over(self._checkpoints) for feature in job.features)
        job.step = self._resumed = next(filter(None, taken), 0) or load_checkpoint(
            self._checkpoints, job.task.module, job.optimizer, progress=progress, rows=rows
        )
        if job.step and not Behaviour.TUNED_STEPS.holds(job.rules):
            job.keep_stored_lr(progress.setdefault("steps", stored_steps))
        progress["steps"], job.ceiling = job.steps, progress.get("ceiling")
        self.monitor.begin()
        for feature in job.features:
            if (saved := progress.get(type(feature).__name__)) is not None:
                feature.restore(saved)
        for name, own in self._saved_rows().items():
            if name in rows:
                torch.as_tensor(own).copy_(rows[name])
        if job.step:
            self.observer.note(f"Resuming from step {job.step:,}.")

    def _saved_rows(self) -> AgentRows:
        owners: list[Any] = [self.monitor, *self._job.features]
        return AgentRows(
            (f"{type(owner).__name__}.{name}", rows)
            for owner in owners
            for name, rows in owner.saved_rows().items()
        )

    def rewind(self, step: int) -> None:
        remove_steps_after(self._checkpoints, step)
        resumed = self._resumed
        self.resume(self._job.steps)
        self._resumed = resumed

    @contextlib.contextmanager
    def logging(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            with self._job.network.ranks.on_its_own(), self.folder.writing():
                if self.folder.writes:
                    self._log = stack.enter_context(contextlib.closing(self._describe()))
            yield

    def log(self, metrics: Metrics | None) -> None:
        """After each step."""
        step = self._job.step
        for event in filter(None, (feature.event() for feature in self._job.features)):
            if self._log:
                self._log.events.text(event.tag, step, event.text)
            if event.shown:
                self.observer.note(f"Step {step:,}: {event.text}")
        by_agent = self._job.agent_figures() if metrics else None
        if metrics and self._log:
            self._log.add(step, metrics, by_agent)
        self.observer.advanced(step, self.progress["metrics"])

    def log_start(self) -> None:
        """Step 0 goes to TensorBoard alone. A site that may be joining a job has no such step."""
        job = self._job
        if job.step or job.fitted_by or job.network.ranks.can_lose_ranks:
            return
        metrics, by_agent = job.measure_start(), job.agent_figures()
        if self._log:
            with disk.writing(self.folder.path):
                self._log.events.scalars(0, metrics)
                if by_agent:
                    self._log.board.by_agent(0, *by_agent)

    def save(self) -> None:
        job = self._job
        if self._log:
            with disk.writing(self.folder.path):
                self._log.sync()
        for feature in job.features:
            if (saved := feature.saved()) is not None:
                self.progress[type(feature).__name__] = saved
        progress = self.progress | {"ceiling": job.ceiling}
        if not job.task.shares_scores:  # a checkpoint may be passed on, as the model may
            progress = {k: v for k, v in progress.items() if k != "lag"} | {"metrics": {}}
        save_checkpoint(
            self._checkpoints,
            job.step,
            job.task.module,
            job.optimizer,
            keep=self._checkpoints_to_keep(),
            progress=progress,
            rows=self._saved_rows(),
        )

    def _checkpoints_to_keep(self) -> int:
        job = self._job
        needed = [feature.oldest_needed_checkpoint() for feature in job.features]
        oldest = min((step for step in needed if step is not None), default=job.step)
        since = {step for step in [*steps_in(self._checkpoints), job.step] if step >= oldest}
        return max(job.config.train.keep_checkpoints, len(since))

    def conclude(self) -> None:
        model, summary = summarize(self._job, self.progress, self._resumed)
        job, path = self._job, self.folder.path
        with job.network.ranks.on_its_own():
            own = [feature.write_models(model, self.folder) for feature in job.features]
            with self.folder.writing():
                if self.folder.writes:
                    if not (weights := next(filter(None, own), None)):
                        job.task.export(model, path)
                    save_weights(weights or model.state_dict(), path)
                    self.folder.write_json("summary.json", summary)

    def _describe(self) -> MetricsLog:
        job, path = self._job, self.folder.path
        graph = union_of(job.network.topology)
        disk.write_text(
            path / "config.yaml", to_yaml(resolved(job.config) | {"out": ".", "compare": None})
        )
        disk.write_text(path / "agents.csv", csv_text([("agent", "node"), *enumerate(graph.nodes)]))
        if job.task.record:
            self.folder.write_json("data.json", job.task.record | job.task.for_prediction)
        log = MetricsLog(path, job.columns, job.step, graph.nodes)
        log.events.picture("graph", pictures.draw_graph(graph))
        log.board.settings(shareable(flattened(resolved(job.config))) | {"optimizer.lr": job.lr})
        log.board.lay_out([*job.columns, "distance_from_mean"])
        return log
