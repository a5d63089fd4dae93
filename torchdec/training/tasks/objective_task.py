"""A run on the user's own objective."""

import inspect
import math

import numpy as np
import torch
from torch import Tensor, nn

from ...config import Config
from ...errors import InputError
from ...network import Cause, Network, Summary
from .problem_task import PointTask

_POWER_STEPS = 50


class ObjectiveTask(PointTask):
    """The function takes the stacked x, and returns a loss per row.

    With a second argument `agents`, it gets only the local rows and their numbers.
    """

    def __init__(self, config: Config, network: Network, like: Tensor) -> None:
        assert config.problem is not None
        self.network, self._name, self._keys = network, config.problem.name, config.problem.shared
        with network.ranks.together(Cause.MODEL):
            self._function = config.problem.build()
            self._is_local = "agents" in inspect.signature(self._function).parameters
            start, solution = self._points()
            self._begin(
                config, np.broadcast_to(start, (network.size, *start.shape)), solution, like
            )
            self.prox = config.prox.build() if config.prox else None
            self.compute_gradients(0)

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
        local, size = self.network.local, self.network.size
        if not self._is_local:  # it sees a row for every agent, wherever those are
            x = nn.functional.pad(x, (0, 0) * (x.ndim - 1) + (local.start, size - local.stop))
        try:
            values = self._function(
                x, **({"agents": torch.tensor(local)} if self._is_local else {})
            )
        except Exception as error:  # it is the user's code
            raise InputError(
                f"The problem {self._name} fails on an x of shape {list(x.shape)} and {x.dtype}: "
                f"{error!r}."
            ) from error
        if (
            not torch.is_tensor(values)
            or values.shape != x.shape[:1]
            or values.requires_grad < x.requires_grad
        ):
            got = list(values.shape) if torch.is_tensor(values) else type(values).__name__
            raise InputError(
                f"The problem {self._name} must return a loss for each of the {len(x)} rows of x, "
                f"computed by torch so that it has a gradient, but returned {got}."
            )
        return values if self._is_local else values[local.start : local.stop]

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
                "Set problem.lipschitz or optimizer.lr."
            )
        return np.full(self.network.size, largest)

    def strong_convexity(self) -> float | None:
        return self._keys.strong_convexity
