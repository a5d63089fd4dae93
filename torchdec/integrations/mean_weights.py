"""The agents' mean weights, for whatever a trainer saves."""

import contextlib
import copy
import zlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from .._torch import uncompiled
from ..agents import consensus_model
from ..agents.batch_norm import TRACKED, Mixed
from ..agents.consensus import mean_of
from ..network import Network, Summary
from .common import bytes_of


def frozen_checksum(model: nn.Module, names: list[str]) -> int:
    state, checksum = model.state_dict(), 0
    for name in names:
        checksum = zlib.crc32(bytes_of(state[name]), checksum)
    return checksum


def shared_frozen(model: nn.Module, network: Network) -> list[str]:
    """The names of the frozen parameters, if they are the same on all ranks, as a LoRA's base."""
    state = model.state_dict(keep_vars=True)
    names = [k for k, v in state.items() if isinstance(v, nn.Parameter) and not v.requires_grad]
    return names if _all_have(frozen_checksum(model, names), network) else []


def mean_state(model: nn.Module, network: Network) -> dict[str, Any]:
    """The `state_dict` of the mean model. What is frozen and shared is neither sent nor copied."""
    model = uncompiled(model)
    parameters = model.state_dict(keep_vars=True)
    frozen = {name: parameters[name].data for name in shared_frozen(model, network)}
    try:
        for name, values in frozen.items():
            parameters[name].data = values.new_empty(0)
        state = consensus_model(model, network).state_dict()
    finally:
        for name, values in frozen.items():
            parameters[name].data = values
    state.update(frozen)
    return state


@contextlib.contextmanager
def holding_mean(model: nn.Module, network: Network) -> Iterator[None]:
    """For a while, `model` is the mean of all agents'."""
    model = uncompiled(model)
    mean, state = mean_state(model, network), model.state_dict()
    changed = [name for name in mean if not _same_memory(mean[name], state[name])]
    own = copy.deepcopy({name: state[name] for name in changed})
    model.load_state_dict({name: mean[name] for name in changed}, strict=False)
    try:
        yield
    finally:
        model.load_state_dict(own, strict=False)


def average_new_entries_(state: dict[str, Any], mean: dict[str, Any], network: Network) -> None:
    """Average the tensors that were put into a copy of `mean`, if all ranks put in the like."""
    known = set(map(id, mean.values()))
    new = {k: v for k, v in state.items() if torch.is_tensor(v) and id(v) not in known}
    layout = [(name, tensor.shape, tensor.dtype) for name, tensor in new.items()]
    if _all_have(zlib.crc32(repr(layout).encode()), network):
        for name, tensor in new.items():
            state[name] = mean_of(tensor.expand(len(network.local), *tensor.shape), network)


def batch_norm_trackers(model: nn.Module) -> dict[str, Any]:
    """The entries that `mix_batch_norm` adds to a `state_dict`, which the mean model lacks."""
    return {
        f"{path}.{name}": getattr(layer, name)
        for path, layer in model.named_modules(remove_duplicate=False)
        if isinstance(layer, Mixed)
        for name in (TRACKED, "passes")
    }


def _all_have(checksum: int, network: Network) -> bool:
    return len(set(network.ranks.values(Summary.CHECKSUMS, checksum))) == 1


def _same_memory(one: Any, other: Any) -> bool:
    return torch.is_tensor(one) and not one.is_sparse and one.data_ptr() == other.data_ptr()
