"""What an optimizer asks of one parameter."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ...network.multi_rank_agents import local
from ...network.placement import is_stacked

_AUTOGRAD = "_torchdec_autograd"  # marks a parameter that has required a gradient


def is_trained(parameter: Tensor) -> bool:
    """A tensor that never required a gradient trains once the script gives it one by hand."""
    if parameter.requires_grad:
        setattr(parameter, _AUTOGRAD, True)
        return True
    return parameter.grad is not None and not hasattr(parameter, _AUTOGRAD)


def own_shape(parameter: Tensor) -> torch.Size:
    """The shape of one agent's copy."""
    return parameter.shape[1:] if is_stacked(parameter) else local(parameter).shape


def with_agents(parameter: Tensor) -> Tensor:
    """The parameter's own memory, as `[local agents, ...]`."""
    return parameter.detach() if is_stacked(parameter) else local(parameter).detach()[None]


def is_own(group: dict[str, Any]) -> bool:
    """Whether each agent trains this group for itself, and never sends it."""
    return bool(group.get("personal"))


def shared_groups(groups: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [group for group in groups if not group.get("personal")]


def any_trained(groups: list[dict[str, Any]]) -> bool:
    """Whether any parameter that the agents share is trained."""
    return any(is_trained(p) for group in shared_groups(groups) for p in group["params"])


@contextlib.contextmanager
def moved_to(parameters: list[Tensor], points: list[Tensor]) -> Iterator[None]:
    """A block in which the parameters have these values, and no gradients. Both come back after."""
    kept = [(parameter.detach().clone(), parameter.grad) for parameter in parameters]
    try:
        for parameter, point in zip(parameters, points, strict=True):
            parameter.grad = None
            parameter.detach().copy_(point.view_as(parameter))
        yield
    finally:
        for parameter, (value, grad) in zip(parameters, kept, strict=True):
            parameter.grad = grad
            parameter.detach().copy_(value)
