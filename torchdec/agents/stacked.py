"""Stacked copies of a module."""

import contextlib
import operator
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._torch import BatchNorm, Conv, has_global_hooks, has_hooks, uncompiled
from ..errors import InputError
from ..network import Network, Summary
from ..network.placement import (
    StackedParameter,
    copy_rows,
    is_shared,
    mark_stacked,
    mark_unsent,
    unshare,
)
from . import attributes, batch_norm, layerwise, looped, vectorized
from .inputs_and_outputs import map_tensors
from .randomness import AgentDropout, Draws
from .tensors import copy_module, slots_of, tensors_of, unsent_names

# vmap has no rule for these, or is slower than a loop on the CPU.
_LOOPED = (
    nn.RNNBase,
    nn.RNNCellBase,
    Conv,
    nn.MultiheadAttention,
    BatchNorm,
    torch.jit.ScriptModule,
)
_LEAST_SHARED = 1024  # entries of a frozen parameter that is stored once
_NORM_CHECK = 3  # the training pass by which a script would have mixed its BatchNorm layers


def with_plain_layers(model: nn.Module) -> nn.Module:
    for layer in model.modules():
        if isinstance(layer, AgentDropout | batch_norm.Mixed):
            layer.revert()
    return model


class Agents(nn.Module):
    """One copy of `model` for each agent that this process hosts.

    Parameters and buffers are `[local agents, ...]`, and so is every tensor that goes in or comes
    out; other arguments reach all agents as they are. `backward()` on the sum of the agents' losses
    gives each its own gradient. Each agent draws its own random numbers, wherever it is placed.
    Large frozen parameters are stored once, until they are unfrozen or loaded with unlike rows.
    `agents[i]` is a copy of this process's agent i, as a plain module.

    Args:
        model: Any module. It is copied, and left as it is.
        network: The agents and their links.
        sync_init: Start every agent from rank 0's values.

    >>> import torchdec as td
    >>> agents = Agents(nn.Linear(3, 2), td.Network(td.topology.ring(5)))
    >>> agents(torch.zeros(5, 16, 3)).shape
    torch.Size([5, 16, 2])
    """

    def __init__(self, model: nn.Module, network: Network, *, sync_init: bool = True) -> None:
        super().__init__()
        if not isinstance(model, nn.Module) or isinstance(model, Agents):
            raise InputError(f"Agents takes one agent's nn.Module, but got {type(model).__name__}.")
        if any(map(nn.parameter.is_lazy, [*model.parameters(), *model.buffers()])):
            raise InputError("The model has lazy layers. Call it once on a batch, then wrap it.")
        self.network = network
        self.module = copy_module(uncompiled(model))
        self.training = model.training
        tensors = tensors_of(self.module)
        facts = {f"the model's {name}": f"{list(t.shape)} {t.dtype}" for name, t in tensors.items()}
        network.ranks.require_same(facts | {"sync_init": sync_init})
        network.ranks.start_on(tensors.values())
        own = unsent_names(uncompiled(model))
        if sync_init:
            network.ranks.broadcast_(Summary.MODELS, [tensors[k] for k in tensors if k not in own])
        slots = [slot for slot in slots_of(self.module) if slot.tensor is not None]
        stacked = {id(slot.tensor): self._stack(slot.tensor, slot.is_buffer) for slot in slots}
        for slot in slots:
            slot.table[slot.name] = stacked[id(slot.tensor)]
        for name, parameter in self.module.named_parameters():
            if name in own:
                mark_unsent(parameter)
        self.register_load_state_dict_pre_hook(Agents._fit_to_load)
        self.register_load_state_dict_post_hook(Agents._mark_parameters)
        self._draws = Draws(network.local)
        for layer in self.module.modules():
            if type(layer) is nn.Dropout:
                AgentDropout.convert(layer, self._draws)
        self._loops = any(isinstance(layer, _LOOPED) for layer in self.module.modules())
        self._trusted: set[str] = set()  # the sequences of operations that vmap got right
        self._passes = 0
        self.own_attributes = attributes.OwnAttributes()  # internal

    def _stack(self, tensor: Tensor, is_buffer: bool) -> Tensor:
        stacked = tensor.detach().contiguous().expand(len(self.network.local), *tensor.shape)
        if is_buffer or tensor.requires_grad or tensor.numel() < _LEAST_SHARED:
            stacked = stacked.clone(memory_format=torch.contiguous_format)
        return stacked if is_buffer else StackedParameter(stacked, tensor.requires_grad)

    def __getitem__(self, index: int) -> nn.Module:
        """A copy of this process's agent `index`, counted from 0, as a plain module."""
        count = len(self.network.local)
        if not -count <= operator.index(index) < count:
            raise IndexError(f"This process hosts {count} agents, so it has none at {index}.")
        own: dict[int, Any] = self.own_attributes.plain(index)
        for tensor in tensors_of(self.module).values():
            row = tensor.detach()[index].clone()
            is_parameter = isinstance(tensor, nn.Parameter)
            own[id(tensor)] = nn.Parameter(row, tensor.requires_grad) if is_parameter else row
        return with_plain_layers(copy_module(self.module, own))

    def __setstate__(self, state: dict[str, Any]) -> None:
        added = {"_trusted": set(), "_passes": 0, "own_attributes": attributes.OwnAttributes()}
        super().__setstate__(added | state)  # a pickle of 0.1.0 lacks them

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        def keeping_shared(tensor: Tensor) -> Tensor:
            return fn(tensor[:1]).expand(tensor.shape) if is_shared(tensor) else fn(tensor)

        return super()._apply(keeping_shared, recurse)

    def _fit_to_load(self, state: dict[str, Any], prefix: str, *hook_arguments: Any) -> None:
        for name, parameter in self.named_parameters(prefix[:-1], remove_duplicate=False):
            values = state.get(name)
            if is_shared(parameter) and getattr(values, "shape", None) == parameter.shape:
                copy_rows(parameter, state[name])
                state[name] = parameter  # copying a tensor to itself does nothing

    def _mark_parameters(self, *hook_arguments: Any) -> None:
        for parameter in self.parameters():
            mark_stacked(parameter)  # load_state_dict(assign=True) puts in plain ones

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        simple = len(args) == 1 and not kwargs and torch.is_tensor(args[0])
        if simple:
            self._check_rows(args[0])
        else:
            map_tensors(self._check_rows, (args, kwargs), len(self.network.local))
        self._draws.begin()
        if simple and (layers := layerwise.plan(self.module, args[0])) is not None:
            return layerwise.run(layers, args[0])
        return self._forward_any((args, kwargs))

    def _check_rows(self, tensor: Tensor) -> Tensor:
        count = len(self.network.local)
        if tensor.shape[:1] != (count,):
            raise InputError(
                f"Every tensor given to Agents needs a row for each of this process's {count} "
                f"agents, but one has shape {list(tensor.shape)}. To give all agents the same "
                f"x, pass x.expand({count}, *x.shape)."
            )
        return tensor

    @torch.compiler.disable
    def _forward_any(self, inputs: looped.Inputs) -> Any:
        for parameter in self.parameters():
            if parameter.requires_grad:
                unshare(parameter)
        hooked = has_global_hooks() or any(map(has_hooks, self.module.modules()))
        if hooked and any(hasattr(parameter, "grad_sample") for parameter in self.parameters()):
            raise InputError(
                "Opacus cannot tell the rows of stacked agents apart. Use "
                "td.privacy.PrivateGradients, or a plain model with one agent in each process."
            )
        tries = not (self._loops or hooked or len(self.network.local) == 1)
        try:
            with contextlib.suppress(vectorized.Unfit):
                if tries:
                    return vectorized.run(self.module, inputs, self._draws, self._trusted)
            output = looped.run(self.module, inputs, self._draws, self.own_attributes)
        finally:
            self._draws.begin()
        self._loops |= tries or bool(self.own_attributes)
        self._passes += self.training
        if self._passes == _NORM_CHECK and self.training and self.network.size > 1:
            batch_norm.judge_own_batches([m for m in batch_norm.layers_of(self) if m.training])
        return output
