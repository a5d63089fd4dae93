"""Sites that die, stall and return, on real processes."""

import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from processes import Ranks, command, rank, summary, wait_until

import torchdec as td

RUN = [
    "train",
    "elastic=true",
    "dtype=float64",
    "topology.agents=4",
    "data={files: '{agent}.csv', test_fraction: 0, standardize: false}",
    "model={name: linear, bias: false}",
    "loss=least_squares",
    "prox=null",
    "optimizer={lr: auto, momentum: 0, weight_decay: 0.1}",
    "train={steps: 450, batch_size: full, schedule: constant, log_every: 25, eval_every: 450}",
    "train.checkpoint_every=25",
    "timeout=30",
    "out=site{rank}",
]
NIDS = ["optimizer.name=nids", "topology.directed=false"]


@pytest.fixture(autouse=True)
def tables():
    rng = np.random.default_rng(0)
    for site in range(4):
        x = rng.standard_normal((20 + 5 * site, 3))
        table = np.column_stack([x, x @ rng.standard_normal(3)])
        np.savetxt(f"{site}.csv", table, delimiter=",", header="a,b,c,y", comments="")
    Path("hold").touch()


def site(*words):
    """From step 30 on it crawls, for as long as the file "hold" is there."""
    from torchdec.training.job import Job

    def advance(job, original=Job.advance):
        time.sleep(0.2 * (job.step >= 30 and Path("hold").exists()))
        original(job)
        if job.step >= 30 and Path("hold").exists():
            Path(f"at{rank()}").write_text(f"{len(job.network.alive)}")

    Job.advance = advance
    return command(*RUN, *words)


def slow_to_regroup(*words):
    """As on a busy machine, where other threads run between a new group and its first step."""
    from torchdec.network.elastic import group

    start = group.Heartbeats
    group.Heartbeats = lambda *arguments: (time.sleep(0.1), start(*arguments))[1]
    return site(*words)


def all_see(count, sites):
    wait_until(
        lambda: all(
            Path(f"at{s}").exists() and Path(f"at{s}").read_text() == str(count) for s in sites
        )
    )


def assert_optimum_of(job, sites, within=1e-7, ridge=0.1):
    Path("hold").unlink()
    results = job.wait(sites)
    assert [result[0] for result in results] == [0] * len(sites), results
    table = np.concatenate([np.loadtxt(f"{s}.csv", delimiter=",", skiprows=1) for s in sites])
    x, y = table[:, :3], table[:, 3]
    solution = np.linalg.solve(x.T @ x + ridge * len(x) * np.eye(3), x.T @ y)
    for own in sites:
        np.testing.assert_allclose(
            torch.load(f"site{own}/model.pt")["weight"][0], solution, rtol=0, atol=within
        )
        assert summary(f"site{own}")["missing"] == sorted({0, 1, 2, 3} - set(sites))
    return [output for _, output in results]


@pytest.mark.parametrize(("victim", "method"), [(0, []), (2, NIDS)])
def test_the_survivors_finish_on_their_own_optimum(victim, method):
    with Ranks(4, site, *method) as job:
        all_see(4, range(4))
        job.kill(victim)
        for output in assert_optimum_of(job, [s for s in range(4) if s != victim]):
            assert f"3 of 4 agents are present. Missing: {victim}." in output


@pytest.mark.parametrize("method", [[], NIDS])
def test_sites_return_with_or_without_their_folders(method):
    with Ranks(4, slow_to_regroup, *method) as job:
        for victim, keeps in [(0, bool(method)), (3, not method)]:
            all_see(4, range(4))
            job.kill(victim), Path(f"at{victim}").unlink()
            all_see(3, {0, 1, 2, 3} - {victim})
            if not keeps:
                shutil.rmtree(f"site{victim}")
            job.start(victim, site, *method)
        all_see(4, range(4))
        assert_optimum_of(job, range(4))


@pytest.mark.parametrize(
    ("method", "within"),
    [
        (["optimizer={name: local_adam, lr: 0.02, local_steps: 4, weight_decay: 0}"], 1e-3),
        (["optimizer={name: allreduce, lr: 0.2, weight_decay: 0}", "compression=quantize"], 1e-7),
    ],
)
def test_methods_on_the_exact_mean_take_a_site_back(method, within):
    words = [*method, "train.schedule=cosine", "train.steps=600"]
    with Ranks(4, site, *words) as job:
        all_see(4, range(4))
        job.kill(1), Path("at1").unlink()
        all_see(3, [0, 2, 3])
        job.start(1, site, *words)
        all_see(4, range(4))
        assert_optimum_of(job, range(4), within, ridge=0)


