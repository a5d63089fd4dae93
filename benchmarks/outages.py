"""The trials of faults.py on elastic jobs of 4 sites, each with its own table and folder."""

import argparse
import contextlib
import io
import itertools
import json
import multiprocessing
import os
import random
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hosts import hosts

SITES = range(4)
TABLES = [
    "dtype=float64",
    "data={files: '{agent}.csv', test_fraction: 0, standardize: false}",
    "model={name: linear, bias: false}",
    "loss=least_squares",
    "optimizer={lr: auto, momentum: 0}",
    "train={steps: 450, batch_size: full, schedule: constant, log_every: 25, eval_every: 450}",
    "train.checkpoint_every=100",
]
COMMON = ["train", "elastic=true", "topology.agents=4", "prox=null"]
NIDS = ["optimizer.name=nids", "topology.directed=false"]
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        "torch._dynamo",
        "torchdec.training.loop",
        "torchdec.cli.display",
        "matplotlib.figure",
        "networkx",
        "torchvision",
    ]
)


def site(folder: Path, variables: dict[str, str], words: list[str]) -> None:
    """The command line, which notes each step, and crawls while the file "hold" is there."""
    from torchdec.cli import main
    from torchdec.training.job import Job

    os.environ.update(variables)
    os.chdir(folder)
    torch.set_num_threads(1)
    rank, advance, begin = os.environ["RANK"], Job.advance, Job.begin

    def begun(job: Job) -> None:
        die_if_asked("set-up")
        begin(job)

    def die_if_asked(when: str) -> None:
        if (mark := Path(f"die{rank}-{when}")).exists():
            mark.unlink()
            os.kill(os.getpid(), signal.SIGKILL)

    def noted(job: Job) -> None:
        time.sleep(0.1 * (job.step > 5 and Path("hold").exists()))
        if job.step == 100 and (mark := Path(f"compute{rank}")).exists():
            deadline = time.monotonic() + float(mark.read_text())
            while time.monotonic() < deadline:
                torch.ones(300, 300) @ torch.ones(300, 300)
        advance(job)
        if job.step == job.steps:
            time.sleep(0.03 * random.random())  # the others get part of the way to their end
            die_if_asked("end")
        print(time.time(), job.step, len(job.network.alive), file=notes)

    Job.advance, Job.begin = noted, begun
    with open(f"steps{rank}", "a", buffering=1) as notes, contextlib.redirect_stdout(io.StringIO()):
        sys.exit(main([*COMMON, *words, f"out=site{rank}"]))


class Sites(contextlib.AbstractContextManager):
    def __init__(
        self, folder: Path, words: list[str], hold: bool = True, first: Any = SITES
    ) -> None:
        self.folder, self._words, self.processes = write_tables(folder), words, {}
        if hold:
            (folder / "hold").touch()
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self._port = str(probe.getsockname()[1])
        for rank in first:
            self.start(rank)

    def __exit__(self, *error: Any) -> None:
        for process in self.processes.values():  # all at once, or the last report the first's end
            process.kill()
        for process in self.processes.values():
            process.join()

    def start(self, rank: int) -> None:
        place = {"RANK": str(rank), "WORLD_SIZE": "4", "GLOO_SOCKET_IFNAME": "lo"}
        place |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": self._port}
        self.processes[rank] = FORKS.Process(target=site, args=(self.folder, place, self._words))
        self.processes[rank].start()

    def kill(self, rank: int) -> None:
        self.processes[rank].kill()
        self.processes.pop(rank).join()

    def notes(self, rank: int) -> np.ndarray:
        """The time, the step and the number of agents present."""
        path = self.folder / f"steps{rank}"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return np.array([line.split() for line in lines], float).reshape(-1, 3)

    def settle(self, ranks: Any) -> None:
        """Wait until these ranks step, with just one another."""
        now, count = time.time(), len(ranks)
        wait_until(
            lambda: all(
                ((n := self.notes(r)[-1:])[:, 0] > now).any() and n[0, 2] == count for r in ranks
            )
        )

    def finish(self) -> None:
        (self.folder / "hold").unlink(missing_ok=True)
        for rank, process in self.processes.items():
            process.join(600)
            assert process.exitcode == 0, f"rank {rank} ended with {process.exitcode}"


