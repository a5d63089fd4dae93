"""Whether clipping bounds what one row does to a model, and whether Opacus's rules fit it."""

import contextlib

import torch
from torch import Tensor, nn

from .._checks import listing
from .._torch import BatchNorm
from ..agents.tensors import copy_module, tensors_of
from ..errors import InputError
from .clipping import (
    Losses,
    NotByLayers,
    known_layers,
    recorded,
    row_gradients,
    trained_parameters,
    with_gradients,
)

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


def tried_by_layers(model: nn.Module, losses: Losses, rows: Tensor) -> bool:
    """Try a copy on a few rows. True if Opacus's rules give the gradients that autograd does."""
    model = copy_module(model)
    torch.manual_seed(0)
    with torch.no_grad():  # a layer that starts at zero would hide those before it
        for parameter in trained_parameters(model):
            parameter.add_(torch.randn_like(parameter), alpha=0.02)
    before = {name: tensor.clone() for name, tensor in tensors_of(model).items()}
    rows, is_enough = rows[torch.linspace(0, len(rows) - 1, 3).long()], len(rows) >= 3
    first, *others = (_seeded(model, losses, rows[k]) for k in ([0, 1, 2], [0, 1, 1], [0, 2, 2]))
    now = tensors_of(model)
    if changed := [k for k in now if k not in before or not torch.equal(now[k], before[k])]:
        raise InputError(
            f"The model's {listing(changed, 3)} changed in a forward pass, and so would hold rows "
            f"with no noise. Remove the layer that keeps statistics. {_REPAIR}"
        )
    if not first.isfinite().all():
        return False
    # One of the two keeps the batch's longest row, and so its padding and its dropout masks.
    if not any(torch.allclose(first[0], other[0], 1e-4, 1e-6) for other in others):
        raise InputError(
            "One row's loss depends on the other rows of its batch, so clipping would not bound "
            f"what a row does. Remove the layer, or the loss term, that mixes them. {_REPAIR}"
        )
    with contextlib.suppress(NotByLayers):
        return is_enough and _rules_agree(model, losses, rows)
    return False


def _seeded(model: nn.Module, losses: Losses, rows: Tensor) -> Tensor:
    torch.manual_seed(1)
    found = losses(model, rows)
    if not torch.is_tensor(found) or found.shape != rows.shape:
        got = f"the shape {list(found.shape)}" if torch.is_tensor(found) else repr(found)
        raise InputError(
            f"The loss gives {got} for {len(rows)} rows, and not a number for each. Pass "
            'reduction="none".'
        )
    return found.detach()


def _rules_agree(model: nn.Module, losses: Losses, rows: Tensor) -> bool:
    """They miss a parameter that is used outside its own layer, as in MultiheadAttention."""
    parameters = trained_parameters(model)
    with recorded(known_layers(model)) as calls:
        found = losses(model, rows)
    try:
        by_rules = row_gradients(with_gradients(calls, found, len(rows), keep=True))
    except RuntimeError:  # a rule that does not fit the layer's input
        return False
    for row, loss in enumerate(found):
        true = torch.autograd.grad(loss, parameters, retain_graph=True, materialize_grads=True)
        slack = 1e-6 * max(float(grad.to_dense().norm()) for grad in true)
        for parameter, grad in zip(parameters, true, strict=True):
            own, grad = by_rules[parameter][row] if parameter in by_rules else 0, grad.to_dense()
            if not (own - grad).norm() <= 1e-3 * grad.norm() + slack:
                return False
    return True