def test_strangers_are_turned_away_and_a_job_whose_sites_all_died_resumes():
    with Ranks(4, site) as job:
        all_see(4, range(4))
        job.kill(1)
        shutil.copytree("site1", "other")
        Path("other/members.json").write_text('{"job": "another", "addresses": []}')
        for words, message in [("seed=1", "disagree on seed"), ("out=other", "another one")]:
            job.start(1, site, words)
            ((status, output),) = job.wait([1])
            assert status == 2 and message in output
        all_see(3, [0, 2, 3])
        for own in (0, 2, 3):
            job.kill(own)
        for own in range(4):
            job.start(own, site)
        assert_optimum_of(job, range(4))
        assert summary("site0")["resumed_from"] >= 20


def test_a_site_returns_with_more_rows_and_all_are_weighed_anew():
    with Ranks(4, site, "train.log_every=15") as job:
        all_see(4, range(4))
        job.kill(2), Path("at2").unlink()
        all_see(3, [0, 1, 3])
        with open("2.csv", "a") as file:
            file.write("1,2,0.5,4\n" * 30)
        job.start(2, site, "train.log_every=15")
        all_see(4, range(4))
        assert "returned with other rows" in assert_optimum_of(job, range(4))[0]


def dying(where, *words):
    """Rank 1 dies once, during the set-up or between the other ranks' last results."""
    from torchdec.training import job, recorder

    owner, name = {"set-up": (job, "build_optimizer"), "end": (recorder, "summarize")}[where]
    original = getattr(owner, name)

    def deadly(*arguments):
        if where == "end":
            result = original(*arguments)
        if rank() == 1 and not Path("died").exists():
            Path("died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        if where == "end" and rank() == 2 and not Path("failed").exists():
            Path("failed").touch()
            raise td.CommunicationError("as if the last message had not come")
        return result if where == "end" else original(*arguments)

    setattr(owner, name, deadly)
    return command(*RUN, "train.steps=30", *words)


def test_the_others_wait_for_a_rank_that_is_killed_during_the_set_up():
    with Ranks(4, dying, "set-up") as job:
        assert job.wait([1]) == [None]
        job.start(1, dying, "set-up")
        results = job.wait()
    assert [status for status, _ in results] == [0] * 4 and "start again" in results[0][1]


def test_all_finish_after_a_death_in_the_last_step_and_the_record_stays():
    with Ranks(4, dying, "end") as job:
        assert [result[0] for result in job.wait([0, 2, 3], limit=25)] == [0] * 3
    before = summary("site0")
    assert before["absences"] == [{"agent": "1", "from_step": 29, "until_step": None}]
    with Ranks(4, dying, "end") as job:
        results = job.wait()
    assert [status for status, _ in results] == [0, 2, 0, 0]
    assert "finished without this rank" in results[1][1]
    assert summary("site0") == before and before["missing"] == [1]


def test_a_minority_saves_and_waits_and_stalled_sites_rejoin():
    with Ranks(4, site, "timeout=2", "train={checkpoint_every: 1000, schedule: cosine}") as job:
        all_see(4, range(4))
        for stalled, sign in [
            ([2], lambda: all_see(3, [0, 1, 3])),
            ([0, 1], lambda: wait_until(lambda: list(Path("site3").glob("checkpoints/step-*")))),
        ]:
            for own in stalled:
                os.kill(job.processes[own].pid, signal.SIGSTOP)
            sign()
            for own in range(4):
                Path(f"at{own}").unlink(missing_ok=True)
            for own in stalled:
                os.kill(job.processes[own].pid, signal.SIGCONT)
            all_see(4, range(4))
        assert "no majority" in assert_optimum_of(job, range(4))[3]


def script():
    network = td.Network(td.topology.ring(6, directed=True), elastic=True, timeout=30)
    targets = torch.arange(6.0).double()[network.local] ** 2
    x = network.parameter(torch.zeros(2).double())
    optimizer = td.optim.ExtraPush([x], network, 0.3)
    for step in range(500):
        if (step, rank()) == (40, 1):
            os.kill(os.getpid(), signal.SIGKILL)
        x.grad = x.detach() - targets
        optimizer.step()
        if step % 2:
            td.consensus_error(x, network)
    return network.alive, network.gather(x)[network.alive].tolist()


def test_a_script_goes_on_in_its_own_loop():
    with Ranks(3, script) as job:
        for alive, x in job.wait([0, 2]):
            assert alive == [0, 1, 4, 5] and x == pytest.approx([10.5] * 4, abs=1e-7)