def wait_until(condition: Callable[[], Any]) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "the job hangs"
        time.sleep(0.02)


def write_tables(folder: Path) -> Path:
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    for rank in SITES:
        x = rng.standard_normal((20 + 5 * rank, 3))
        table = np.column_stack([x, x @ rng.standard_normal(3)])
        np.savetxt(folder / f"{rank}.csv", table, delimiter=",", header="a,b,c,y", comments="")
    return folder


def distance(folder: Path, ranks: Any, finishers: Any = None) -> float:
    """Of these sites' models, or the `finishers`', from the optimum of the sites' rows."""
    table = np.concatenate(
        [np.loadtxt(folder / f"{r}.csv", delimiter=",", skiprows=1) for r in ranks]
    )
    solution = np.linalg.lstsq(table[:, :3], table[:, 3])[0]
    models = (
        torch.load(folder / f"site{r}/model.pt")["weight"].numpy() for r in finishers or ranks
    )
    gap = max(float(np.abs(model - solution).max()) for model in models)
    assert gap < 1e-7, f"off by {gap}"
    return gap


def disturb(job: Sites, rng: random.Random, last: bool) -> str:
    kind, (first, second) = rng.choice(["kill", "double kill", "stall"]), rng.sample(SITES, 2)
    time.sleep(0.1 * rng.random())
    if kind == "stall":
        os.kill(job.processes[first].pid, signal.SIGSTOP)
        job.settle(set(SITES) - {first})
        os.kill(job.processes[first].pid, signal.SIGCONT)
        return f"stall {first}"
    victims = [first, second][: 1 + (kind != "kill")]
    for victim in victims:
        job.kill(victim)
        time.sleep(0.15 * rng.random())  # the second falls while the others are agreeing
    if len(victims) == 1 or 0 not in victims:
        job.settle(set(SITES) - set(victims))
        if last and rng.random() < 0.5:
            return f"{kind} {victims} for good"
    for victim in victims:
        if rng.random() < 0.5:
            shutil.rmtree(job.folder / f"site{victim}")
        job.start(victim)
    return f"{kind} {victims}"


def start_with_a_death(job: Sites, victim: int) -> None:
    (job.folder / f"die{victim}-set-up").touch()
    for rank in SITES:
        job.start(rank)
    job.processes[victim].join()
    job.start(victim)


def starts(args: argparse.Namespace, folder: Path) -> None:
    for trial in range(args.count):
        rng = random.Random(f"{args.seed} {trial}")
        order = rng.sample(SITES, len(SITES))
        with Sites(folder / str(trial), [*TABLES, "train.steps=5"], False, first=()) as job:
            for rank in order:
                job.start(rank)
                time.sleep(0.4 * rng.random())
            job.finish()
    print(f"All {args.count} jobs started and finished.")


def silence(args: argparse.Namespace, folder: Path) -> None:
    """With the default timeout."""
    with Sites(folder / "frozen", TABLES) as job:
        job.settle(SITES)
        os.kill(job.processes[1].pid, signal.SIGSTOP)
        job.settle((0, 2, 3))
        print(f"A frozen site cost the others {np.diff(job.notes(0)[:, 0]).max():.1f} s.")
    with Sites(folder / "busy", TABLES, hold=False, first=()) as job:
        (job.folder / "compute1").write_text("60")
        for rank in SITES:
            job.start(rank)
        job.finish()
        pause, fewest = np.diff(job.notes(0)[:, 0]).max(), job.notes(0)[:, 2].min()
        print(f"While a site computed for {pause:.0f} s, {fewest:.0f} of 4 stayed in the job.")
        assert fewest == 4


