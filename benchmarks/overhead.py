"""The trainer's loop, with its logs, evaluations and checkpoints, against a bare loop.

python benchmarks/overhead.py
"""

import json
import tempfile
import time
from pathlib import Path

import torch
from timing import mlp, report
from torch import nn

import torchdec as td
from torchdec.config import load_layers
from torchdec.training.loop import train
from torchdec.training.observer import Observer

STEPS = 1500


def trainer() -> float:
    with tempfile.TemporaryDirectory() as folder:
        train(load_layers(None, [f"train.steps={STEPS}", f"out={folder}"]), False, Observer())
        return json.loads(Path(folder, "summary.json").read_text())["seconds"] / STEPS


def bare(folder: str | None = None) -> float:
    """The built-in job's model, graph, batch, prox and schedule."""
    x, y = torch.randn(1438, 64), torch.randint(10, (1438,))
    network = td.Network(td.topology.ring(8, directed=True))
    agents = td.Agents(mlp(64, 64, 10), network)
    weights, biases = ([p for p in agents.parameters() if p.ndim == ndim] for ndim in (3, 2))
    groups = [{"params": weights, "prox": td.prox.L1(1e-4)}, {"params": biases}]
    optimizer = td.optim.PGExtraPush(groups, network, 0.02, momentum=0.9)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    logger, logging = folder and td.Logger(folder, optimizer), 0.0
    start = time.perf_counter()
    for step in range(STEPS):
        rows = torch.randint(len(x), (8, 32))
        optimizer.zero_grad()
        losses = nn.functional.cross_entropy(agents(x[rows]).mT, y[rows], reduction="none").mean(1)
        losses.sum().backward()
        optimizer.step()
        scheduler.step()
        if logger:
            logging -= time.perf_counter()
            logger.log(step, loss=losses)
            logging += time.perf_counter()
    seconds = time.perf_counter() - start
    if logger:
        logger.close()
        print(f"td.Logger adds {logging / (seconds - logging):.1%}")
    return seconds / STEPS


for _ in range(7):
    with tempfile.TemporaryDirectory() as logs:
        bare(logs)
rounds = [(trainer(), bare()) for _ in range(6)][1:]
report(
    "The built-in job",
    dict(zip(("trainer", "bare loop"), map(list, zip(*rounds, strict=True)), strict=True)),
)
