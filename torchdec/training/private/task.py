"""A model on data, where all that depends on a row is paid for or stays in its process."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...agents.tensors import copy_module
from ...config import Config
from ...data.loaded import Loaded, Request, has_target
from ...network import Cause, Network
from ...privacy.budget import Budget
from ...privacy.mechanism import Mechanism
from ...privacy.model_checks import keeping_no_rows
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
        self.has_exact_gradient, self.sample, self.is_sparse = False, (), self._data.is_sparse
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
        self._factor, self._seen = 1.0, torch.zeros(0)  # the losses of the last step's rows
        with network.ranks.together(Cause.MODEL):
            self.mechanism.try_model(self._losses, self._fetch)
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
        if self.budget.steps_left:
            self._seen = self.mechanism.set_gradients(self._losses, self._fetch, self._factor)
        else:  # a last step that only brings the agents together
            self._seen = torch.zeros(0)
            for parameter in self.trained:
                parameter.grad = torch.zeros_like(parameter)
        # An error would tell the others of these sizes, so they cannot be losses.
        return torch.stack([p.detach().flatten(1).norm(dim=1) for p in self.trained]).norm(dim=0)

    def _fetch(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        # The mechanism has seeded torch in secret, and a random crop must be as secret.
        x, y = self._examples(self._data.train, rows[None], int(torch.randint(2**62, ())))
        return x[0].to_dense(), y[0]

    def _losses(self, model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
        """NaN for a row without a target, which therefore counts as zero."""
        out, usable = outputs_of(lambda x: model(x[0]), x[None]), has_target(y)
        losses = self._loss.each(out, y.nan_to_num() if y.is_floating_point() else y.clamp(min=0))
        return losses.where(usable, math.nan)

    def measure(self) -> Metrics:
        losses = self._seen[self._seen.isfinite()]
        return {"loss": float(losses.mean()) if len(losses) else None}

    def evaluate(self) -> Metrics:
        with keeping_no_rows(self.module):
            return super().evaluate()

    def site_scores(self, model: nn.Module) -> list[dict[str, Any]] | None:
        return super().site_scores(copy_module(model))  # `model` itself is about to be saved

    def shortfall(self, metrics: Metrics) -> str | None:
        return None  # more steps are no remedy
