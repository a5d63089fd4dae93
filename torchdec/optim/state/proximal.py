"""A prox, applied in place to the columns of one parameter group."""

from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from ...prox import L1
from ...prox.base import is_entrywise


def apply_prox(prox: Any, x: Tensor, views: list[Tensor], step: float | Tensor) -> None:
    """`views` are x's columns, parameter by parameter. `step` is a number, a column, or like x."""
    if type(prox) is L1 and (len(views) == 1 or isinstance(prox.weight.data, float)):
        weight = prox.weight.like(views[0])  # one pass then serves the whole group
        threshold = step * (weight if isinstance(weight, float) else weight.reshape(len(x), -1))
        if isinstance(threshold, float):
            torch.ops.aten.softshrink.out(x, threshold, out=x)
        else:
            x.sub_(x.clamp(-threshold, threshold))
        return
    start = 0
    for v in views:
        result = prox(v.contiguous(), _step_of(prox, v, step, start))
        if not torch.is_tensor(result) or result.shape != v.shape:
            got = list(result.shape) if torch.is_tensor(result) else type(result).__name__
            raise InputError(
                f"The prox {prox!r} must return a tensor shaped like its input, "
                f"{list(v.shape)}, but returned {got}."
            )
        v.copy_(result)
        start += v.numel() // v.shape[0]


def _step_of(prox: Any, v: Tensor, step: float | Tensor, start: int) -> float | Tensor:
    """The step of the parameter whose columns begin at `start`."""
    if not isinstance(step, Tensor):
        return step
    if step.shape[1] > 1 and is_entrywise(prox):
        return step[:, start : start + v[0].numel()].reshape(v.shape)
    return step[:, start if step.shape[1] > 1 else 0].reshape(-1, *[1] * (v.ndim - 1))
