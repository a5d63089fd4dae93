"""Where the gradients of a model's task come from."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...network.network import counted
from .scorer import outputs_of


class BatchGradients:
    """Each agent's gradient of its weighted loss on a batch. Other sources extend this one."""

    def __init__(self, task: Any) -> None:
        """`task` is a `ModelTask`, with its model and its batches."""
        self._task, self._last = task, [torch.zeros(0)] * 2  # the newest losses and their weights
        self.is_exact = task.data.is_fixed and not task.batches.size
        self._all_rows: tuple[Tensor, Tensor] | None = None

    def compute(self, module: nn.Module, step: int) -> Tensor:
        """Set each `.grad` of `module`, and return values per agent that blow up if it diverges."""
        task, (rows, weights) = self._task, self._task.batches.at(step)
        x, y = examples = self._all_rows or task.examples(task.some_rows, rows, step)
        self._all_rows = examples if self.is_exact else None
        module.zero_grad()
        losses = task.target.losses(outputs_of(module, x), y.flatten(0, 1))
        losses.backward(weights.flatten().to(losses.dtype))
        self._last = [losses.detach().view_as(weights), weights]
        return self._last[0]

    def loss(self) -> float | None:
        """That of the last step. All ranks call it."""
        losses, agents = counted(self._task.network, torch.mul(*self._last))
        return self._task.pooled(losses.sum())[0] / agents

    def own_losses(self) -> Tensor:
        """Each local agent's mean loss in the last step, or NaN if it has no rows."""
        return torch.mul(*self._last).sum(-1) / self._last[1].sum(-1)

    def weigh_among(self, present: np.ndarray) -> float:
        return self._task.batches.weigh_among(present)

    def usual_lr(self, largest: float, momentum: float) -> float:
        return largest

    def scoring(self, model: nn.Module) -> contextlib.AbstractContextManager[Any]:
        """A block in which `model` sees rows outside of a step."""
        return contextlib.nullcontext()
