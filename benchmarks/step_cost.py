"""A step's CPU time over that of torch's fused optimizer, and its peak copies of the model.

Each rank has 16 matrices, and all ranks are linked. Each entry runs in processes of its own.

python benchmarks/step_cost.py [--ranks 2] [--side 1000] [--fused] [ENTRY ...]
"""

import argparse
import functools
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import torch

import torchdec as td
from torchdec.optim import NIDS, Adam, AllReduce, LocalAdam, PGExtraPush, Quantize, Sparse

ADAMW, SGD = torch.optim.AdamW, functools.partial(torch.optim.SGD, momentum=0.9)
FOUR_BITS, MOMENTUM = {"compression": Quantize(4)}, {"momentum": 0.9}
# The method, its options, torch's own, and the copies that the rule must read and write in a step.
ENTRIES = {
    "Adam": (Adam, {}, ADAMW, 14),
    "Adam, 4 bits": (Adam, FOUR_BITS, ADAMW, 16),
    "AllReduce around AdamW": (AllReduce, {"local_optimizer": ADAMW}, ADAMW, 11),
    "AllReduce, 4 bits": (AllReduce, {"local_optimizer": ADAMW} | FOUR_BITS, ADAMW, 11),
    "LocalAdam": (LocalAdam, {}, ADAMW, 8),
    "LocalAdam, 4 bits": (LocalAdam, FOUR_BITS, ADAMW, 8),
    "LocalAdam, sparse": (LocalAdam, {"compression": Sparse()}, ADAMW, 9),
    "NIDS": (NIDS, MOMENTUM, SGD, 11),
    "NIDS, 4 bits": (NIDS, MOMENTUM | FOUR_BITS, SGD, 11),
    "PG-ExtraPush": (PGExtraPush, MOMENTUM, SGD, 10),
    "PG-ExtraPush, l1": (PGExtraPush, MOMENTUM | {"prox": td.prox.L1(1e-4)}, SGD, 10),
    "PG-ExtraPush, 4 bits": (PGExtraPush, MOMENTUM | FOUR_BITS, SGD, 11),
}
STEPS = 20  # a whole round of LocalAdam


def cpu_seconds(step: Callable[[], object]) -> float:
    start = time.process_time()
    for _ in range(STEPS):
        step()
    return (time.process_time() - start) / STEPS


def measure(name: str, side: int) -> None:
    method, options, rival, passes = ENTRIES[name]
    options = options | {"fused": args.fused}
    network = td.Network(td.topology.complete(int(os.environ["WORLD_SIZE"])))

    def matrices(length: int) -> list[torch.Tensor]:
        made = [torch.nn.Parameter(torch.randn(length, length)) for _ in range(16)]
        for matrix in made:
            matrix.grad = torch.randn_like(matrix)
        return made

    cpu_seconds(
        method(matrices(200 if args.fused else 8), network, 1e-3, **options).step
    )  # loads the code
    parameters = matrices(side)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    cpu_seconds((ours := method(parameters, network, 1e-3, **options)).step)
    peak = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    cpu_seconds((fused := rival(parameters, lr=1e-3, fused=True)).step)
    flat = torch.zeros(16 * side**2)
    sides = ours.step, fused.step, lambda: flat.mul_(1)  # which reads one copy and writes it
    times = [[cpu_seconds(step) for step in sides] for _ in range(7)]
    ratio = statistics.median(own / usual for own, usual, _ in times)
    limit = statistics.median(passes / 2 * once / usual for _, usual, once in times)
    if network.rank == 0:
        figures = f"{ratio:5.1f} times, limit {limit:3.1f}, {peak / flat.nbytes:4.1f} copies"
        print(f"{name:<24}{1000 * times[-1][0]:6.0f} ms {figures}", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("entries", nargs="*", default=list(ENTRIES))
parser.add_argument("--ranks", type=int, default=2)
parser.add_argument("--side", type=int, default=1000, help="of each matrix")
parser.add_argument("--fused", action="store_true")
args = parser.parse_args()
if "RANK" in os.environ:
    torch.set_num_threads(1)
    measure(args.entries[0], args.side)
else:
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node"]
    for entry in args.entries:
        words = [*launch, args.ranks, __file__, entry, "--side", args.side]
        words += ["--fused"] * args.fused
        subprocess.run(list(map(str, words)), check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
