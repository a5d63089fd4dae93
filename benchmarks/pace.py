"""A run's seconds and accuracy when one of 4 ranks is 12 times slower per row.

Sleeping stands in for computing, so that ranks which share cores do not slow each other.

torchrun --nproc-per-node 4 benchmarks/pace.py
"""

import argparse
import contextlib
import io
import time

import torch
import torch.distributed as dist
from timing import mlp
from torch import nn

import torchdec as td

SECONDS_PER_ROW, SLOWER = 2.5e-4, 12

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", default="data")
parser.add_argument("--steps", type=int, default=800)
args = parser.parse_args()
torch.set_num_threads(1)


class Slowed(nn.Module):
    def __init__(self, slow_ranks: list[int]) -> None:
        """One is slow in the first half of the run, and one in the second. −1 is nobody."""
        super().__init__()
        self.layers, self.slow_ranks, self.steps = mlp(784, 64, 10), slow_ranks, 0

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if torch.is_grad_enabled():
            self.steps += 1
            factor = (
                SLOWER if self.slow_ranks[2 * self.steps > args.steps] == dist.get_rank() else 1
            )
            time.sleep(len(x) * SECONDS_PER_ROW * factor)
        return self.layers(x.flatten(1))


def run(label: str, slow_ranks: list[int], pace: str | None, steps: int) -> None:
    config = {
        "topology": {"name": "ring", "agents": 4},
        "data": {"name": "FashionMNIST", "root": args.root, "partition": "sorted"},
        "model": {"name": Slowed, "slow_ranks": slow_ranks},
        "optimizer": {"name": "nids", "lr": 0.02, "momentum": 0.9},
        "train": {"steps": steps, "batch_size": 64, "pace": pace, "eval_every": steps},
        "out": "runs/pace",
    }
    with contextlib.redirect_stdout(io.StringIO()):
        summary = td.train(config, overwrite=True).summary
    if dist.get_rank() == 0:
        line = f"{label:<38}{1000 * summary['seconds'] / steps:7.1f} ms a step"
        print(line, f"{summary['worst_agent_accuracy']:.1%} after {steps}", flush=True)
        print(*filter(None, [summary["slow_site"]]), end="\n" * bool(summary["slow_site"]))


run("equal", [-1, -1], None, args.steps)
run("equal, paced", [-1, -1], "auto", args.steps)
run("one slow, paced", [1, 1], "auto", args.steps)
run("another slow from halfway, paced", [1, 2], "auto", args.steps)
run("one slow, waited for", [1, 1], None, args.steps // 10)
