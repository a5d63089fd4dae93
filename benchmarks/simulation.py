"""Many agents in one process, against a loop over modules and against tvopt.

python benchmarks/simulation.py
"""

import copy
import importlib.util
import runpy
from pathlib import Path

import numpy as np
import torch
from timing import in_turn, mlp, report
from torch import nn

import torchdec as td
from torchdec.config import load_layers
from torchdec.training.feature import SetUp
from torchdec.training.job import Job

_PEER_STEPS = 20  # tvopt's solver runs whole, so its set-up is spread over this many


def against_a_loop(title: str, model: nn.Module, shape: tuple[int, ...], steps: int) -> None:
    x, y = torch.randn(shape), torch.randint(10, shape[:2])
    network = td.Network(td.topology.ring(shape[0]))
    agents, copies = td.Agents(model, network), [copy.deepcopy(model) for _ in x]
    nids = td.optim.NIDS(agents.parameters(), network, lr=1e-3)
    optimizers = [torch.optim.SGD(own.parameters(), lr=1e-3) for own in copies]

    def gradients() -> None:
        nids.zero_grad()
        (nn.functional.cross_entropy(agents(x).flatten(0, 1), y.flatten()) * len(x)).backward()

    def loop() -> None:
        for own, optimizer, inputs, labels in zip(copies, optimizers, x, y, strict=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(own(inputs), labels).backward()
            optimizer.step()

    sides = {"torchdec": lambda: (gradients(), nids.step()), "loop, no mixing": loop}
    report(title, in_turn(sides | {"gradients alone": gradients}, steps))


def against_tvopt(agents: int, rows: int, features: int) -> None:
    from tvopt import costs, distributed_solvers, networks

    problem = f"problem={{name: least_squares, rows: {rows}, features: {features}}}"
    graph = f"topology={{agents: {agents}, directed: false}}"
    job = Job(SetUp(load_layers(None, [problem, graph, "optimizer={name: nids, lr: 1}"]).config()))
    data = zip(job.task.problem.a, job.task.problem.b[..., None], strict=True)
    theirs = {
        "f": costs.SeparableCost([costs.LinearRegression(a, b) for a, b in data]),
        "network": networks.Network(networks.circle_graph(agents)),
    }
    sides = {
        "torchdec": lambda: [job.advance() for _ in range(_PEER_STEPS)],
        "tvopt": lambda: distributed_solvers.nids(theirs, 1.0, num_iter=_PEER_STEPS),
        "gradients alone": lambda: [job.task.compute_gradients(0) for _ in range(_PEER_STEPS)],
    }
    times = in_turn(sides, max(100 // agents, 1))
    per_step = {name: list(np.divide(seconds, _PEER_STEPS)) for name, seconds in times.items()}
    report(f"NIDS, ring of {agents}, least squares {rows} x {features}, float64", per_step)


against_a_loop("NIDS, 256 agents, MLP 64-32-10, batch 16", mlp(64, 32, 10), (256, 16, 64), 10)
cnn = runpy.run_path(str(Path(__file__).parent.parent / "models/cnn.py"))["CNN"]()
against_a_loop("NIDS, 16 agents, CNN, batch 32", cnn, (16, 32, 1, 28, 28), 3)
if importlib.util.find_spec("tvopt"):
    against_tvopt(1000, 10, 50)
    against_tvopt(10, 150, 256)