def elastic(args: argparse.Namespace, folder: Path) -> None:
    for trial in range(args.count):
        rng, events = random.Random(f"{args.seed} {trial}"), []
        words = [
            *TABLES,
            "timeout=2",
            *NIDS * (trial % 2),
            *["train.schedule=cosine"] * (trial % 3 > 0),
        ]
        with Sites(folder / str(trial), words, first=()) as job:
            start_with_a_death(job, victim := rng.choice(SITES))
            events.append(f"kill [{victim}] in the set-up")
            for last in (False, True):
                job.settle(SITES)
                events.append(disturb(job, rng, last))
            job.settle(job.processes)
            present, victim = list(job.processes), rng.choice(SITES)
            if len(present) == len(SITES):
                (job.folder / f"die{victim}-end").touch()
                events.append(f"kill [{victim}] in the last step")
                del job.processes[victim]
            job.finish()
            gap = distance(job.folder, present, job.processes)
            print(f"{trial}: {', '.join(events)}: off by {gap:.1e}", flush=True)
    print(f"All {args.count} jobs ended on the optimum of the sites that were left.")


def split(args: argparse.Namespace, folder: Path) -> None:
    (write_tables(folder) / "hold").touch()
    script = "import outages, sys; outages.site(sys.argv[1], {}, sys.argv[2:])"
    with hosts(4) as network:
        nodes = []
        for rank in SITES:
            place = [f"RANK={rank}", "WORLD_SIZE=4", "MASTER_ADDR=10.0.0.1", "MASTER_PORT=29500"]
            words = [sys.executable, "-c", script, folder, *TABLES, "train.steps=1500"]
            nodes.append(
                network.start(
                    rank,
                    "env",
                    *place,
                    *words,
                    cwd=Path(__file__).parent,
                    stderr=subprocess.DEVNULL,
                )
            )
        job = Sites.__new__(Sites)
        job.folder = folder
        job.settle(SITES)
        network.ip(-1, "link add other up type bridge")
        for bridge in ("other", "switch"):
            for rank in (2, 3):
                network.ip(-1, f"link set port{rank} master {bridge}")
            start = time.monotonic()
            job.settle((0, 1) if bridge == "other" else SITES)
            print(f"On the {bridge} bridge: on after {time.monotonic() - start:.1f} s")
            time.sleep(5)
        (folder / "hold").unlink()
        assert [node.wait(300) for node in nodes] == [0] * 4
    assert all((job.notes(rank)[:, 2] == 4).all() for rank in (2, 3)), "the minority trained"
    print(f"Ranks 2 and 3 took no step on their own. All ended {distance(folder, SITES):.1e} off.")


def cost(args: argparse.Namespace, folder: Path) -> None:
    digits = ["train={steps: 100000, log_every: 100000, checkpoint_every: 100000}"]
    for victim in SITES:
        with Sites(folder / f"kill{victim}", digits, hold=False) as job:
            wait_until(lambda: len(job.notes(3)) > 100)
            job.kill(victim)
            job.settle(job.processes)
            gaps = np.concatenate(
                [np.diff(job.notes(r)[50:, :2], axis=0) for r in job.processes]
            ).max(0)
        print(f"Killing rank {victim}: a pause of {gaps[0]:.2f} s, {gaps[1] - 1:.0f} steps lost")
    times: dict[str, list[float]] = {"true": [], "null": []}
    for turn, mode in itertools.product(range(15), times):
        with Sites(folder / f"{mode}{turn}", [*digits, f"elastic={mode}"], hold=False) as job:
            wait_until(lambda: time.sleep(0.5) or len(job.notes(0)) > 700)
            times[mode].append(float(np.diff(job.notes(0)[[100, 700], 0])[0]))
    ratios = sorted(a / b for a, b in zip(*times.values(), strict=True))
    print(f"Elastic over plain steps: {statistics.median(ratios):.2f}, of {np.round(ratios, 2)}")


def images(args: argparse.Namespace, folder: Path) -> None:
    data = f"data={{name: FashionMNIST, root: {args.data.absolute()}, partition: sorted}}"
    words = [data, "optimizer.lr=0.01", "train={epochs: 20, eval_every: 100000}"]
    for name in ("undisturbed", "disturbed"):
        with Sites(folder / name, words, hold=False) as job:
            job.settle(SITES)
            kills = 0
            while name == "disturbed" and (time.sleep(15) or job.notes(kills % 4)[-1, 1] < 8000):
                job.kill(kills % 4), job.start(kills % 4)
                kills += 1
            job.finish()
        result = json.loads((folder / name / "site0/summary.json").read_text())
        print(f"{kills} kills: {result['worst_agent_accuracy']:.2%}, missing {result['missing']}")
