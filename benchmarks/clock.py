"""The simulated clock beside the real time of emulated hosts. Give both the same links.

python benchmarks/hosts.py --delay 30 --rate 20 --wide benchmarks/clock.py --delay 30 --rate 20
"""

import argparse
import os
import time

import torch

from torchdec.config import load_layers
from torchdec.training.feature import SetUp
from torchdec.training.job import Job
from torchdec.training.opening import new_job

METHODS = [
    "{name: pg_extra_push}",
    "{name: nids, rounds: 2}",
    "{name: allreduce, rounds: 1}",
    "{name: allreduce, rounds: 2}",
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--delay", type=float, required=True, help="milliseconds, one way")
parser.add_argument("--rate", type=float, help="Mbit/s out of each host")
parser.add_argument("--steps", type=int, default=40)
parser.add_argument("--hidden", type=int, default=128)
args = parser.parse_args()
torch.set_num_threads(1)


def job_of(method: str, compute: float) -> Job:
    config = {
        "topology": {"name": "ring", "agents": int(os.environ["WORLD_SIZE"])},
        "model": {"name": "mlp", "hidden": [args.hidden]},
        "clock": {
            "compute": compute,
            "latency": args.delay / 1000,
            "bandwidth": args.rate and args.rate * 1e6,
        },
    }
    return new_job(SetUp(load_layers(config, [f"optimizer={method}"]).config()))


def seconds_per_step(job: Job) -> tuple[float, float]:
    """Real and simulated, once the connections have warmed up."""
    readings = []
    for _ in range(2):
        for _ in range(args.steps):
            job.advance()
        simulated = sum(own.costs().get("simulated_seconds", 0) for own in job.features)
        readings.append(torch.tensor([time.perf_counter(), simulated], dtype=torch.float64))
    job.network.router.settle()
    return tuple(((readings[1] - readings[0]) / args.steps).tolist())


def seconds_per_gradient() -> float:
    """With all ranks computing at once, as they do in a step."""
    task = job_of(METHODS[0], 0).task
    times = []
    for step in range(200):
        start = time.perf_counter()
        task.compute_gradients(step)
        times.append(time.perf_counter() - start)
    return float(task.network.gather(torch.tensor([times[10:]]).mean(1)).mean())


compute = seconds_per_gradient()
for method in METHODS:
    real, simulated = seconds_per_step(job := job_of(method, compute))
    if job.network.rank == 0:
        line = f"{method:<32}real {1000 * real:6.1f} ms ({1000 * real / args.delay:.2f} latencies)"
        print(f"{line}, the clock {simulated / real:.2f} of that", flush=True)
