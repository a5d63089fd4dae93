"""A run on the user's own objective."""

import functools
import inspect
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...config import Config
from ...errors import InputError
from ...network import Cause, Network, Summary
from ...solving.term import Term, penalty_of
from .problem_task import PointTask

_POWER_STEPS = 50
_NO_VALUE = (
    "The prox is a plain function with no `value`, so the logged loss leaves out its penalty."
)


class ObjectiveTask(PointTask):
    """The function takes the stacked x, and returns a loss per row.

    With a second argument `agents`, it gets only the local rows and their numbers.
    """

    first_curvature = 0.0  # if it has been measured

    def __init__(self, config: Config, network: Network, like: Tensor) -> None:
        assert config.problem is not None
        self.network, self._name, self._keys = network, config.problem.name, config.problem.shared
        with network.ranks.together(Cause.MODEL):
            self._function = config.problem.build()
            start, solution = self._points()
            self._begin(
                config, np.broadcast_to(start, (network.size, *start.shape)), solution, like
            )
            self.prox = config.prox.build() if config.prox else None
            self._terms = [(own.prox.build(), own.of.build(), own.of.name) for own in config.terms]
            self._takes_agents = {
                id(function): "agents" in inspect.signature(function).parameters
                for function in (self._function, *(of for _, of, _ in self._terms))
            }
            self.compute_gradients(0)
        self.terms = [
            Term(prox, functools.partial(self._rows_of, function, name, self.x))
            for prox, function, name in self._terms
        ]
        proxes = [self.prox, *(term.prox for term in self.terms)]
        self.notes += [_NO_VALUE] * any(p is not None and not hasattr(p, "value") for p in proxes)

    def _points(self) -> tuple[np.ndarray, np.ndarray | None]:
        keys = self._keys
        start, solution = (
            None if p is None else np.array(p, float) for p in (keys.start, keys.solution)
        )
        shapes = {p.shape for p in (start, solution) if p is not None}
        shapes |= {(keys.features,)} if keys.features else set()
        if len(shapes) != 1:
            raise InputError(
                "Your own problem needs one shape for an agent's x, from problem.features, start "
                f"or solution, but they give {sorted(shapes) or 'none'}."
            )
        return np.zeros(shapes.pop()) if start is None else start, solution

    def smooth_values(self, x: Tensor) -> Tensor:
        return self._rows_of(self._function, self._name, x, is_loss=True)

    def penalty(self, x: Tensor) -> Tensor | float:
        own = (penalty_of(prox, self._rows_of(of, name, x)) for prox, of, name in self._terms)
        return sum(own, super().penalty(x))

    def _rows_of(self, function: Any, name: Any, x: Tensor, is_loss: bool = False) -> Tensor:
        """The local agents' rows of what a function of the user's returns."""
        local, size = self.network.local, self.network.size
        if not (
            is_local := self._takes_agents[id(function)]
        ):  # it sees every agent's row, wherever that is
            x = nn.functional.pad(x, (0, 0) * (x.ndim - 1) + (local.start, size - local.stop))
        what = f"The {'problem' if is_loss else 'term'} {name}"
        try:
            values = function(x, **({"agents": torch.tensor(local)} if is_local else {}))
        except Exception as error:  # it is the user's code
            raise InputError(
                f"{what} fails on an x of shape {list(x.shape)} and {x.dtype}: {error!r}."
            ) from error
        if (
            not torch.is_tensor(values)
            or values.shape[: None if is_loss else 1] != x.shape[:1]
            or values.requires_grad < (x.requires_grad and torch.is_grad_enabled())
        ):
            got = list(values.shape) if torch.is_tensor(values) else type(values).__name__
            raise InputError(
                f"{what} must return a {'loss' if is_loss else 'row'} for each of the {len(x)} "
                f"rows of x, computed by torch so that it has a gradient, but returned {got}."
            )
        return values if is_local else values[local.start : local.stop]

    def gradient(self, x: Tensor) -> Tensor:
        x = x.detach().requires_grad_()
        return torch.autograd.grad(self.smooth_values(x).sum(), x)[0]

    def curvatures(self, column_steps: Tensor | None) -> np.ndarray:
        """Unless L is given, each agent's largest curvature at the start, by power iteration."""
        if self._keys.lipschitz:
            return np.full(self.network.size, self._keys.lipschitz)
        x = self.x.detach().requires_grad_()
        (slope,) = torch.autograd.grad(self.smooth_values(x).sum(), x, create_graph=True)
        vector = torch.arange(1, x[0].numel() + 1).sin().to(x).view(x.shape[1:]).expand_as(x)
        sizes = x.new_zeros(len(x))
        for _ in range(_POWER_STEPS if slope.requires_grad else 0):
            (vector,) = torch.autograd.grad(slope, x, vector, retain_graph=True)
            sizes = vector.flatten(1).norm(dim=1)
            vector = vector / sizes.clamp_min(1e-30).view(-1, *[1] * (x.ndim - 1))
        largest = max(self.network.ranks.values(Summary.CURVATURE, float(sizes.max())))
        if not 0 < largest < math.inf:
            raise InputError(
                f"The curvature of {self._name} at the start is {largest:g}, which gives no step. "
                "Set train.solve: true, or give problem.lipschitz or optimizer.lr."
            )
        self.first_curvature = largest
        return np.full(self.network.size, largest)

    def strong_convexity(self) -> float | None:
        return self._keys.strong_convexity
