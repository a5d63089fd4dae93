"""A study's model: its terms, the local rows with a column for each, and its weights."""

from typing import Any

import numpy as np
import torch
from torch import nn

from ...data.tables.schema import spelled_label
from ...errors import InputError
from ...network import Summary
from ..job import Job
from ..tasks import ModelTask
from .newton import Shards
from .terms import Terms

_MOST_TERMS = 500


class Design:
    """A model is a vector with a weight for each input, and then the intercepts."""

    def __init__(self, job: Job, task: ModelTask) -> None:
        model, features = task.first_model, task.record.get("features", ())
        if type(model) is not nn.Linear or not features or "scale" not in features[0]:
            raise InputError("train.coefficients needs model: linear, and a table that is dense.")
        if model.out_features > 1 or len(features) > _MOST_TERMS:
            raise InputError(
                f"train.coefficients takes one output and up to {_MOST_TERMS} inputs, but the "
                f"model has {model.out_features} and {len(features)}. For two classes, set "
                "loss: logistic."
            )
        has_baseline = task.target.couples_rows
        if model.bias is None and not has_baseline and any(own["mean"] for own in features):
            raise InputError(
                "Scaling adds an intercept. Set data.standardize=false, or keep the bias."
            )
        self._task, self._local, self.width = task, job.network.local, len(features)
        self._by_site, self._trainers = not task.has_one_model, np.flatnonzero(task.data.sizes)
        intercepts = [] if model.bias is None or has_baseline else ["intercept"]
        if self._by_site:
            intercepts = [f"intercept of {task.scorer.names[agent]}" for agent in self._trainers]
        self.size = self.width + len(intercepts)
        labels, wanted = (
            task.for_prediction.get("value_labels", {}),
            job.config.data_keys["reference"],
        )
        wanted = {k: labels.get(k, {}).get(spelled_label(v), v) for k, v in (wanted or {}).items()}
        self.terms = Terms(features, intercepts, wanted, not (intercepts or has_baseline))

    @property
    def has_one_stratum(self) -> bool:
        """Whether a survival model's table was dealt out, and so is fitted as one whole."""
        return bool(self._task.data.table and self._task.data.table.undivided)

    def shards(self) -> Shards:
        """The inputs and targets of each local agent that has rows."""
        data: Any = self._task.data
        source, shards = data.train, data.shards(self._local)
        if self.has_one_stratum:
            source = data.table.undivided
            shards = [torch.arange(len(source) * (agent == 0)) for agent in self._local]
        found = []
        for agent, rows in zip(self._local, shards, strict=True):
            if len(rows):
                x, y = (own[0].cpu() for own in self._task.examples(source, rows[None]))
                x = nn.functional.pad(x, (0, self.size - self.width))
                x[:, self._intercept_of(agent) :][:, :1] = 1
                found.append((x, y))
        return found

    def start(self) -> np.ndarray:
        first: Any = self._task.first_model
        bias = 0.0 if first.bias is None else first.bias.item()
        return np.append(np.zeros(self.width), [bias] * (self.size - self.width))

    @torch.no_grad()
    def adopt(self, model: np.ndarray, is_finite: np.ndarray) -> None:
        """Give the agents this model. A site that only tests gets the mean finite intercept."""
        weight, *bias = self._task.parameters
        weight.copy_(torch.from_numpy(model[: self.width]))
        intercepts = model[self.width :]
        usable = intercepts[is_finite[: len(intercepts)]]
        for place, agent in enumerate(self._local) if len(intercepts) else ():
            has_own = agent in self._trainers or not self._by_site
            own = (
                model[self._intercept_of(agent)]
                if has_own
                else (usable if len(usable) else intercepts).mean()
            )
            bias[0][place] = own

    def trained(self) -> np.ndarray:
        """The model that the optimizer has reached. All ranks call it."""
        task = self._task
        parts = [own.detach().cpu().double().flatten() for own in task.consensus().parameters()]
        if self._by_site:
            everyone = task.network.ranks.rows(Summary.MODELS, task.parameters[1].detach())
            parts[1] = everyone.cpu().double().flatten()[self._trainers]
        return torch.cat(parts).numpy()[: self.size]

    def _intercept_of(self, agent: int) -> int:
        return self.width + (int(np.searchsorted(self._trainers, agent)) if self._by_site else 0)
