"""Computes the gradient of each row's loss so that no other row can affect it.

The model only ever sees a batch of one row. For speed, `torch.vmap` runs many such batches at once,
and keeps them apart whatever the model computes. A model that vmap cannot run is called in a loop.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..agents.tensors import slots_of, swapped
from ..agents.vectorized import Unfit, VmapWatch

Losses = Callable[..., Tensor]  # of a model and a batch's tensors, one for each row
Batch = tuple[Tensor, ...]  # each has the rows in its first dimension


class RowGradients(NamedTuple):
    """The losses of some rows and their gradients. A parameter that they do not use is absent.

    Attributes:
        losses: `[rows]`.
        whole: `[rows, *shape]` for each parameter.
        factored: For the weight of a linear layer, a row's gradient is the outer product of two
            vectors, which is never formed. These are `[rows, outputs]` and `[rows, inputs]`.
    """

    losses: Tensor
    whole: dict[nn.Parameter, Tensor]
    factored: dict[nn.Parameter, tuple[Tensor, Tensor]]


def trained_parameters(model: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def of_one_row(model: nn.Module, losses: Losses, batch: Batch) -> RowGradients:
    loss, parameters = losses(model, *batch).sum(), trained_parameters(model)
    grads = torch.autograd.grad(loss, parameters, materialize_grads=True)
    whole = {p: grad.to_dense()[None] for p, grad in zip(parameters, grads, strict=True)}
    return RowGradients(loss.detach()[None], whole, {})


def by_vmap(
    model: nn.Module, losses: Losses, batch: Batch, viewed: dict[nn.Parameter, None]
) -> RowGradients:
    """It raises if vmap cannot run the model, as when the model branches on its input.

    Each row gets its own view of the parameters in `viewed`, whose gradient is then that row's.
    Linear layers on one vector need none. Any other parameter that turns out to be used is added.
    """
    slots, count = slots_of(model), len(batch[0])  # buffers too, so that replaced ones come back
    trained = {s.tensor: None for s in slots if not s.is_buffer and s.tensor.requires_grad}
    shared = [p for p in trained if p not in viewed]
    weights = [p for p in shared if p.ndim == 2]
    views = [p.detach().expand(count, *p.shape).requires_grad_() for p in viewed]
    zeros = [p.new_zeros(count, len(p), requires_grad=True) for p in weights]
    calls: list[_LinearCall] = []

    def of_a_row(*parts: Tensor) -> tuple[Tensor, ...]:  # vmap takes longer over nested lists
        own, rest = dict(zip(viewed, parts, strict=False)), parts[len(views) :]
        linear = _LinearLayers(set(shared), dict(zip(weights, rest, strict=False)), calls)
        with swapped(slots, [own.get(slot.tensor, slot.tensor) for slot in slots]), linear:
            loss = losses(model, *rest[len(zeros) :])
        return loss, *(call.x for call in calls)

    with warnings.catch_warnings(action="ignore"):  # that vmap loops over some operation
        each = torch.vmap(of_a_row, randomness="different")
        found, *inputs = each(*views, *zeros, *(part[:, None] for part in batch))
    wanted = [*trained, *zeros, *views]
    grads = iter(torch.autograd.grad(found, wanted, torch.ones_like(found), allow_unused=True))
    summed, backs, whole = (
        {p: grad for p, grad in zip(own, grads, strict=False) if grad is not None}
        for own in (trained, weights, viewed)
    )
    if any(parameter in viewed for parameter in summed):
        raise Unfit  # the loss reaches a parameter by another way than its module
    if summed:  # over all rows, which is of no use
        viewed |= dict.fromkeys(summed)
        return by_vmap(model, losses, batch, viewed)
    factored = {}
    for (weight, bias, _), x in zip(calls, inputs, strict=True):
        if (back := backs.get(weight)) is not None:
            factored[weight] = back, x.detach().reshape(count, -1)
            if bias is not None:
                whole[bias] = whole[bias] + back if bias in whole else back
    return RowGradients(found.detach().reshape(count), whole, factored)


class _LinearCall(NamedTuple):
    weight: nn.Parameter
    bias: nn.Parameter | None  # None unless it is shared
    x: Tensor


class _LinearLayers(VmapWatch):
    """Runs a linear layer on one vector with the weight that all rows share, which is far quicker.

    The layer's gradients follow from its input, which is added to `calls`, and from the gradient
    of a zero that is added to its output. `zeros` has a row's own for each shared weight.
    """

    def __init__(
        self, shared: set[nn.Parameter], zeros: dict[nn.Parameter, Tensor], calls: list[_LinearCall]
    ) -> None:
        super().__init__()
        self._shared, self._zeros, self._calls = shared, zeros, calls

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is nn.functional.cross_entropy and _is_plain_cross_entropy(args, kwargs):
            return -args[0].log_softmax(1).gather(1, args[1][None])[0]  # vmap's own rule is slow
        if func is nn.functional.linear and len(args) == 3:
            x, weight, bias = args
            if weight in self._zeros and x.numel() == x.shape[-1]:
                is_shared = bias in self._shared
                self._calls.append(_LinearCall(weight, bias if is_shared else None, x))
                output = func(x, weight.detach(), bias.detach() if is_shared else bias)
                return output + self._zeros.pop(weight)
        return super().__torch_function__(func, types, args, kwargs)


def _is_plain_cross_entropy(args: Any, options: dict[str, Any]) -> bool:
    """Of one row and its class. The index −100 makes `gather` raise, and the loop takes over."""
    usual = {"weight": None, "ignore_index": -100, "reduction": "none", "label_smoothing": 0.0}
    is_usual = options["weight"] is None and all(options[key] == usual[key] for key in usual)
    return is_usual and args[0].ndim == 2 and args[1].shape == (1,) and args[1].dtype == torch.long
