"""A model on data, where all that depends on a row is paid for or stays in its process."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...config import Config
from ...data.loaded import Loaded, Request
from ...network import Cause, Network
from ...privacy.budget import Budget
from ...privacy.mechanism import Mechanism
from ...privacy.statistics import NoisyStatistics
from ...runs.logs import Metrics
from ..scoring.scorer import outputs_of
from ..tasks import ModelTask
from .scaling import NoisyScaling

_NOISE_IN_A_WEIGHT = 0.2  # the deviation that the usual step lets a run's noise add up to
_SHORTER_GRADIENTS = 5  # than unclipped ones, at a clip of 1, which allows a longer step


class PrivateTask(ModelTask):
    keeps_scores = True

    def __init__(
        self, config: Config, network: Network, like: Tensor, ledger: Path | None, **options: Any
    ) -> None:
        terms = config.privacy
        assert terms is not None
        network.ranks.withhold_exact_summaries()
        key = None if terms.simulation_key is None else [terms.simulation_key, config.seed]
        self.budget = Budget(network, terms.epsilon, terms.delta, ledger, key, config.site)
        super().__init__(config, network, like, **options)
        self.has_exact_gradient, self.sample = False, ()
        steps, self._clip = config.train.steps_for(self.steps_per_epoch), terms.clip
        self.mechanism = Mechanism(
            self.module,
            self.budget,
            self._data.shards(network.local),
            self.batches.size,
            steps,
            terms.clip,
            terms.noise,
            terms.colluders,
        )
        self._factor, self._seen = 1.0, torch.zeros(2)  # the sum of a step's losses, and its rows
        with network.ranks.together(Cause.MODEL):
            self.mechanism.try_model(self._losses)
        if terms.delta * self._data.sizes.sum() >= 1:
            warnings.warn(
                f"privacy.delta is {terms.delta:g}, which is not below one over the "
                f"{self._data.sizes.sum():,} rows, so it allows whole rows to show. Lower it.",
                stacklevel=2,
            )

    def _load(self, config: Config, request: Request) -> Loaded:
        statistics = NoisyStatistics(self.budget)
        request = dataclasses.replace(request, common_words=statistics.common_words)
        data = super()._load(config, request)
        NoisyScaling(statistics, data, data.shards(self.network.local), config, request).apply()
        return data

    def usual_lr(self, largest: float, momentum: float) -> float:
        """Noise moves the weights by the root of the steps, whatever the gradient does."""
        noise = self._clip * np.linalg.norm(self.mechanism.noise.own) / self._data.sizes.sum()
        drift = noise * math.sqrt(self.budget.planned_steps) / (1 - momentum)
        return min(largest * max(_SHORTER_GRADIENTS / self._clip, 1), _NOISE_IN_A_WEIGHT / drift)

    def weigh_among(self, present: np.ndarray) -> float:
        self._factor = super().weigh_among(present)
        return self._factor

    def compute_gradients(self, step: int) -> Tensor:
        self._seen = torch.zeros(2)
        if self.budget.steps_left:
            self.mechanism.set_gradients(self._losses, self._factor)
        else:  # a last step that only brings the agents together
            for parameter in self.trained:
                parameter.grad = torch.zeros_like(parameter)
        # An error would tell the others of these sizes, so they cannot be losses.
        return torch.stack([p.detach().flatten(1).norm(dim=1) for p in self.trained]).norm(dim=0)

    def _losses(self, model: nn.Module, rows: Tensor) -> Tensor:
        # The mechanism has seeded torch in secret, and a random crop must be as secret.
        x, y = self._examples(self._data.train, rows[None], int(torch.randint(2**62, ())))
        losses = self._loss.each(outputs_of(lambda x: model(x[0].to_dense()), x), y[0])
        self._seen += torch.tensor([losses.sum().item(), len(rows)])
        return losses

    def measure(self) -> Metrics:
        total, rows = self._seen.tolist()
        return {"loss": total / rows if rows else None}

    def shortfall(self, metrics: Metrics) -> str | None:
        return None  # more steps are no remedy
