"""Agents that span several ranks, and wrappers that must not span several agents."""

import gc
import warnings
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..errors import InputError


def is_sharded(tensor: Any) -> bool:
    return type(tensor).__name__ == "DTensor"


def local(tensor: Any) -> torch.Tensor:
    """This rank's shard of a DTensor, and any other tensor itself."""
    return tensor.detach().to_local() if is_sharded(tensor) else tensor


def shard_number(parameters: Iterable[Any]) -> str | None:
    """Which part of the sharded parameters this rank holds, or None if none is sharded."""
    for parameter in filter(is_sharded, parameters):
        places = zip(parameter.device_mesh.get_coordinate(), parameter.placements, strict=True)
        return "-".join(str(0 if how.is_replicate() else place) for place, how in places)
    return None


def sum_over_shards(values: torch.Tensor, parameter: Any) -> torch.Tensor:
    """Add up, in place, the values of the ranks that hold the shards of `parameter`."""
    for axis, placement in enumerate(parameter.placements) if is_sharded(parameter) else ():
        if not placement.is_replicate():
            dist.all_reduce(values, group=parameter.device_mesh.get_group(axis))
    return values


def inner_module(model: nn.Module) -> nn.Module:
    """The module in a DistributedDataParallel within one agent, which cannot be copied."""
    wrapped = isinstance(model, DistributedDataParallel)
    return model.module if wrapped and model.process_group is not dist.group.WORLD else model  # type: ignore[return-value]


def refuse_shards_across_agents(parameter: Any, members: list[int]) -> None:
    if is_sharded(parameter) and _spans_agents(
        parameter.device_mesh.mesh.flatten().tolist(), members
    ):
        raise InputError(
            "A DTensor is spread over the ranks of several agents, so their gradients would be "
            'pooled. Shard within one agent, as in fully_shard(model, mesh=mesh["inside"]), and '
            'pass group=mesh["agents"] to td.Network.'
        )


def warn_of_all_reduce(parameters: Iterable[torch.Tensor], members: list[int]) -> None:
    """Nothing leads from a parameter to its wrapper, so all objects are searched, once."""
    if len(members) == 1:
        return
    own = set(parameters)
    for wrapper in (o for o in gc.get_objects() if DistributedDataParallel in type(o).__mro__):
        if "reducer" not in vars(wrapper) or own.isdisjoint(wrapper.parameters()):
            continue
        if _spans_agents(dist.get_process_group_ranks(wrapper.process_group), members):
            warnings.warn(
                "The model is wrapped in DistributedDataParallel, which all-reduces its gradients, "
                "so nothing is decentralized. Remove the wrapper. Under another trainer, use "
                "torchdec.lightning, torchdec.accelerate or torchdec.transformers.",
                stacklevel=2,
            )
            return


def _spans_agents(ranks: list[int], members: list[int]) -> bool:
    return len(set(ranks) & set(members)) > 1
