"""`torchdec train`: a run from its first step, or its last checkpoint, to its summary."""

import contextlib
import functools
import json
import time
from pathlib import Path

from ..config import Layers
from ..errors import CommunicationError, InputError, Interrupted
from ..network import Summary
from ..runs.folder import begun_in, claim
from .feature import RunContext
from .identity import identity_of
from .inputs import check_inputs, record_inputs
from .job import Job
from .observer import Observer
from .opening import Opened, with_job
from .recorder import Recorder
from .stopping import StopRequest


def train(layers: Layers, overwrite: bool, observer: Observer) -> tuple[Path, Job]:
    return with_job(layers, overwrite, observer.note, lambda opened: _train(opened, observer))


def _train(opened: Opened, observer: Observer) -> tuple[Path, Job]:
    job, path, watched, overwrite = opened
    ranks, identity = job.network.ranks, identity_of(job.config, job.task)
    begun = None if overwrite else begun_in(path)
    with contextlib.ExitStack() as stack:
        with ranks.on_its_own():
            folder = stack.enter_context(claim(path, job.network))
            observer = observer.beside(folder)
            observer.understood(job)
            check_inputs(job, folder, overwrite)
            finished = folder.admit(identity, job.steps, overwrite, watched, job.rules)
            record_inputs(job, folder)
        everyone = ranks.values(Summary.SIGNALS, finished)
        if ranks.can_lose_ranks and any(everyone) and not finished:
            raise InputError("The job has finished without this rank. Any other has its model.pt.")
        if finished and (ranks.can_lose_ranks or all(everyone)):
            more = " Raise train.steps to go on, or pass --overwrite." * job.task.shares_scores
            observer.note(f"This run is finished.{more}")
        else:
            try:
                _run(job, Recorder(job, folder, observer), begun.steps if begun else job.steps)
            except Exception as error:
                if not isinstance(error, CommunicationError):
                    ranks.announce_failure(error)
                raise
        with ranks.on_its_own():
            ranks.barrier()  # every rank may read the folder once this returns
        observer.finished(json.loads((path / "summary.json").read_text()), path)
    return path, job


def _run(job: Job, recorder: Recorder, stored_steps: int) -> None:
    recorder.resume(stored_steps)
    with StopRequest(job.network).listening() as stop, recorder.logging():
        job.begin()
        context = RunContext(
            recorder.folder,
            recorder.progress,
            recorder.observer.note,
            recorder.save,
            recorder.rewind,
            stop.is_due,
        )
        finish = functools.partial(_take_steps, job, recorder, stop)
        for feature in job.features:
            finish = functools.partial(feature.run, finish, context)
        finish()


def _take_steps(job: Job, recorder: Recorder, stop: StopRequest) -> None:
    progress, monitor = recorder.progress, recorder.monitor
    recorder.log_start()
    started = time.perf_counter() - progress["seconds"]
    with recorder.observer.progress(job.step, job.steps):
        while not job.is_finished and not progress["converged"]:
            job.advance()
            recorder.log(monitor.look())
            last = job.is_finished or progress["converged"]
            may_ask = stop.is_free or job.step % job.round_steps == 0
            stopping = not last and may_ask and stop.is_due(job.step)
            if last or stopping or job.step % job.config.train.checkpoint_every == 0:
                progress["seconds"] = time.perf_counter() - started
                recorder.save()
            if stopping:
                raise Interrupted(
                    f"Interrupted, and saved at step {job.step}. Run the same command to resume."
                )
    if not progress["metrics"]:  # the last checkpoint was at the end, and holds no scores
        monitor.look()
    recorder.conclude()
