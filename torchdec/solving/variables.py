"""A problem's parameters as one matrix, with a row for each local agent."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..optim.state.parameters import is_trained, with_agents

# Sets the `.grad` of every parameter, and returns each local agent's loss.
Differentiate = Callable[[], Tensor]


class Variables:
    """The groups' weight decay becomes a part of the loss, and is set to 0 in the groups."""

    def __init__(self, groups: list[dict[str, Any]], differentiate: Differentiate) -> None:
        trained = [(p, group) for group in groups for p in group["params"] if is_trained(p)]
        self.parameters = [parameter for parameter, _ in trained]
        self.groups = [group for _, group in trained]  # of each parameter
        self.gradients = 0  # taken so far
        self._decays = [group["weight_decay"] for group in self.groups]
        self._differentiate = differentiate
        for group in groups:
            group["weight_decay"] = 0.0

    def read(self) -> Tensor:
        return self.join([with_agents(parameter) for parameter in self.parameters])

    def write(self, x: Tensor) -> None:
        for parameter, part in zip(self.parameters, self.split(x), strict=True):
            with_agents(parameter).copy_(part)

    def split(self, matrix: Tensor) -> list[Tensor]:
        """The columns of each parameter, shaped `[local agents, ...]`."""
        shapes = [with_agents(parameter).shape for parameter in self.parameters]
        parts = matrix.split([shape[1:].numel() for shape in shapes], 1)
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    @staticmethod
    def join(parts: list[Tensor]) -> Tensor:
        return torch.cat([part.reshape(len(part), -1) for part in parts], 1)

    def gradient(self) -> tuple[Tensor, Tensor]:
        """Each local agent's smooth loss at the parameters, and its gradient."""
        self.gradients += 1
        with torch.enable_grad():
            losses = self._differentiate().detach()
        gradient = self._as_matrix([parameter.grad for parameter in self.parameters])
        if any(self._decays):
            pairs = zip(self._decays, self.parameters, strict=True)
            decay = self.join([weight * with_agents(parameter) for weight, parameter in pairs])
            losses, gradient = losses + (decay * self.read()).sum(1) / 2, gradient + decay
        return losses, gradient

    def set_gradient(self, gradient: Tensor) -> None:
        for parameter, part in zip(self.parameters, self.split(gradient), strict=True):
            parameter.grad = part.reshape(parameter.shape)

    def pull_back(self, output: Tensor, weights: Tensor) -> Tensor:
        """`c′(x)ᵀ weights` for `output = c(x)`."""
        found = torch.autograd.grad(output, self.parameters, weights, allow_unused=True)
        return self._as_matrix(list(found))

    def directions(self) -> Iterator[Tensor]:
        """Random rows of length 1, alike for all agents and in every run."""
        like, generator = self.read(), torch.Generator().manual_seed(0)
        while True:
            row = torch.randn(like.shape[1], generator=generator, device="cpu", dtype=like.dtype)
            yield (row / row.norm()).to(like).expand_as(like)

    def _as_matrix(self, grads: list[Any]) -> Tensor:
        own = map(with_agents, self.parameters)
        return self.join(
            [
                torch.zeros_like(rows) if grad is None else grad.to_dense().reshape(rows.shape)
                for rows, grad in zip(own, grads, strict=True)
            ]
        )


def lengths(rows: Tensor) -> Tensor:
    """The length of each agent's part of a tensor."""
    return torch.linalg.vector_norm(rows.reshape(len(rows), -1), dim=1)


def per_agent(values: Tensor, like: Tensor) -> Tensor:
    """A number for each agent, ready to broadcast against `like`."""
    return values.view(-1, *[1] * (like.ndim - 1))


def normalized(rows: Tensor, otherwise: Tensor) -> Tensor:
    """Each row scaled to length 1. One of length 0, or not finite, is taken from `otherwise`."""
    length = lengths(rows)[:, None]
    return torch.where((length > 0) & length.isfinite(), rows / length, otherwise)


def change_ratio(change: Tensor, move: Tensor, rounding: Tensor) -> Tensor:
    """Each agent's `‖change‖ / ‖move‖`, less what an error of `rounding` could explain."""
    moved = lengths(move)
    return torch.where(moved > 0, (lengths(change) - rounding).clamp_min(0) / moved, 0)
