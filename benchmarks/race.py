"""Seconds and bytes to 84% on Fashion-MNIST sorted by label over 4 ranks, on slow links.

Delay does not change the iterates. So the first command finds each method's best of the same four
learning rates on loopback, and the second times that run on the slow links, without evaluations.

torchrun --nproc-per-node 4 benchmarks/race.py steps
python benchmarks/hosts.py --hosts 4 --delay 20 benchmarks/race.py seconds
"""

import argparse
import itertools
import json
import time
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.distributed as dist
from rivals import RIVALS, Rival
from timing import mlp
from torchvision.datasets import FashionMNIST

import torchdec as td

TARGET, STEPS, BATCH, RATES, LOOK_EVERY = 0.84, 800, 64, (0.003, 0.01, 0.03, 0.1), 50

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("phase", choices=["steps", "seconds"])
parser.add_argument("--root", default="data")
parser.add_argument("--file", type=Path, default=Path("runs/race.json"))
args = parser.parse_args()
dist.init_process_group("gloo")
torch.set_num_threads(1)
rank, ranks = dist.get_rank(), dist.get_world_size()

train, test = (FashionMNIST(args.root, part) for part in (True, False))
own = td.data.partition(train.targets, ranks, "sorted")[rank]
x, tests = ((images.flatten(1) - 72.94) / 90.02 for images in (train.data[own], test.data))
y = train.targets[own]


def build(name: str, lr: float) -> Rival:
    torch.manual_seed(0)
    return RIVALS[name](mlp(784, 64, 10), lr)


def training(rival: Rival, steps: int) -> Iterator[int]:
    generator = torch.Generator().manual_seed(rank)
    for step in range(steps):
        rows = torch.randint(len(x), (BATCH,), generator=generator)
        rival.step(x[rows], y[rows], step, STEPS)
        yield step + 1


@torch.no_grad()
def worst_accuracy(rival: Rival) -> float:
    accuracy = (rival.model(tests).argmax(1) == test.targets).double().mean()
    dist.all_reduce(accuracy, dist.ReduceOp.MIN)
    return float(accuracy)


def say(line: str) -> None:
    if rank == 0:
        print(line, flush=True)


def find_steps() -> None:
    results = {}
    for name, lr in itertools.product(RIVALS, RATES):
        rival = build(name, lr)
        for step in training(rival, STEPS):
            if step % LOOK_EVERY == 0 and (worst := worst_accuracy(rival)) >= TARGET:
                break
        results.setdefault(name, []).append([step, -worst, lr])
        say(f"{name}, lr {lr}: {worst:.1%} at step {step}")
    if rank == 0:
        args.file.parent.mkdir(exist_ok=True)
        args.file.write_text(json.dumps({name: min(runs) for name, runs in results.items()}))


def time_runs() -> None:
    for name, (steps, _, lr) in json.loads(args.file.read_text()).items():
        rival = build(name, lr)
        dist.barrier()
        start = time.perf_counter()
        list(training(rival, steps))
        dist.barrier()
        seconds, worst = time.perf_counter() - start, worst_accuracy(rival)
        sent = getattr(rival.optimizer, "bytes_sent", rival.bytes_per_step * steps)
        say(f"{name:<26}lr {lr:<6}{worst:6.1%} at step {steps}{seconds:8.1f} s{sent / 1e6:6.0f} MB")


(find_steps if args.phase == "steps" else time_runs)()
dist.barrier()
dist.destroy_process_group()
