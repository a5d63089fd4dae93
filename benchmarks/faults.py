"""Runs whose ranks are killed, stalled or cut off, against the answer that they should end on.

python benchmarks/faults.py resume    # kill a plain job at random moments, and resume it
python benchmarks/faults.py elastic   # seeded schedules of kills, stalls and returns
python benchmarks/faults.py starts    # elastic jobs whose ranks start in seeded orders
python benchmarks/faults.py silence   # a frozen site, and one that computes for a minute
python benchmarks/faults.py split     # cut an elastic job in two, and heal it; it needs root
python benchmarks/faults.py cost      # what a kill costs, and elastic mode with no failure
python benchmarks/faults.py images    # Fashion-MNIST with a kill every 15 s
"""

import argparse
import contextlib
import io
import json
import os
import random
import socket
import sys
import tempfile
import time
from multiprocessing.process import BaseProcess
from pathlib import Path

import outages
import torch

STEPS = 300
TRAIN = [
    "train",
    "dtype=float64",
    "timeout=30",
    f"train.steps={STEPS}",
    "train.checkpoint_every=10",
    "train.log_every=10",
]


def train(variables: dict[str, str], out: Path) -> None:
    from torchdec.cli import main

    os.environ.update(variables)
    torch.set_num_threads(1)
    with contextlib.redirect_stdout(io.StringIO()):
        sys.exit(main([*TRAIN, f"out={out}"]))


def start(ranks: int, out: Path) -> list[BaseProcess]:
    """The ranks are forked, since importing torch would take longer than their runs."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    processes: list[BaseProcess] = []
    for rank in range(ranks):
        place = address | {"WORLD_SIZE": str(ranks), "RANK": str(rank)}
        processes.append(outages.FORKS.Process(target=train, args=(place, out), daemon=True))
        processes[-1].start()
    return processes


def finish(ranks: int, out: Path) -> dict[str, torch.Tensor]:
    for process in start(ranks, out):
        process.join(300)
        assert process.exitcode == 0, f"a rank ended with {process.exitcode}"
    return torch.load(out / "model.pt")


def kill_one(rng: random.Random, ranks: int, out: Path) -> bool:
    """Half of the kills aim at a save. Returns whether one was under way."""
    processes, aimed = start(ranks, out), rng.random() < 0.5
    step, pause, victim = rng.randrange(10, STEPS - 40, 10), rng.random(), rng.randrange(ranks)
    pattern = "step-*.partial" if aimed else "step-*"
    while not any(int(p.name[5:14]) >= step for p in out.glob(f"checkpoints/{pattern}")):
        assert processes[0].is_alive(), "the run ended before it could be killed"
        time.sleep(0.0005)
    time.sleep(pause * (0.002 if aimed else 0.04))
    saving = any(out.glob("checkpoints/*.partial"))
    processes[victim].kill()
    for process in processes:  # the others must stop by themselves
        process.join(60)
        assert process.exitcode not in (0, None)
    return saving


def resume(args: argparse.Namespace, folder: Path) -> None:
    whole = {ranks: finish(ranks, Path(folder, f"whole{ranks}")) for ranks in range(1, 5)}
    for trial in range(args.count):
        rng, out = random.Random(f"{args.seed} {trial}"), Path(folder, str(trial))
        before = rng.randint(1, 4)
        after = rng.choice([before, rng.randint(1, 4)])
        saving = kill_one(rng, before, out)
        weights = finish(after, out)
        gap = max(float((weights[key] - whole[before][key]).abs().max()) for key in weights)
        resumed = json.loads((out / "summary.json").read_text())["resumed_from"]
        when = "during a save" if saving else "between saves"
        print(
            f"{before} -> {after} ranks, killed {when}, resumed from {resumed}: off by {gap:.1e}",
            flush=True,
        )
        assert gap <= (0 if before == after else 1e-8)
    print(f"All {args.count} runs ended on the uninterrupted weights.")


if __name__ == "__main__":
    trials = [
        resume,
        outages.elastic,
        outages.starts,
        outages.silence,
        outages.split,
        outages.cost,
        outages.images,
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", nargs="?", default="resume", choices=[t.__name__ for t in trials])
    parser.add_argument("--count", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=Path("data"), help="where the images are")
    arguments = parser.parse_args()
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")  # or each kill prints pages of warnings
    with tempfile.TemporaryDirectory() as scratch:
        next(t for t in trials if t.__name__ == arguments.trial)(arguments, Path(scratch))
