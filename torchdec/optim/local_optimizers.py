"""torch's own optimizers, stepping the agents' parameters where they lie."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .state import Rows

LocalOptimizer = Callable[..., torch.optim.Optimizer]
BY_MATRIX = ("Adafactor", "Muon")  # these treat a parameter's rows and columns, and not its entries


class LocalOptimizers:
    """Their state is kept under "local" in the outer optimizer's, with a row for each agent.

    Muon takes only matrices, so under it all other parameters get AdamW's steps.
    """

    def __init__(
        self, rows: Rows, state: dict[Tensor, Any], build: LocalOptimizer, is_stacked: bool
    ) -> None:
        """If `is_stacked`, one optimizer steps all agents at once. It must be elementwise."""
        self._rows, self._states = rows, [state[p].setdefault("local", {}) for p in rows.parameters]
        self._build, self._is_stacked = build, is_stacked
        self._built: dict[Any, tuple[list[Tensor], list[tuple[Any, dict[str, Any]]]]] = {}

    def step(self, values: list[Tensor], gradients: list[Tensor]) -> None:
        """Step `values` in place. Each list has a `[local agents, ...]` for each parameter."""
        resting, agents = self._rows.resting, [...] if self._is_stacked else range(self._rows.count)
        # All are built before any steps, or a later one would start from an earlier one's state.
        self._built = self._built or {k: self._new([v[k] for v in values], k) for k in agents}
        for agent in agents if resting is None or self._is_stacked else np.flatnonzero(~resting):
            tensors, optimizers = self._built[agent]
            for tensor, value, gradient in zip(tensors, values, gradients, strict=True):
                tensor.data, tensor.grad = value[agent], gradient[agent]
            for optimizer, group in optimizers:
                self._follow(optimizer, group).step()
            for optimizer, _ in optimizers:
                self._keep_state(optimizer, tensors, agent)

    def _new(self, tensors: list[Tensor], agent: Any) -> Any:
        optimizers, is_muon = [], name_of(self._build) == "Muon"
        for span in self._rows.spans:
            own = tensors[span.slots.start : span.slots.stop]
            others = [tensor for tensor in own if is_muon and tensor.ndim != 2]
            suited = [tensor for tensor in own if not is_muon or tensor.ndim == 2]
            optimizers += [(self._build(suited, lr=1.0), span.group)] if suited else []
            optimizers += [(_ForOtherShapes(others), span.group)] if others else []
        held = dict(zip(tensors, self._states, strict=True))
        for optimizer, _ in optimizers:
            for tensor in optimizer.param_groups[0]["params"]:
                for name, value in held[tensor].items():
                    if torch.is_tensor(value) and not (value.ndim or self._is_stacked):
                        value = held[tensor][name] = value.repeat(self._rows.count)  # an older form
                    if getattr(value, "ndim", 0) > (not self._is_stacked):
                        value = held[tensor][name] = value.to(tensor)
                    optimizer.state[tensor][name] = self._row(value, agent)
        return tensors, optimizers

    def _follow(self, optimizer: Any, group: dict[str, Any]) -> Any:
        (own,) = optimizer.param_groups
        keys = ("lr", "weight_decay") if isinstance(optimizer, _ForOtherShapes) else own
        own.update({key: group[key] for key in keys if key in group and key != "params"})
        own["lr"] = float(own["lr"])
        if isinstance(optimizer, torch.optim.Adam):  # its fused kernel passes over memory once
            tensors = [t for p in own["params"] for t in (p, p.grad)]
            own["fused"] = all(t.is_cpu and t.is_contiguous() for t in tensors) or None
        return optimizer

    def _keep_state(self, optimizer: Any, tensors: list[Tensor], agent: Any) -> None:
        """Make each new tensor of the optimizer's state a row of the one that is saved."""
        for tensor, held in zip(tensors, self._states, strict=True):
            own = optimizer.state.get(tensor, {})
            for name, value in own.items():
                if self._is_stacked or not torch.is_tensor(value):
                    held[name] = value
                    continue
                if name not in held:
                    held[name] = value.expand(self._rows.count, *value.shape).contiguous()
                if (row := held[name][agent]).data_ptr() != value.data_ptr():
                    own[name] = row.copy_(value)

    def _row(self, value: Any, agent: Any) -> Any:
        return value[agent] if torch.is_tensor(value) and not self._is_stacked else value


class _ForOtherShapes(torch.optim.AdamW):
    pass


def name_of(build: Any) -> str:
    """Of an optimizer's class, given as that or as a `functools.partial`."""
    return getattr(getattr(build, "func", build), "__name__", "")


def is_elementwise(build: LocalOptimizer) -> bool:
    """Whether each entry's steps ignore the other entries. A trial on a small matrix tells."""
    if name_of(build) in BY_MATRIX:
        return False
    ends = []
    for corner in (1.0, -30.0):
        x = torch.arange(1.0, 17.0, device="cpu").view(4, 4).sin()
        x[0, 0] = corner
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
            try:
                optimizer = build([x], lr=0.1)
                for _ in range(3):
                    x.grad = x + x.cos()
                    optimizer.step()
            except Exception:  # it may run only on a GPU, or only with its own groups
                return True
        ends.append(x.flatten()[1:])
    return torch.allclose(ends[0], ends[1], rtol=0, atol=0, equal_nan=True)
