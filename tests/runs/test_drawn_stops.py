"""A run that is stopped or killed at a drawn step goes on to the undisturbed run's very results."""

import contextlib
import os
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from jobs import COMMON, FEATURES, JOBS, SECURE, STEPS, write_files
from processes import Ranks, command, on_ranks, rank, summary

from torchdec.runs.logs import read_metrics
from torchdec.training.job import Job
from torchdec.training.recorder import Recorder


class Killed(BaseException):
    pass


def remembered(thing, path="job", seen=None):
    """All numbers and texts that an object of the run's own code holds, by their paths."""
    seen = set() if seen is None else seen
    if isinstance(thing, torch.Tensor | np.ndarray):
        yield path, repr(thing.tolist())
    elif isinstance(thing, int | float | str | np.number):
        yield path, repr(thing)
    elif isinstance(thing, dict | list | tuple):
        for key, own in enumerate(thing.values() if isinstance(thing, dict) else thing):
            yield from remembered(own, f"{path}[{key}]", seen)
    elif type(thing).__module__.startswith("torchdec.training") and id(thing) not in seen:
        seen.add(id(thing))
        for key in sorted(vars(thing).keys() - getattr(thing, "unsaved", ())):
            yield from remembered(vars(thing)[key], f"{path}.{type(thing).__name__}.{key}", seen)


@contextlib.contextmanager
def ended_at(step, how):
    """Yields what the job remembers after each step. Past the last, it ends before the results."""
    advance, conclude, memories = Job.advance, Recorder.conclude, {}

    def advance_or_end(job):
        if job.step + 1 == step and how == "kill":
            raise Killed
        if job.step + 1 == step:
            signal.raise_signal(signal.SIGTERM)
        advance(job)
        memories[job.step] = dict(remembered(job))

    def conclude_or_end(recorder):
        if step:
            raise Killed
        conclude(recorder)

    with (
        mock.patch.object(Job, "advance", advance_or_end),
        mock.patch.object(Recorder, "conclude", conclude_or_end),
        contextlib.suppress(Killed),
    ):
        yield memories


def results(folder):
    figures = {k: v for k, v in summary(folder).items() if k not in ("seconds", "resumed_from")}
    models = {str(p.relative_to(folder)): torch.load(p) for p in Path(folder).rglob("model.pt")}
    weights = {(name, k): v.tolist() for name, own in models.items() for k, v in own.items()}
    return figures, read_metrics(Path(folder, "metrics.csv")), weights


@pytest.mark.long
@pytest.mark.draws(len(FEATURES))
def test_a_drawn_stop(cli, seed):
    name, rng = list(JOBS)[seed % len(JOBS)], np.random.default_rng([seed, 7])
    write_files("pretrained" in name)
    words = [*COMMON, *JOBS[name], "dtype=float64"]
    with ended_at(0, None) as expected:
        status, output = cli(*words, "out=whole")
    assert status == 0, output
    # A killed private run has spent the budget of steps that it cannot take again.
    ways = ["signal"] if "privacy" in " ".join(words) else ["signal", "kill"]
    stops = [(step, rng.choice(ways)) for step in sorted(rng.choice(STEPS + 2, 2, False) + 1)]
    for step, how in [*stops, (0, None)]:
        with ended_at(step, how) as memories:
            status, output = cli(*words, "out=run")
        for own in memories:
            changed = [key for key in expected[own] if memories[own].get(key) != expected[own][key]]
            assert not changed, f"{name}, stopped at {stops}: at step {own}"
    assert status == 0, output
    assert results("run") == results("whole"), f"{name}, stopped at {stops}"


METHODS = ["diloco, local_steps: 16", "local_adam, local_steps: 11", "allreduce"]


def site_that_ends(step, kind, *words):
    advance = Job.advance

    def advance_or_end(job):
        if job.step + 1 >= step and not (mark := Path(f"ended-{rank()}")).exists():
            mark.touch()
            os.kill(os.getpid(), kind)
        advance(job)

    Job.advance = advance_or_end
    return command(*words)


@pytest.mark.draws(1)
def test_three_secure_sites_that_each_end_at_a_drawn_step(seed):
    rng = np.random.default_rng([seed, 8])
    first = rng.integers(1, 36)  # in half of the draws, all end within a few steps
    steps = rng.integers(first, first + 12, 3) if seed % 2 == 0 else rng.integers(1, 48, 3)
    assert_sites_go_on(METHODS[seed % 3], steps, rng.choice([signal.SIGTERM, signal.SIGKILL], 3))


def test_secure_sites_that_end_within_one_round_keep_a_common_checkpoint():
    assert_sites_go_on(METHODS[0], [18, 31, 31], [signal.SIGKILL, signal.SIGTERM, signal.SIGTERM])


def assert_sites_go_on(method, steps, kinds):
    write_files()
    words = [*SECURE, f"optimizer={{name: {method}, lr: 0.01}}"]
    for status, output in on_ranks(3, command, *words, "out=whole{rank}"):
        assert status == 0, output
    with Ranks(3, None) as job:
        job.keep_starting(
            [
                (site_that_ends, *own, *words, "out=run{rank}")
                for own in zip(steps, kinds, strict=True)
            ]
        )
    for site in range(3):
        assert Path(f"ended-{site}").exists()
        (figures, logged, weights), whole = results(f"run{site}"), results(f"whole{site}")
        assert weights == whole[2] and figures["test_loss"] == whole[0]["test_loss"]
        assert [(k, own["loss"]) for k, own in logged] == [(k, own["loss"]) for k, own in whole[1]]
