"""Time and memory as agents, parameters and steps grow.

python benchmarks/scale.py agents 100000
torchrun --nproc-per-node 2 benchmarks/scale.py parameters 100000000
torchrun --nproc-per-node 2 benchmarks/scale.py copies 10000000
torchrun --nproc-per-node 2 benchmarks/scale.py steps 100000
"""

import argparse
import os
import resource
import statistics
import tempfile
import time
from pathlib import Path

import torch
from timing import in_turn

import torchdec as td
from torchdec.config import load_layers
from torchdec.optim.tuning.suitability import METHODS
from torchdec.training.loop import train
from torchdec.training.observer import Observer

os.environ["TORCHDEC_SHARED_MEMORY"] = "0"  # else a neighbour's buffers would count as this rank's


def megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def say(text: str) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(text, flush=True)


def with_gradient(network: td.Network, width: int) -> torch.Tensor:
    x = network.parameter(torch.randn(len(network.local), width))
    x.grad = torch.randn_like(x)
    return x


def grow(agents: int, width: int) -> None:
    torch.optim.SGD([torch.zeros(1)])  # the first optimizer imports much of torch
    td.Network(td.topology.ring(agents))
    before, start = megabytes(), time.perf_counter()
    network = td.Network(td.topology.random(agents, min(4, agents - 1) * agents, directed=True))
    optimizer = td.optim.PGExtraPush(
        [with_gradient(network, width)], network, 1e-3, prox=td.prox.L1(0.1)
    )
    optimizer.step()
    ready = time.perf_counter() - start
    step = statistics.median(in_turn({"step": optimizer.step}, 3, rounds=5)["step"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    say(
        f"{agents} agents x {width}: set-up {ready:.2f} s, step {step * 1000:.1f} ms, "
        f"peak {peak:.0f} MB a rank, {peak - before:.0f} MB of it after the imports"
    )


def copies(width: int) -> None:
    network = td.Network(td.topology.ring(int(os.environ["WORLD_SIZE"])))
    torch.optim.SGD([x := with_gradient(network, width)])
    kept = []  # memory that is freed during a measurement would spoil it
    for name, method in METHODS.items():
        if method is td.optim.RobustGossip:  # it refuses so small a graph
            continue
        needs = {"strong_convexity": 1.0} if method.traits.accelerated else {}
        before, optimizer = megabytes(), method([x], network, 1e-3, **needs)
        optimizer.step(), optimizer.step()
        network.router.transport.settle()
        say(f"{name:<20}{(megabytes() - before) * 2**20 / x.nbytes:.1f} copies")
        kept.append(optimizer)


def long_run(steps: int) -> None:
    class Watcher(Observer):
        def advanced(self, done: int, metrics: object) -> None:
            if done % (steps // 5) == 0:
                say(f"step {done}: {megabytes():.1f} MB, {len(os.listdir('/proc/self/fd'))} files")

    with tempfile.TemporaryDirectory() as folder:
        train(load_layers(None, [f"train.steps={steps}", f"out={folder}"]), False, Watcher())


WAYS = {
    "agents": lambda count: grow(count, 100),
    "parameters": lambda count: grow(2, count),
    "copies": copies,
    "steps": long_run,
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("what", choices=WAYS)
parser.add_argument("count", type=int)
args = parser.parse_args()
WAYS[args.what](args.count)
