"""A module's parameters and buffers: finding, swapping and copying them."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._torch import inside_a_transform, pytree, refresh_flat_weights, tensor_tables
from ..network.placement import is_sent


class Slot(NamedTuple):
    """A place for a parameter or buffer. Tied ones have several."""

    table: dict[str, Any]
    name: str
    tensor: Any  # None in a place that is empty so far
    is_buffer: bool


def slots_of(module: nn.Module) -> list[Slot]:
    return [
        Slot(table, name, tensor, bool(kind))
        for layer in module.modules()
        for kind, table in enumerate(tensor_tables(layer))
        for name, tensor in table.items()
        if kind or tensor is not None
    ]


@contextlib.contextmanager
def swapped(slots: list[Slot], tensors: list[Any]) -> Iterator[None]:
    """Put `tensors` in the slots for a while. The list ends with what the model left there."""
    earlier = [slot.table[slot.name] for slot in slots]
    for slot, tensor in zip(slots, tensors, strict=True):
        slot.table[slot.name] = tensor
    try:
        yield
        tensors[:] = [slot.table[slot.name] for slot in slots]
    finally:
        for slot, tensor in zip(slots, earlier, strict=True):
            slot.table[slot.name] = tensor


class _Rows(torch.autograd.Function):
    """`unbind`, for rows that may get sparse gradients or be changed in place."""

    @staticmethod
    def forward(ctx: Any, stacked: Tensor) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        return tuple(row.data for row in stacked)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Tensor | None:
        dense = [None if grad is None else grad.to_dense() for grad in grads]
        some = next((grad for grad in dense if grad is not None), None)
        if some is None or len(dense) == 1:
            return None if some is None else some.unsqueeze(0)
        return torch.stack([torch.zeros_like(some) if grad is None else grad for grad in dense])


def rows_of(tensor: Tensor) -> Any:
    """Each row counts its own changes: those to one agent's must not spoil another's graph."""
    if inside_a_transform() or tensor.layout != torch.strided:
        return tensor.unbind()
    return _Rows.apply(tensor) if tensor.requires_grad else [row.data for row in tensor]


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def unsent_names(module: nn.Module) -> set[str]:
    """Of the parameters that are never sent, and of the buffers of layers that have no others."""
    marked = {id(parameter) for parameter in module.parameters() if not is_sent(parameter)}
    for layer in module.modules() if marked else ():
        if (own := list(layer.parameters(False))) and not any(map(is_sent, own)):
            marked |= set(map(id, layer.buffers(False)))
    named = [
        *module.named_parameters(remove_duplicate=False),
        *module.named_buffers(remove_duplicate=False),
    ]
    return {name for name, tensor in named if id(tensor) in marked}


def unsent_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The personal parameters and buffers, with one name for each even if it is tied."""
    names = unsent_names(module)
    return {name: tensor for name, tensor in tensors_of(module).items() if name in names}


def copy_module(module: nn.Module, replacements: dict[int, Any] | None = None) -> nn.Module:
    """A deep copy, with `replacements` for the objects of those ids."""
    memo = dict(replacements or {})
    for layer in module.modules():
        if isinstance(layer, nn.RNNBase):
            refresh_flat_weights(layer)  # it may still point at one agent's rows
        for value in pytree.tree_leaves(list(vars(layer).values())):
            if torch.is_tensor(value) and not value.is_leaf:  # left by the last forward pass
                memo.setdefault(id(value), value.detach().clone())
    with torch.no_grad():  # a scripted module clones its tensors itself, and ignores the memo
        result = copy.deepcopy(module, memo)
    for old, new in _scripted_pairs(module, memo):
        for theirs, ours in zip(slots_of(old), slots_of(new), strict=True):
            if theirs.tensor is not None:
                own = ours.tensor.detach().requires_grad_(theirs.tensor.requires_grad)
                ours.table[ours.name] = memo.get(id(theirs.tensor), own)
    return result


def _scripted_pairs(module: nn.Module, memo: dict[int, Any]) -> Iterator[tuple[Any, Any]]:
    for layer in module.modules():
        if isinstance(layer, torch.jit.ScriptModule) and id(layer) in memo:
            yield layer, memo[id(layer)]
