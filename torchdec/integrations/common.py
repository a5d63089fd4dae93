"""What every trainer's integration needs."""

from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from .._checks import listing
from ..errors import InputError
from ..network import Summary
from ..optim import DecentralizedOptimizer
from ..runs.checkpoint import unwrapped

_usual_bounds: WeakKeyDictionary[Any, float | None] = WeakKeyDictionary()  # by optimizer
OWN_CLIPPING = (
    "That clips each rank's own gradient, which on unlike data moves the optimum. Clip all of an "
    "optimizer's parameters by their 2-norm, which keeps it."
)


def checked_own_data(own_data: Any) -> bool | None:
    if not (own_data is None or isinstance(own_data, bool)):
        raise InputError(
            f"own_data is {own_data!r}, which is neither True nor False. Pass True if each rank "
            "has its own data, or False if all have one data set that the trainer should split."
        )
    return own_data


def decentralized(optimizers: Iterable[Any]) -> list[DecentralizedOptimizer]:
    """With no all-reduce of gradients, any other optimizer would leave each rank on its own."""
    own = [unwrapped(optimizer) for optimizer in optimizers]
    if others := [type(o).__name__ for o in own if not isinstance(o, DecentralizedOptimizer)]:
        raise InputError(
            f"With {listing(others)} the ranks would never communicate. Use an optimizer of "
            "td.optim, such as td.optim.Adam(model.parameters(), network)."
        )
    if any(group.get("personal") for optimizer in own for group in optimizer.param_groups):
        raise InputError(
            "This trainer saves and scores one model for all ranks, so it would send a personal "
            "group. Use a loop of your own, or model.personal with torchdec train."
        )
    return own


def clip_next_step(optimizer: Any, max_norm: float) -> None:
    """Have the optimizer do a trainer's clipping, since it can do so and keep the optimum."""
    (own,) = decentralized([optimizer])
    if own not in _usual_bounds:
        _usual_bounds[own] = own.max_grad_norm
        own.register_step_post_hook(_restore_bound)
    own.max_grad_norm = float(max_norm)


def _restore_bound(optimizer: Any, *_: Any) -> None:
    optimizer.max_grad_norm = _usual_bounds.get(optimizer)


def share_untrained(model: nn.Module, optimizers: list[DecentralizedOptimizer]) -> None:
    """Start from rank 0's buffers and frozen parameters, as DistributedDataParallel does."""
    trained = {p for o in optimizers for group in o.param_groups for p in group["params"]}
    rest = [t for t in (*model.parameters(), *model.buffers()) if t not in trained]
    optimizers[0].network.ranks.broadcast_(Summary.MODELS, rest)


def bytes_of(tensor: Tensor) -> bytes:
    flat = tensor.detach().cpu().to_dense().reshape(-1).clone(memory_format=torch.contiguous_format)
    return flat.view(torch.uint8).numpy().tobytes()
