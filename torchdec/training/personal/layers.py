"""Which layers are personal, and each agent's own model."""

import fnmatch
from collections.abc import Sequence

import torch
from torch import nn

from ..._checks import listing
from ...agents import Agents
from ...agents.tensors import personal_tensors, tensors_of
from ...errors import InputError
from ...network.placement import is_personal, mark_personal


def mark_layers(model: nn.Module, patterns: Sequence[str | int]) -> None:
    """A pattern fits a module's whole name, or the part of it after any dot."""
    trained = {
        name: own
        for name, layer in model.named_modules()
        if name and (own := [p for p in layer.parameters() if p.requires_grad])
    }
    for pattern in patterns:
        fitting = {*fnmatch.filter(trained, str(pattern))}
        fitting = fitting or {*fnmatch.filter(trained, f"*.{pattern}")}
        if not fitting:
            raise InputError(
                f"model.personal names {pattern!r}, but no layer that trains is called so. From "
                f"the last to the first, those are: {listing(reversed(trained)) or 'none'}."
            )
        for parameter in (parameter for name in fitting for parameter in trained[name]):
            mark_personal(parameter)
    if patterns and all(is_personal(p) for p in model.parameters() if p.requires_grad):
        raise InputError("model.personal leaves nothing to learn together. Name fewer layers.")


@torch.no_grad()
def as_agent(model: nn.Module, agents: Agents, place: int) -> nn.Module:
    """`model`, whose personal layers are overwritten with those of a local agent."""
    own = tensors_of(model)
    for name, stacked in personal_tensors(agents.module).items():
        own[name].copy_(stacked[place])
    return model
