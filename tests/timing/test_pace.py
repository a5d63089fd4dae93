"""Slow agents take fewer rows, or hold a gradient. Times here are made up, and never measured."""

import threading
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from processes import command, on_ranks, rank, summary

import torchdec as td
from torchdec.config import load_layers
from torchdec.runs.logs import read_metrics
from torchdec.training.feature import SetUp
from torchdec.training.opening import new_job
from torchdec.training.tasks.model_task import ModelTask
from torchdec.training.tasks.problem_task import ProblemTask


def job_of(*words):
    return new_job(SetUp(load_layers(None, list(words)).config(), compares=True))


def one_slow(agents, times):
    return f"clock={{compute: {[times] + [1] * (agents - 1)}, latency: 0, bandwidth: null}}"


def test_a_slow_agent_takes_the_rows_that_fit_and_keeps_its_share():
    words = ["data.partition=dirichlet", one_slow(8, 4), "dtype=float64"]
    paced, plain = job_of(*words, "train.pace=auto"), job_of(*words)
    paced.advance()
    (_, weights), (_, whole) = paced.task.batches.at(0), plain.task.batches.at(0)
    assert (weights > 0).sum(1).tolist() == [8] + [32] * 7
    torch.testing.assert_close(weights.sum(1), whole.sum(1))
    assert paced.measure()["simulated_seconds"] == 1 and paced.measure()["fewest_rows"] == 8


@pytest.mark.parametrize("batch", [32, "full"])
def test_nearly_equal_agents_are_left_alone(batch):
    words = [one_slow(8, 1.4), f"train.batch_size={batch}"]
    jobs = [job_of(*words, "train.pace=auto"), job_of(*words)]
    for job in jobs * 5:
        job.advance()
    assert torch.equal(*(job.rows() for job in jobs))


def made_up_seconds(seconds_per_row):
    """From now on, this process's time passes only by the rows that it computes."""
    now, compute = [0.0], ModelTask.compute_gradients

    def timed(task, step):
        losses = compute(task, step)
        now[0] += losses.numel() * seconds_per_row(step)
        return losses

    ModelTask.compute_gradients, time.perf_counter = timed, lambda: now[0]


RUN = ["train", "topology.agents=3", "model.hidden=4", "train={log_every: 10, eval_every: 999}"]


def train_with_a_slow_rank(*words):
    made_up_seconds(lambda step: 8 if rank() == (step >= 30) else 1)
    return command(*RUN, "train.schedule=constant", "out=site{rank}", *words)


def test_real_ranks_follow_a_speed_that_changes_and_resume():
    for steps in (50, 70):
        on_ranks(3, train_with_a_slow_rank, "train.pace=auto", f"train.steps={steps}")
    logs = [read_metrics(Path(f"site{site}/metrics.csv")) for site in range(3)]
    rows = [[metrics["own_rows"] for _, metrics in log] for log in logs]
    assert rows == [[4] * 3 + [32] * 4, [32] * 3 + [4] * 4, [32] * 7]
    assert summary("site2")["pace"] == 32 and summary("site2")["resumed_from"] == 50


def train_and_wait():
    from torchdec.network.collectives.collective import Collective

    made_up_seconds(lambda step: 8 if rank() == 1 else 1)
    Collective.seconds_waited = property(lambda _: 0 if rank() == 1 else 7 * time.perf_counter())
    return command(*RUN, "train.steps=20", "out=site{rank}")


def test_the_site_that_holds_the_others_up_is_named_with_the_remedy():
    for _, output in on_ranks(3, train_and_wait):
        assert "Step 10: rank 1 (agent 1) holds the others up" in output
    result = summary("site0")
    assert "train.pace=auto" in result["slow_site"]
    assert [own["seconds_computing"] for own in result["times"]] == [640, 5120, 640]
    assert read_metrics(Path("site0/metrics.csv"))[-1][1]["seconds_waiting"] == 7 * 640


def script():
    now, counts = [0.0], []
    time.perf_counter = lambda: now[0]
    pace = td.Pace(network := td.Network(td.topology.ring(3)), 60)
    for step in range(30):
        if step == 20:
            saved, pace = pace.state_dict(), td.Pace(network, 60)
            pace.load_state_dict(saved)
        with pace.rows() as count:
            now[0] += 20 + count * (10 if rank() == 2 else 1)  # some of it is fixed
        counts.append(count)
    return counts[19], counts[-1]


