"""LocalAdam against DiLoCo with Adam or SGD inside, with the same codecs and the same search.

Each entry's settings move along one grid until no neighbour does better on the validation rows.

python benchmarks/few_rounds.py fashion_local_adam
python benchmarks/few_rounds.py languages data.files='texts/{agent}.txt'
"""

import contextlib
import functools
import io
import math
import sys
import tempfile
from typing import Any

import torch

import torchdec as td

GRID = {
    "lr": [0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0],
    "round_lr": [0.4, 0.7, 1.0],
    "round_momentum": [0.0, 0.3, 0.6, 0.9],
}
SGD = {"name": "sgd", "momentum": 0.9}
_OUTER = {"round_lr": 1.0, "round_momentum": 0.3}
# What is fixed, and where the search starts.
ENTRIES: dict[str, tuple[dict[str, Any], dict[str, float]]] = {
    "LocalAdam": ({"name": "local_adam"}, {"lr": 0.003, "round_momentum": 0.3}),
    "DiLoCo, AdamW inside": ({"name": "diloco"}, {"lr": 0.003} | _OUTER),
    "DiLoCo, SGD inside": ({"name": "diloco", "local_optimizer": SGD}, {"lr": 0.03} | _OUTER),
}


def run(optimizer: dict[str, Any], codec: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        given = ["data.validation_fraction=0.1", *sys.argv[2:], f"out={out}"]
        keys = [f"optimizer.{key}={value}" for key, value in optimizer.items()]
        try:
            return td.train(sys.argv[1], *given, *keys, f"compression={codec}").summary
        except td.DivergenceError:
            return {"validation_loss": math.inf}


def tuned(label: str, fixed: dict[str, Any], start: dict[str, float], codec: str) -> None:
    @functools.cache
    def result(*values: float) -> dict[str, Any]:
        return run(fixed | dict(zip(start, values, strict=True)), codec)

    best, before = start, None
    while best != before:
        before = best
        for key in best:
            place = GRID[key].index(best[key])
            near = [best | {key: value} for value in GRID[key][max(place - 1, 0) : place + 2]]
            best = min(near, key=lambda own: result(*own.values())["validation_loss"])
    found = result(*best.values())
    figures = f"{found['test_accuracy']:.1%}, loss {found['test_loss']:.3f}"
    print(f"{label}, {codec}: {figures}, {found['bytes_sent'] / 1e6:.1f} MB, {best}", flush=True)


torch.set_num_threads(1)
pooled = {"name": "allreduce", "local_optimizer": "adamw", "local_steps": 1}
tuned("pooled AdamW", pooled, {"lr": 0.003}, "none")
for codec in ("{name: quantize, bits: 4}", "{name: sparse, fraction: 0.03, bits: 2}"):
    for label, (fixed, start) in ENTRIES.items():
        tuned(label, fixed | {"local_steps": 20}, start, codec)
