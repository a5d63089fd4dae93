"""Checks that a model is fit to train with differential privacy."""

import contextlib
import zlib
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import listing
from .._torch import BatchNorm
from ..agents.attributes import Attributes
from ..agents.tensors import copy_module, tensors_of
from ..errors import InputError
from .row_gradients import Batch, Losses, trained_parameters

_TORCH_OWN = {*vars(nn.Module()), "_flat_weights", "_flat_weight_refs"}
_CONTAINERS = list | tuple | set | dict | deque
_REPAIR = (
    "Use GroupNorm or LayerNorm in its place, as opacus.validators.ModuleValidator.fix(model) does."
)


def refuse_known_faults(model: nn.Module) -> None:
    for name, layer in model.named_modules():
        if isinstance(layer, BatchNorm) and (layer.training or layer.running_mean is None):
            raise InputError(
                f"The layer {name!r} is a {type(layer).__name__}, which mixes the rows of a batch, "
                f"so clipping would not bound what one row does. {_REPAIR}"
            )
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None:
            raise InputError(
                f"The layer {name!r} has a max_norm, so it rescales the entries that a batch looks "
                "up, with no noise. Leave out max_norm."
            )
    trained = trained_parameters(model)
    if not trained:
        raise InputError("The model has no parameter to train. Unfreeze some.")
    if odd := {p.dtype for p in trained} - {torch.float32, torch.float64}:
        raise InputError(
            f"Parameters of {listing(odd)} are too coarse for a gradient's length to be bounded. "
            "Train in float32."
        )


def try_on_three_rows(model: nn.Module, losses: Losses, batch: Batch) -> None:
    """Refuse a model that is seen to mix rows, or a loss that gives no number for each row.

    The guarantee does not rest on this trial, since each row's gradient is computed apart. But
    such a model would be trained as another function than the one that later scores whole batches.
    """
    model = copy_module(model)
    torch.manual_seed(0)
    with torch.no_grad():  # a layer that starts at zero would hide those before it
        for parameter in trained_parameters(model):
            parameter.add_(torch.randn_like(parameter), alpha=0.02)
    with keeping_no_rows(model):
        first, again = (_seeded(model, losses, batch, seed) for seed in (1, 2))
        if not torch.equal(first, again):  # dropout would pass for mixing
            first = _seeded(model.eval(), losses, batch, 1)
        changed = (tuple(part[rows] for part in batch) for rows in ([0, 1, 1], [0, 2, 2]))
        others = [_seeded(model, losses, other, 1) for other in changed]
    # One of the two keeps the batch's longest row, and so its padding.
    is_alike = any(torch.allclose(first[0], other[0], 1e-4, 1e-6) for other in others)
    if first.isfinite().all() and not is_alike:
        raise InputError(
            "One row's loss depends on the other rows of its batch, but a private step shows the "
            "model one row at a time. Remove the layer, or the loss term, that mixes them. "
            + _REPAIR
        )


@contextlib.contextmanager
def keeping_no_rows(model: nn.Module) -> Iterator[None]:
    """Undo what the block's forward passes store in attributes, and raise if more changes."""
    attributes, before = Attributes(model), _fingerprints(model)
    try:
        yield
    finally:
        attributes.undo()
    now = _fingerprints(model)
    if changed := [name for name in now if now[name] != before.get(name)]:
        raise InputError(
            f"The model's {listing(changed, 3)} changed in a forward pass, and so would hold rows "
            f"with no noise. Remove the layer that keeps statistics. {_REPAIR}"
        )


def _fingerprints(model: nn.Module) -> dict[str, Any]:
    """Of each tensor, and of what the attributes hold in arrays and in containers of any depth."""
    held = {
        f"{name}.{key}".lstrip("."): value
        for name, layer in model.named_modules()
        for key, value in vars(layer).items()
        if key not in _TORCH_OWN and isinstance(value, _CONTAINERS | np.ndarray)
    }
    return {name: _fingerprint(value) for name, value in (held | tensors_of(model)).items()}


def _fingerprint(value: Any) -> Any:
    if isinstance(value, _CONTAINERS):
        return list(map(_fingerprint, value.items() if isinstance(value, dict) else value))
    if torch.is_tensor(value):  # a checksum, since `.data` changes one without torch counting it
        value = value.detach().to_dense().cpu().contiguous().view(-1).view(torch.uint8).numpy()
    if isinstance(value, np.ndarray):
        return zlib.crc32(np.ascontiguousarray(value).data)
    return repr(value) if isinstance(value, int | float | str) else type(value)


def _seeded(model: nn.Module, losses: Losses, batch: Batch, seed: int) -> Tensor:
    torch.manual_seed(seed)
    found = losses(model, *batch)
    if not torch.is_tensor(found) or found.shape != (3,):
        got = f"the shape {list(found.shape)}" if torch.is_tensor(found) else repr(found)
        raise InputError(
            f'The loss gives {got} for 3 rows, and not a number for each. Pass reduction="none".'
        )
    return found.detach()
