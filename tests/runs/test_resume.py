"""Runs that are killed, interrupted, repeated and extended."""

import csv
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
from processes import ROOT, Ranks, command, on_ranks, summary, torchrun, wait_until
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

RUN = [
    "train",
    "dtype=float64",
    "train.steps=160",
    "train.checkpoint_every=20",
    "train.log_every=10",
    "model.hidden=8",
    "timeout=30",
]


def assert_same_weights(tolerance=0):
    torch.testing.assert_close(
        torch.load("run/model.pt"), torch.load("whole/model.pt"), rtol=0, atol=tolerance
    )


def assert_each_step_logged_once(last=160):
    with open("run/metrics.csv") as file:
        assert [int(row["step"]) for row in csv.DictReader(file)] == list(range(10, last + 1, 10))
    assert [e.step for e in EventAccumulator("run").Reload().Scalars("loss")] == list(
        range(10, last + 1, 10)
    )


def die_at_rename(count, *words):
    """Kills this rank in a save, just before its `count`-th rename of a checkpoint's file."""
    replace, seen = Path.replace, []

    def deadly(path, target):
        seen.extend([path] * path.name.startswith(".agents"))
        if len(seen) == count and os.environ["RANK"] == str(int(os.environ["WORLD_SIZE"]) - 1):
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(path, target)

    Path.replace = deadly
    return command(*words)


@pytest.mark.parametrize(("before", "after", "save"), [(1, 1, 1), (2, 2, 3), (3, 2, 5)])
def test_a_run_killed_during_a_save_resumes(before, after, save):
    on_ranks(before, command, *RUN, "out=whole")
    with Ranks(before, die_at_rename, save, *RUN, "out=run") as job:
        assert [result and result[0] for result in job.wait()] == [1] * (before - 1) + [None]
    assert on_ranks(after, command, *RUN, "out=run")[0][0] == 0
    assert summary()["resumed_from"] == 20 * (save - 1)
    assert_same_weights(0 if before == after else 1e-8)
    assert_each_step_logged_once()
    assert len(list(Path("run/checkpoints").iterdir())) == 2


@pytest.mark.parametrize(("ranks", "kind"), [(1, signal.SIGINT), (3, signal.SIGTERM)])
def test_a_signal_saves_at_one_common_step(ranks, kind):
    with Ranks(
        ranks, command, *RUN, "train.steps=1000000", "train.checkpoint_every=1000000", "out=run"
    ) as job:
        wait_until(
            lambda: (
                Path("run/metrics.csv").exists() and "\n20," in Path("run/metrics.csv").read_text()
            )
        )
        status, output = command(*RUN, "out=run", "--overwrite")
        assert status == 2 and "Another job" in output
        os.kill(job.processes[-1].pid, kind)
        results = job.wait()
    (saved,) = Path("run/checkpoints").iterdir()
    step = int(saved.name.removeprefix("step-"))
    assert all(status == 1 and f"saved at step {step}." in output for status, output in results)
    assert len(list(saved.iterdir())) == ranks


def test_torchrun_restarts_a_killed_worker_even_if_it_returns_slowly():
    Path("worker.py").write_text(
        "import os, signal, sys, time\n"
        "from torchdec.cli import main\n"
        "from torchdec.training.job import Job\n"
        "first, advance = os.environ['TORCHELASTIC_RESTART_COUNT'] == '0', Job.advance\n"
        "def deadly(job):\n"
        "    if first and job.step == 110 and job.network.rank == 1:\n"
        "        os.kill(os.getpid(), signal.SIGKILL)\n"
        "    advance(job)\n"
        "Job.advance = deadly\n"
        "time.sleep(0 if first else 2 * int(os.environ['RANK']))\n"
        "sys.exit(main())\n"
    )
    on_ranks(2, command, *RUN, "out=whole")
    status, output = torchrun(2, "--max-restarts", 1, "worker.py", *RUN, "out=run", "--overwrite")
    assert status == 0 and summary()["resumed_from"] == 100, output
    assert_same_weights()


def test_a_larger_number_of_steps_extends_a_run_on_separate_disks():
    steady = [*RUN, "train.schedule=constant"]
    on_ranks(2, command, *steady, "out=whole")
    on_ranks(2, command, *steady, "train.steps=100", "out=disk{rank}")
    on_ranks(2, command, *steady, "out=disk{rank}")
    Path("disk1").rename("run")
    assert summary()["resumed_from"] == summary("disk0")["resumed_from"] == 100
    assert_same_weights()
    assert_each_step_logged_once()


def test_nothing_is_overwritten_without_the_flag(cli):
    short = [*RUN, "train.steps=20", "out=run"]
    cli(*short)
    Path("run/results.csv").write_text("mine")
    before = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    assert cli(*short)[0] == 0
    for change, words in [
        ("optimizer.lr=0.01", "optimizer.lr was 0.02"),
        ("train.steps=10", "only 10"),
    ]:
        status, output = cli(*short, change)
        assert status == 2 and words in output and "--overwrite" in output
    assert before == {path: path.read_bytes() for path in before}
    assert cli(*short, "--overwrite", "optimizer.lr=0.01")[0] == 0
    assert (summary()["lr"], summary()["resumed_from"]) == (0.01, 0) and Path(
        "run/results.csv"
    ).exists()


def test_a_folder_of_the_users_own_files_is_left_alone(cli):
    Path("model.pt").write_text("mine")
    assert cli(*RUN, "out=.", "--overwrite")[0] == 2 and Path("model.pt").read_text() == "mine"


def test_changed_data_is_another_run(cli):
    words = ["train", "data.file=t.csv", "data.test_fraction=0", "topology.agents=2", "out=run"]
    Path("t.csv").write_text("a,y\n1,0\n2,1\n3,0\n4,1\n")
    assert cli(*words, "train.steps=2")[0] == 0
    Path("t.csv").write_text("a,y\n1,0\n2,1\n3,0\n9,1\n")
    status, output = cli(*words, "train.steps=4")
    assert status == 2 and "the data was" in output


def test_changed_code_warns_or_gets_a_new_folder(cli):
    source = "import networkx, torch\nNet = torch.nn.Linear\n"
    source += "def graph(): return networkx.random_labeled_tree(6)\n"
    words = ["train", "model.name=own.py:Net", "topology.name=own.py:graph", "train.steps=2"]
    for change, folders in [("", 1), ("# a comment", 1), ("x = 1", 2)]:
        Path("own.py").write_text(source + change)
        (status, output), _ = cli(*words, "out=run"), cli(*words)
        assert status == 0 and ("code of model changed" in output) == (folders == 2)
        assert len(list(Path("runs").iterdir())) == folders


def test_a_run_folder_of_format_1_opens(cli):
    shutil.copytree(ROOT / "tests/stored/format-1", "run")
    old = torch.load("run/model.pt")
    assert cli("train", "run/config.yaml")[0] == 0
    assert cli("train", "run/config.yaml", "out=fresh")[0] == 0
    torch.testing.assert_close(torch.load("fresh/model.pt"), old, rtol=0, atol=1e-10)
    assert cli("train", "run/config.yaml", "train.steps=40")[0] == 0
    assert cli("train", "run/config.yaml", "train.steps=40", "out=whole")[0] == 0
    assert summary()["resumed_from"] == 20
    assert_same_weights(1e-10)
    assert_each_step_logged_once(40)