def test_a_script_is_paced_although_part_of_its_time_is_fixed():
    first, second, slow = on_ranks(3, script)
    assert first == second == (60, 60) and set(slow) <= {5, 6}


@pytest.mark.parametrize("usual", [1.2, 3])
def test_a_machine_whose_time_does_not_fall_with_its_rows_gets_them_back(usual, monkeypatch):
    now, counts = [0.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    pace = td.Pace(td.Network(td.topology.ring(1)), 32, seconds=1.0)
    for step in range(200):
        with pace.rows() as count:
            now[0] += 10 if step < 5 else usual
        counts.append(count)
    assert min(counts) == 1 and counts[50:].count(32) > 100


LEAST_SQUARES = ["problem={name: least_squares, rows: 10, features: 5}", "optimizer=nids"]
GRAPHS = ["{name: ring, agents: 16, directed: false}", "{name: random, agents: 16, directed: true}"]


def seconds_to_the_optimum(*words, most=3000):
    job = job_of(*LEAST_SQUARES, one_slow(16, 10), *words)
    while job.step < most and 1e-8 < (error := job.task.measure()["error"]) < 1e3:
        for _ in range(10):
            job.advance()
    return job.measure()["simulated_seconds"] if error <= 1e-8 else np.inf


@pytest.mark.long
@pytest.mark.parametrize("graph", GRAPHS)
def test_held_gradients_halve_the_time_of_waiting(graph):
    def best(*words):
        steps = (0.2, 0.4, 0.7, 1.0, 1.4, 1.9)
        words = [f"topology={graph}", *words]
        return min(seconds_to_the_optimum(*words, f"optimizer.lr={lr}/L", most=700) for lr in steps)

    waiting = best()
    assert best("train.pace=auto") < waiting / 2 < np.inf
    assert seconds_to_the_optimum(f"topology={graph}", "train.pace=auto") < waiting / 2


@pytest.mark.parametrize(
    ("bound", "oldest", "seconds"), [("null", 18, 1), (4, 4, 10 / 2.5), (0, 0, 10)]
)
def test_no_gradient_is_older_than_the_bound(bound, oldest, seconds):
    words = [f"topology={GRAPHS[0]}", one_slow(16, 10), "train.pace=auto"]
    job = job_of(*LEAST_SQUARES, *words, f"train.max_gradient_age={bound}")
    figures = []
    for _ in range(2):
        for _ in range(60):
            job.advance()
        figures.append(job.measure())
    assert figures[1]["oldest_gradient"] == oldest
    assert figures[1]["simulated_seconds"] - figures[0]["simulated_seconds"] <= 60 * seconds + 1e-6


def test_a_held_gradient_is_the_one_of_the_step_at_which_it_was_begun():
    job = job_of(*LEAST_SQUARES, "topology.agents=3", one_slow(3, 3), "train.pace=auto")
    fresh, used = [], []
    for _ in range(9):
        fresh.append(job.task.gradient(job.task.x.detach()).clone())
        job.advance()
        used.append(job.task.x.grad)
    for step, begun in enumerate([0, 0, 0, 1, 1, 1, 4, 4, 4]):
        assert torch.equal(used[step][0], fresh[begun][0])
        assert torch.equal(used[step][1:], fresh[step][1:])


def solve_with_a_slow_rank(kind, *words):
    compute, threads = kind.compute_gradients, set()

    def slow(task, step):
        threads.add(threading.current_thread() is threading.main_thread())
        time.sleep(0.02 * (rank() == 1))
        return compute(task, step)

    kind.compute_gradients = slow
    return command("train", "topology.agents=3", "train.pace=0.005", "out=run", *words)[0], threads


@pytest.mark.parametrize(
    ("kind", "words", "figure"),
    [
        (ProblemTask, LEAST_SQUARES, "error"),
        (
            ModelTask,
            ["data.name=iris", "model=linear", "prox=null", "dtype=float64", "optimizer=nids"]
            + ["optimizer={weight_decay: 1, momentum: 0}", "train.schedule=constant"],
            "distance",
        ),
    ],
)
def test_a_real_slow_rank_computes_in_the_background_and_all_reach_the_optimum(kind, words, figure):
    limits = ["train={steps: 350, max_gradient_age: 6, log_every: 50}"]
    results = on_ranks(3, solve_with_a_slow_rank, kind, *words, *limits)
    assert [status for status, _ in results] == [0] * 3 and False in results[1][1]
    assert summary()[figure] < 1e-6
    assert 0 < max(m["oldest_gradient"] for _, m in read_metrics(Path("run/metrics.csv"))) <= 6
