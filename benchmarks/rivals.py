"""The entries of race.py. Each runs on real ranks, or with all its agents in one process."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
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


GRID = {
    "lr": [0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5],
    "length": [200, 400, 600, 800, 1200, 1600, 2400, 3200],  # of the cosine schedule
    "local_steps": [1, 2, 5, 10, 20],
    "round_lr": [0.5, 0.7, 1.0],
    "round_momentum": [0.3, 0.6, 0.8, 0.9],
}

_FOUR_BITS, _SPARSE = td.optim.Quantize(4), td.optim.Sparse()
_SYNCHRONOUS = {"lr": 0.05, "length": 400}
_ADAM = {"lr": 0.002, "length": 1600, "local_steps": 5, "round_momentum": 0.6}
_SGD = _ADAM | {"lr": 0.1, "round_lr": 0.7, "round_momentum": 0.9}
# On this job, few_rounds.py finds SGD far better than AdamW inside DiLoCo.
_diloco = functools.partial(on_all_links, td.optim.DiLoCo, local_optimizer=torch.optim.SGD)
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
    "AllReduce, 4 bits": Entry(
        on_all_links(td.optim.AllReduce, momentum=0.9, compression=_FOUR_BITS), _SYNCHRONOUS
    ),
    "NIDS, 4 bits": Entry(
        functools.partial(
            ours, td.optim.NIDS, td.topology.exponential, momentum=0.9, compression=_FOUR_BITS
        ),
        _SYNCHRONOUS,
    ),
    "LocalAdam, 4 bits": Entry(on_all_links(td.optim.LocalAdam, compression=_FOUR_BITS), _ADAM),
    "DiLoCo, 4 bits": Entry(_diloco(compression=_FOUR_BITS), _SGD),
    "LocalAdam, sparse": Entry(
        on_all_links(td.optim.LocalAdam, compression=_SPARSE),
        _ADAM | {"local_steps": 2, "round_momentum": 0.3},
    ),
    "DiLoCo, sparse": Entry(
        _diloco(compression=_SPARSE), _SGD | {"local_steps": 2, "round_momentum": 0.6}
    ),
}
