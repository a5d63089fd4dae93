"""Seconds and bytes to 84% on Fashion-MNIST sorted by label over 4 ranks, on slow links.

Delay does not change the iterates. So the first command finds each method's steps on loopback, with
the same four learning rates for all, and the second times its step on the slow links.

torchrun --nproc-per-node 4 benchmarks/race.py steps
python benchmarks/hosts.py --hosts 4 --delay 20 benchmarks/race.py seconds
"""

import argparse
import itertools
import json
import statistics
from pathlib import Path

import torch
import torch.distributed as dist
from rivals import RIVALS, Rival
from timing import in_turn, mlp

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


def build(name: str, lr: float) -> Rival:
    torch.manual_seed(0)
    return RIVALS[name](mlp(784, 64, 10), lr)


def find_steps() -> None:
    from torchvision.datasets import FashionMNIST

    train, test = (FashionMNIST(args.root, part) for part in (True, False))
    own = td.data.partition(train.targets, ranks, "sorted")[rank]
    x, tests = ((images.flatten(1) - 72.94) / 90.02 for images in (train.data[own], test.data))
    y, results = train.targets[own], {}
    for name, lr in itertools.product(RIVALS, RATES):
        rival, generator = build(name, lr), torch.Generator().manual_seed(rank)
        for step in range(1, STEPS + 1):
            rows = torch.randint(len(x), (BATCH,), generator=generator)
            rival.step(x[rows], y[rows], step - 1, STEPS)
            if step % LOOK_EVERY == 0 and step >= STEPS / 4:
                with torch.no_grad():
                    worst = (rival.model(tests).argmax(1) == test.targets).float().mean()
                dist.all_reduce(worst, dist.ReduceOp.MIN)
                if worst >= TARGET:
                    break
        sent = getattr(rival.optimizer, "bytes_sent", rival.bytes_per_step * step)
        results.setdefault(name, []).append([step, -float(worst), lr, sent])
        if rank == 0:
            print(f"{name}, lr {lr}: {float(worst):.1%} at step {step}", flush=True)
    if rank == 0:
        args.file.parent.mkdir(exist_ok=True)
        args.file.write_text(json.dumps({name: min(runs) for name, runs in results.items()}))


def time_steps() -> None:
    x, y = torch.randn(BATCH, 784), torch.randint(10, (BATCH,))

    def stepper(rival: Rival, count: itertools.count) -> object:
        return lambda: rival.step(x, y, next(count), STEPS)

    sides = {name: stepper(build(name, 1e-4), itertools.count()) for name in RIVALS}
    times = in_turn(sides, 10, rounds=3, barrier=dist.barrier)
    for name, (steps, worst, lr, sent) in (
        json.loads(args.file.read_text()).items() if rank == 0 else ()
    ):
        each = statistics.median(times[name])
        print(
            f"{name:<26} lr {lr:<6}{-worst:7.1%} at step {steps:<5}{1000 * each:6.1f} ms a step",
            end="",
        )
        print(f"{steps * each:8.1f} s{sent / 1e6:8.0f} MB")


(find_steps if args.phase == "steps" else time_steps)()
dist.barrier()
dist.destroy_process_group()
