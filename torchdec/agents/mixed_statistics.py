"""Mixing BatchNorm's statistics between neighbours, in each step of an optimizer."""

from typing import Any

import torch
from torch import nn

from .._torch import BatchNorm, uncompiled
from ..errors import InputError
from ..network import Network
from ..network.exchange import Channel, Traffic
from ..topology.varying import is_reliable
from .batch_norm import Mixed
from .stacked import Agents

_PLAIN = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


def mix_batch_norm(model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    """Have the model's BatchNorm layers normalize by the statistics of all agents' data.

    Without it, each agent's loss is another function than the pooled one, which no optimizer can
    mend. The statistics travel beside each step's message. Every rank calls this once, before it
    loads a checkpoint. `consensus_model` gives plain BatchNorm layers again.

    Args:
        model: `Agents`, or the plain module of a process that hosts one agent. It is changed.
        optimizer: Its optimizer, on a fixed graph.
    """
    network = getattr(optimizer, "network", None)
    if not isinstance(network, Network):
        raise InputError(f"optimizer must be one of td.optim, but is {type(optimizer).__name__}.")
    if not is_reliable(network.topology) or network.membership:
        raise InputError(
            "BatchNorm's statistics can be mixed only on a fixed graph with reliable links, whose "
            "agents all stay. Use GroupNorm or LayerNorm on this one."
        )
    model = uncompiled(model)
    layers = [layer for layer in model.modules() if isinstance(layer, BatchNorm)]
    network.ranks.require_same({"the BatchNorm layers": [layer.num_features for layer in layers]})
    for layer in layers:
        if type(layer) not in (*_PLAIN, Mixed):
            raise InputError(
                f"{type(layer).__name__} extends BatchNorm in a way that cannot be mixed. Use "
                "torch's own BatchNorm, or GroupNorm."
            )
    inner = (
        m for agents in model.modules() if isinstance(agents, Agents) for m in agents.modules()
    )
    stacked, like = set(inner), next(model.parameters()).detach()
    for layer in layers if network.size > 1 else []:
        if not isinstance(layer, Mixed):
            Mixed.convert(layer, network.size, (len(network.local),) * (layer in stacked), like)
    if layers and network.size > 1:
        exchange = _StatisticsExchange(network, layers)
        optimizer.register_step_pre_hook(exchange.send)
        optimizer.register_step_post_hook(exchange.receive)


class _StatisticsExchange:
    """`offsets += pull(own + offsets)`, with weights under which the offsets keep their sum."""

    def __init__(self, network: Network, layers: list[Any]) -> None:
        self._network, self._layers = network, layers
        self._channel: Channel | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_channel": None}

    def send(self, optimizer: torch.optim.Optimizer, *arguments: Any) -> None:
        if hasattr(optimizer, "found_inf"):
            raise InputError(
                "Mixed BatchNorm tracks sums of gradients, which GradScaler scales differently on "
                "each rank. Use bfloat16, which needs no scaler."
            )
        estimates = torch.cat([tracked.sum(1) for tracked in self._tracked()], dim=2).flatten(1)
        if self._channel is None:
            graph: Any = self._network.topology
            graph = graph if graph.mixing.balanced else graph.with_weights("balanced")
            router, self._traffic = self._network.router.for_graph(graph), Traffic()
            self._channel = Channel(router, estimates, self._traffic)
        self._channel.parts[0].copy_(estimates)
        self._channel.send(0)

    def receive(self, *arguments: Any) -> None:
        assert self._channel is not None
        self._channel.receive()
        with torch.autocast(self._channel.parts[0].device.type, enabled=False):
            pull = self._channel.pull().unflatten(1, (4, -1))
        widths = [layer.num_features for layer in self._layers]
        for tracked, own in zip(self._tracked(), pull.split(widths, dim=2), strict=True):
            tracked[:, 1] += own
        self._network.router.traffic.total += self._traffic.total
        self._traffic.total = 0

    def _tracked(self) -> list[torch.Tensor]:
        return [layer.tracked.view(-1, 2, 4, layer.num_features) for layer in self._layers]


_Rider = _StatisticsExchange  # its name in pickled optimizers of earlier releases
