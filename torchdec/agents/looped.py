"""The slow way, which any module can take: one agent after another, each with its own rows."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from .._torch import checkpoints_wrapped
from ..errors import InputError
from .attributes import OwnAttributes
from .batch_norm import TRACKED
from .inputs_and_outputs import join, map_tensors
from .randomness import Draws
from .tensors import Slot, rows_of, slots_of, swapped

Inputs = tuple[tuple[Any, ...], dict[str, Any]]

_LARGEST_COPIED = 2**16  # entries of an agent's buffer


def run(module: nn.Module, inputs: Inputs, draws: Draws, attributes: OwnAttributes) -> Any:
    slots, count = slots_of(module), len(draws.agents)
    rows = {id(slot.tensor): _rows_for(slot, count) for slot in slots}
    own = [[rows[id(slot.tensor)][agent] for slot in slots] for agent in range(count)]
    cut: dict[int, Any] = {}
    map_tensors(lambda tensor: cut.setdefault(id(tensor), rows_of(tensor)), inputs, count)

    def again(function: Callable[..., Any]) -> Callable[..., Any]:
        """Activation checkpointing calls it in the backward pass too, long after the swap."""
        position, tensors = draws.position(), [slot.table[slot.name] for slot in slots]

        def wrapped(*args: Any, **kwargs: Any) -> Any:
            if running:
                return function(*args, **kwargs)
            later = draws.position()
            draws.go_to(position)
            try:
                with swapped(slots, list(tensors)), checkpoints_wrapped(again):
                    return function(*args, **kwargs)
            finally:
                draws.go_to(later)

        return wrapped

    def one(agent: int) -> Any:
        args, kwargs = map_tensors(lambda tensor: cut[id(tensor)][agent], inputs, count)
        draws.agent = agent
        with swapped(slots, own[agent]):
            return module(*args, **kwargs)

    tensors = [*(slot.tensor for slot in slots), *(parts[0] for parts in cut.values())]
    device = next((t.device for t in tensors if t is not None), torch.device("cpu"))
    running = True
    try:
        with checkpoints_wrapped(again), _rnn_weights_in_place(module, device):
            outputs = draws.each_seeded(attributes.separating(module, count, one), device)
    finally:
        running = False
        attributes.show()
    if len(slots_of(module)) != len(slots):
        raise InputError(
            "The model registers a parameter or buffer in forward, which the agents would share. "
            "Register it in __init__; a buffer may start as None."
        )
    for slot, *values in zip(slots, *own, strict=True):
        if slot.is_buffer:
            _write_back(slot, values)
    return join(outputs)


def _rows_for(slot: Slot, count: int) -> Any:
    if slot.tensor is None:
        return [None] * count
    if slot.is_buffer and slot.name != TRACKED and slot.tensor[0].numel() <= _LARGEST_COPIED:
        return [row.clone() for row in slot.tensor]  # a resized view would overwrite the next row
    return rows_of(slot.tensor)


def _write_back(slot: Slot, values: list[Any]) -> None:
    stacked = slot.tensor
    if stacked is not None and all(
        value is not None and value.data_ptr() == row.data_ptr() and value.shape == row.shape
        for value, row in zip(values, stacked, strict=True)
    ):
        return
    new = join(values)
    if stacked is None or new is None:
        slot.table[slot.name] = new if new is None else new.detach()
    elif (new.shape, new.dtype) == (stacked.shape, stacked.dtype) and not stacked.is_inference():
        stacked.data.copy_(new.detach())
    else:
        stacked.data = new.detach()


@contextlib.contextmanager
def _rnn_weights_in_place(module: nn.Module, device: torch.device) -> Iterator[None]:
    """On CUDA an RNN would move its weights into one block of its own, away from the rows."""
    layers = (
        [m for m in module.modules() if isinstance(m, nn.RNNBase)] if device.type == "cuda" else []
    )
    for layer in layers:
        vars(layer)["flatten_parameters"] = _nothing
    try:
        yield
    finally:
        for layer in layers:
            del vars(layer)["flatten_parameters"]


def _nothing() -> None:
    pass
