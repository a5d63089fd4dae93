"""The entries of race.py. Each runs on real ranks, or with all its agents in one process."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from diloco import DiLoCo
from timing import mlp
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook

import torchdec as td


@dataclass
class Runner:
    """`model` takes `[local agents, rows, pixels]`."""

    model: nn.Module
    optimizer: torch.optim.Optimizer
    bytes_per_step: float | None = None  # over all links, unless the optimizer counts them

    def step(self, x: Tensor, y: Tensor, lr: float) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = lr
        self.optimizer.zero_grad()
        loss = nn.functional.cross_entropy(self.model(x).flatten(0, 1), y.flatten())
        (loss * len(x) if isinstance(self.model, td.Agents) else loss).backward()
        self.optimizer.step()

    def bytes_after(self, steps: int, taken: int) -> float:
        return steps * (self.bytes_per_step or self.optimizer.bytes_sent / taken)


def ours(method: type, graph: Callable[[int], Any], hosts: int, **options: Any) -> Runner:
    network = td.Network(graph(hosts))
    agents = td.Agents(mlp(784, 64, 10), network)
    return Runner(agents, method(agents.parameters(), network, 1.0, **options))


def ddp(hosts: int, rank: int | None = None) -> Runner:
    """With a `rank`, PowerSGD. Both are linear, so one process on all rows takes the same steps."""
    model = nn.parallel.DistributedDataParallel(mlp(784, 64, 10))
    sent = sum(p.numel() for p in model.parameters())
    if rank:
        state = powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2)
        model.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
        sent = sum(sum(p.shape) * rank if p.ndim == 2 else p.numel() for p in model.parameters())
    return Runner(model, torch.optim.SGD(model.parameters(), 1.0, 0.9), 8 * (hosts - 1) * sent)


@dataclass
class Entry:
    """`start` is where the search for its settings begins. `variants` take the same steps."""

    build: Callable[..., Runner]
    start: dict[str, Any]
    variants: dict[str, Callable[..., Runner]] = field(default_factory=dict)


def on_all_links(method: type, **options: Any) -> Callable[..., Runner]:
    return functools.partial(ours, method, td.topology.complete, **options)


_OUTER = [0.125, 0.25, 0.5, 0.7, 1.0]
_MOMENTA = [0.5, 0.8, 0.9, 0.95]
GRID = {
    "lr": [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5],
    "length": [200, 400, 600, 800, 1200, 1600, 2400, 3200],  # of the cosine schedule
    "local_steps": [1, 2, 5, 10, 20],
    "outer_lr": _OUTER,
    "outer_momentum": _MOMENTA,
    "round_lr": _OUTER,
    "round_momentum": _MOMENTA,
}

_FOUR_BITS = td.optim.Quantize(4)
_SYNCHRONOUS = {"lr": 0.05, "length": 400}
_LOCAL = {"lr": 0.1, "length": 1600, "local_steps": 10}
ENTRIES = {
    "DDP": Entry(
        ddp,
        _SYNCHRONOUS,
        {
            "one-hop SGD": on_all_links(td.optim.AllReduce, momentum=0.9, rounds=1),
            "two-hop SGD": on_all_links(td.optim.AllReduce, momentum=0.9, rounds=2),
        },
    ),
    "DDP with PowerSGD": Entry(functools.partial(ddp, rank=4), _SYNCHRONOUS),
    "one-hop DiLoCo": Entry(
        on_all_links(DiLoCo, rounds=1),
        _LOCAL | {"outer_lr": 0.7, "outer_momentum": 0.9},
        {"two-hop DiLoCo": on_all_links(DiLoCo, rounds=2)},
    ),
    "NIDS, 4 bits": Entry(
        functools.partial(
            ours, td.optim.NIDS, td.topology.exponential, momentum=0.9, compression=_FOUR_BITS
        ),
        _SYNCHRONOUS | {"local_steps": 1},
    ),
    "PG-ExtraPush, 4 bits, local steps": Entry(
        on_all_links(td.optim.PGExtraPush, compression=_FOUR_BITS),
        _LOCAL | {"round_lr": 0.5, "round_momentum": 0.9},
    ),
}
