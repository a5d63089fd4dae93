"""A private run's gradients: each row's is clipped, and their sum gets noise."""

import contextlib
import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...data.loaded import has_target
from ...network import Cause
from ...privacy.mechanism import Mechanism
from ...privacy.model_checks import keeping_no_rows
from ..tasks.gradients import BatchGradients
from ..tasks.scorer import outputs_of

_NOISE_IN_A_WEIGHT = 0.2  # the deviation that the usual step lets a run's noise add up to
_SHORTER_GRADIENTS = 5  # than unclipped ones, at a clip of 1, which allows a longer step


class NoisyGradients(BatchGradients):
    def __init__(self, task: Any) -> None:
        super().__init__(task)
        config, self._budget = task.statistics.config, task.statistics.budget
        terms, self._rows = config.privacy, int(task.data.sizes.sum())
        self.is_exact, self._clip = False, terms.clip
        self._factor, self._seen = 1.0, torch.zeros(0)  # the losses of the last step's rows
        self.mechanism = Mechanism(
            task.module,
            self._budget,
            task.data.shards(task.network.local),
            task.batches.size,
            config.train.steps_for(task.steps_per_epoch),
            terms.clip,
            terms.noise,
            terms.colluders,
        )
        with task.network.ranks.together(Cause.MODEL):
            self.mechanism.try_model(self._losses, self._fetch)
        if terms.delta * self._rows >= 1:
            warnings.warn(
                f"privacy.delta is {terms.delta:g}, which is not below one over the "
                f"{self._rows:,} rows, so it allows whole rows to show. Lower it.",
                stacklevel=2,
            )

    def compute(self, module: nn.Module, step: int) -> Tensor:
        trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
        if self._budget.steps_left:
            self._seen = self.mechanism.set_gradients(self._losses, self._fetch, self._factor)
        else:  # a last step that only brings the agents together
            self._seen = torch.zeros(0)
            for parameter in trained:
                parameter.grad = torch.zeros_like(parameter)
        # An error would tell the others of these sizes, so they cannot be losses.
        return torch.stack([p.detach().flatten(1).norm(dim=1) for p in trained]).norm(dim=0)

    def _fetch(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        # The mechanism has seeded torch in secret, and a random crop must be as secret.
        x, y = self._task.examples(self._task.data.train, rows[None], int(torch.randint(2**62, ())))
        return x[0].to_dense(), y[0]

    def _losses(self, model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
        """NaN for a row without a target, which therefore counts as zero."""
        out, usable = outputs_of(lambda x: model(x[0]), x[None]), has_target(y)
        y = y.nan_to_num() if y.is_floating_point() else y.clamp(min=0)
        return self._task.target.losses(out, y).where(usable, math.nan)

    def loss(self) -> float | None:
        losses = self._seen[self._seen.isfinite()]
        return float(losses.mean()) if len(losses) else None

    def weigh_among(self, present: np.ndarray) -> float:
        self._factor = super().weigh_among(present)
        return self._factor

    def usual_lr(self, largest: float, momentum: float) -> float:
        """Noise moves the weights by the root of the steps, whatever the gradient does."""
        noise = self._clip * float(np.linalg.norm(self.mechanism.noise.own)) / self._rows
        drift = noise * math.sqrt(self._budget.planned_steps) / (1 - momentum)
        return min(largest * max(_SHORTER_GRADIENTS / self._clip, 1), _NOISE_IN_A_WEIGHT / drift)

    def scoring(self, model: nn.Module) -> contextlib.AbstractContextManager[Any]:
        return keeping_no_rows(model)
