"""Seconds and bytes to 86% on Fashion-MNIST sorted by label, over slow links.

The links do not change the iterates. So the first command tunes each entry in one process, and the
second times the chosen runs on emulated hosts, without evaluations.

python benchmarks/race.py tune --hosts 8
python benchmarks/hosts.py --hosts 8 --delay 20 --rate 20 --wide benchmarks/race.py time
"""

import argparse
import functools
import json
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from rivals import ENTRIES, GRID, Entry, Runner
from torchvision.datasets import FashionMNIST

import torchdec as td

BATCH, LOOKS = 64, 20
TARGET, TARGET_IN_TUNING = 0.86, 0.865  # the validation rows are the easier
STEP_COST = 0.05  # of a gradient, in rounds of messages

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("phase", choices=["tune", "time"])
parser.add_argument("--hosts", type=int, default=int(os.environ.get("WORLD_SIZE", 4)))
parser.add_argument("--root", default="data")
parser.add_argument("--patience", type=float, default=30, help="seconds; a longer run is scaled up")
args = parser.parse_args()
FILE = Path(f"runs/race-{args.hosts}.json")
if args.phase == "tune":
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
else:
    dist.init_process_group("gloo")
torch.set_num_threads(1)

train, test = (FashionMNIST(args.root, part) for part in (True, False))
order = torch.randperm(len(train), generator=torch.Generator().manual_seed(0))
held_out, kept = order[:6000], order[6000:]
shards = [kept[own] for own in td.data.partition(train.targets[kept], args.hosts, "sorted")]
network = td.Network(td.topology.complete(args.hosts))


def scaled(images: torch.Tensor) -> torch.Tensor:
    return (images.flatten(-2) - 72.94) / 90.02


def training(
    build: Callable[..., Runner], settings: dict[str, Any], seed: int = 0
) -> Iterator[Runner]:
    """The runner before its first step, and after each. The step warms up for a twentieth."""
    torch.manual_seed(seed)
    batches = td.data.Batches(shards, network, BATCH, seed=seed)
    options = dict(settings)
    lr, length = options.pop("lr"), options.pop("length")
    yield (runner := build(args.hosts, **options))
    for step in range(length):
        share = min(20 * (step + 1) / length, 1) * (1 + math.cos(math.pi * step / length)) / 2
        runner.step(scaled(train.data[batches[step]]), train.targets[batches[step]], lr * share)
        yield runner


@torch.no_grad()
def worst_accuracy(runner: Runner, x: torch.Tensor, y: torch.Tensor) -> float:
    agents = len(runner.model.network.local) if isinstance(runner.model, td.Agents) else 1
    return float((runner.model(x.expand(agents, -1, -1)).argmax(2) == y).double().mean(1).min())


def steps_to(
    target: float, entry: Entry, settings: dict[str, Any], *rows: Any, seed: int = 0
) -> tuple[int, float]:
    """The first look at which all agents are that good, or 0 and how good they became."""
    for step, runner in enumerate(training(entry.build, settings, seed)):
        is_look = step % (settings["length"] // LOOKS) == 0 and 4 * step >= settings["length"]
        if is_look and (worst := worst_accuracy(runner, *rows)) >= target:
            return step, worst
    return 0, worst


def best_settings(entry: Entry) -> dict[str, Any]:
    """Move along the grid, one setting at a time, until no neighbour is better."""
    rows = scaled(train.data[held_out]), train.targets[held_out]

    @functools.cache
    def cost(*values: Any) -> tuple[float, float]:
        settings = dict(zip(entry.start, values, strict=True))
        try:
            steps, worst = steps_to(TARGET_IN_TUNING, entry, settings, *rows)
        except td.InputError:  # it is unstable
            steps, worst = 0, 0.0
        print(f"  {settings}: {worst:.1%} at step {steps or settings['length']}", flush=True)
        return steps * (1 / settings.get("local_steps", 1) + STEP_COST) or math.inf, -worst

    best, before = entry.start, None
    while best != before:
        before = best
        for key in best:
            place = GRID[key].index(best[key])
            near = [best | {key: value} for value in GRID[key][max(place - 1, 0) : place + 2]]
            best = min(near, key=lambda settings: cost(*settings.values()))
    return best


def tune() -> None:
    chosen, rows = {}, (scaled(test.data), test.targets)
    for name, entry in ENTRIES.items():
        settings = best_settings(entry)
        for length in GRID["length"][GRID["length"].index(settings["length"]) :]:
            settings = settings | {"length": length}  # a longer one, if the test rows need it
            each = [steps_to(TARGET, entry, settings, *rows, seed=seed)[0] for seed in range(3)]
            if steps := sorted(each, key=lambda steps: steps or math.inf)[1]:
                break
        chosen[name] = settings, steps
        print(f"{name}: {settings}, {steps or 'too many'} steps, the median of {each}", flush=True)
    FILE.parent.mkdir(exist_ok=True)
    FILE.write_text(json.dumps(chosen))


def time_run(build: Callable[..., Runner], settings: dict[str, Any], steps: int) -> str:
    run, every = training(build, settings), settings.get("local_steps", 1)
    runner = next(run)

    def seconds_for(count: int) -> float:
        start = time.perf_counter()
        for _ in range(count):
            next(run)
        return time.perf_counter() - start

    dist.barrier()
    opening = seconds_for(3 * every)  # connections open, and compression sends a whole model
    seconds = seconds_for(taken := 2 * every)
    dist.all_reduce(pace := torch.tensor(seconds / taken), dist.ReduceOp.MAX)
    more = min(steps - 5 * every, int(args.patience / pace / every) * every)
    seconds, taken = seconds + seconds_for(more), taken + more
    dist.all_reduce(total := torch.tensor(opening + seconds * (steps - 3 * every) / taken))
    taken += 3 * every
    megabytes = runner.bytes_after(steps, taken) / 1e6
    line = f"{steps:6} steps{total / args.hosts:8.1f} s{megabytes:7.0f} MB"
    if taken < steps:
        return f"{line}  from its first {taken} steps"
    worst = torch.tensor(worst_accuracy(runner, scaled(test.data), test.targets))
    dist.all_reduce(worst, dist.ReduceOp.MIN)
    return f"{line}  {worst:.1%}"


def time_runs() -> None:
    for name, (settings, steps) in json.loads(FILE.read_text()).items():
        for label, build in ({name: ENTRIES[name].build} | ENTRIES[name].variants).items():
            line = time_run(build, settings, steps) if steps else "never got there"
            if dist.get_rank() == 0:
                print(f"{label:<35}{line}", flush=True)


(tune if args.phase == "tune" else time_runs)()
dist.barrier()
dist.destroy_process_group()
