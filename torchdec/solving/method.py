"""An existing optimizer, driven step by step, whose whole state can be read and replaced."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..optim import DecentralizedOptimizer
from .term import may_constrain
from .variables import Variables


class Method:
    """Its state is x, and the method's corrections divided by the step.

    Those are gradients, so they keep their meaning when the step changes. The first of them, y,
    sums to zero over the agents.

    Attributes:
        subgradients: Those that the proxes took in the last step of a block, split into those of
            penalties and those of constraints.
    """

    def __init__(self, optimizer: DecentralizedOptimizer, variables: Variables) -> None:
        self.optimizer, self._variables = optimizer, variables
        self.has_prox = any(group["prox"] is not None for group in variables.groups)
        self._names = optimizer.scaled_with_lr[: None if self.has_prox else 1]
        self.parts = 1 + len(self._names)
        self.lr = 1.0

    def load(self, parts: list[Tensor], lr: float) -> None:
        variables, self.lr = self._variables, lr
        variables.write(parts[0])
        self.subgradients: list[Tensor] = []
        for group in self.optimizer.param_groups:
            group["lr"] = group["state_lr"] = lr
        for name, matrix in zip(("x", *self._names), parts, strict=True):
            factor = 1.0 if name == "x" else lr
            for parameter, part in zip(variables.parameters, variables.split(matrix), strict=True):
                state = self.optimizer.state[parameter]
                if name in state:
                    torch.mul(part, factor, out=state[name])
                elif name != "x":  # a method that keeps x starts it at the parameters
                    state[name] = factor * part

    def read(self) -> Iterator[Tensor]:
        states = [self.optimizer.state[parameter] for parameter in self._variables.parameters]
        yield self._variables.read()
        for name in self._names:
            yield self._variables.join([state[name] for state in states]).div_(self.lr)

    def step(self, gradient: Tensor) -> None:
        self._variables.set_gradient(gradient)
        self.optimizer.step()

    def last_step(self, gradient: Tensor) -> None:
        """A step that notes what the proxes do. It sends nothing ahead, as the state may change."""
        groups, router = self.optimizer.param_groups, self.optimizer.network.router
        proxes, taken = [group["prox"] for group in groups], list[Tensor]()
        for group, prox in zip(groups, proxes, strict=True):
            group["prox"] = None if prox is None else _Noting(prox, taken)
        router.sends_ahead = False
        try:
            self.step(gradient)
        finally:
            router.sends_ahead = True
            for group, prox in zip(groups, proxes, strict=True):
                group["prox"] = prox
        self.subgradients = [gradient.new_zeros(()).expand_as(gradient)] * (2 * self.has_prox)
        for kind in {may_constrain(prox) for prox in proxes if prox is not None}:
            self.subgradients[kind] = torch.zeros_like(gradient)
        for slot, group in enumerate(self._variables.groups):
            if group["prox"] is not None:
                matrix = self.subgradients[may_constrain(group["prox"])]
                self._variables.split(matrix)[slot].copy_(taken.pop(0))


class _Noting:
    """A prox that notes `(v − prox(v)) / step`, which is a subgradient at its result."""

    def __init__(self, prox: Any, taken: list[Tensor]) -> None:
        self._prox, self._taken = prox, taken

    def __call__(self, v: Tensor, step: float | Tensor) -> Tensor:
        result = self._prox(v.clone(), step)
        self._taken.append((v - result) / step)
        return result
