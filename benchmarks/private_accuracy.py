"""Accuracy against ε: own and pairwise noise on a hypercube of 16, and Opacus on the pooled data.

python benchmarks/private_accuracy.py [--epsilons 0.5 1 2] [--figure FILE] [key=value ...]

Each side climbs the same ladder of steps until its validation accuracy falls, and is then scored
on the test rows. Opacus gets the exact mean and deviation of the pixels free of charge.
"""

import argparse
import contextlib
import functools
import io
import statistics
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from opacus.accountants.utils import get_noise_multiplier
from opacus.grad_sample import GradSampleModuleFastGradientClipping
from opacus.optimizers import DPOptimizerFastGradientClipping
from opacus.utils.fast_gradient_clipping_utils import DPLossFastGradientClipping
from timing import mlp
from torchvision.datasets import FashionMNIST

import torchdec as td

ROOT = Path(__file__).parents[1]
LADDER = [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0]
STEPS, RATE, DELTA = 300, 0.05, 1e-5
Scores = tuple[float, float]  # accuracy on the validation rows, and on the test rows


def ours(noise: str, epsilon: float, lr: float, seed: int) -> Scores:
    settings = [f"privacy={{epsilon: {epsilon}, noise: {noise}, simulation_key: 0}}"]
    settings += [f"optimizer.lr={lr}", f"seed={seed}", *arguments.overrides]
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        found = td.train(ROOT / "configs/fashion_private.yaml", *settings, f"out={out}").summary
    return found["validation_accuracy"], found["test_accuracy"]


@functools.cache
def pixels() -> list[tuple[torch.Tensor, torch.Tensor]]:
    sets = [FashionMNIST(ROOT / "data", train, download=True) for train in (True, False)]
    deviation, mean = torch.std_mean(sets[0].data.float())
    return [((own.data.flatten(1) - mean) / deviation, own.targets) for own in sets]


@functools.cache
def multiplier(epsilon: float) -> float:
    terms = {"target_epsilon": epsilon, "target_delta": DELTA, "epsilon_tolerance": epsilon / 200}
    return get_noise_multiplier(**terms, sample_rate=RATE, steps=STEPS, accountant="prv")


def pooled(epsilon: float, lr: float, seed: int) -> Scores:
    torch.manual_seed(seed)
    (x, y), test = pixels()
    held, rows = torch.randperm(len(x)).split([len(x) // 10, len(x) - len(x) // 10])
    model = GradSampleModuleFastGradientClipping(mlp(784, 64, 10), max_grad_norm=1.0)
    optimizer = DPOptimizerFastGradientClipping(
        torch.optim.SGD(model.parameters(), lr, 0.9),
        noise_multiplier=multiplier(epsilon),
        max_grad_norm=1.0,
        expected_batch_size=round(RATE * len(rows)),
    )
    loss = DPLossFastGradientClipping(model, optimizer, torch.nn.CrossEntropyLoss())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        batch = rows[torch.rand(len(rows)) < RATE]
        optimizer.zero_grad()
        loss(model(x[batch]), y[batch]).backward()
        optimizer.step()
        schedule.step()
    model.eval()
    right = [(model(x).argmax(1) == y).float().mean() for x, y in ((x[held], y[held]), test)]
    return float(right[0]), float(right[1])


def tuned(run: Callable[[float, int], Scores], start: float) -> tuple[float, list[float]]:
    """The step that beats both of its neighbours with seed 0, and each seed's test accuracy."""
    run, place = functools.cache(run), LADDER.index(start)
    while True:
        near = range(max(place - 1, 0), min(place + 2, len(LADDER)))
        if place == (place := max(near, key=lambda k: run(LADDER[k], 0)[0])):
            return LADDER[place], [run(LADDER[place], seed)[1] for seed in range(arguments.seeds)]


SIDES = {
    "Opacus on the pooled data": (pooled, 0.5),
    "pairwise noise": (functools.partial(ours, "pairwise"), 1.0),
    "own noise": (functools.partial(ours, "own"), 0.2),
}
parser = argparse.ArgumentParser()
parser.add_argument("overrides", nargs="*")
parser.add_argument("--epsilons", type=float, nargs="+", default=[0.25, 1, 4])
parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--figure")
arguments = parser.parse_args()
warnings.simplefilter("ignore")
axes = Figure(figsize=(5.5, 3.5), layout="tight").subplots()
for name in arguments.sides:
    (side, lr), means = SIDES[name], []
    for epsilon in arguments.epsilons:
        lr, scores = tuned(functools.partial(side, epsilon), lr)
        means.append(100 * statistics.mean(scores))
        each = ", ".join(f"{score:.2%}" for score in scores)
        print(f"ε {epsilon:<5}{name:<28}lr {lr:<5}{means[-1]:.2f}% ({each})", flush=True)
    axes.plot(arguments.epsilons, means, "o-", label=name)
axes.set(xscale="log", xlabel="ε, at δ = 1e-5", ylabel="test accuracy, %")
axes.set_xticks(arguments.epsilons, [f"{epsilon:g}" for epsilon in arguments.epsilons])
axes.minorticks_off()
axes.legend()
if arguments.figure:
    axes.figure.savefig(arguments.figure, dpi=120)
