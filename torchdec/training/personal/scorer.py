"""Scores in which each row meets the mean shared layers and its own agent's personal ones."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...agents import Agents
from ...config.kinds.losses import Loss
from ...data.loaded import Examples, Selection
from ..scoring.scorer import PerRow, Scorer
from .layers import as_agent


class PersonalScorer(Scorer):
    """Test rows that belong to no agent are scored by every agent."""

    def __init__(self, agents: Agents, *arguments: Any) -> None:
        super().__init__(*arguments)
        data, local, self._agents = self.data, self.network.local, agents
        owners, everything = data.test_owners, np.arange(len(data.test))
        rows = [everything if owners is None else everything[owners == agent] for agent in local]
        sizes = [len(own) for own in rows]
        self.data = dataclasses.replace(
            data,
            test=Selection(data.test, torch.from_numpy(np.concatenate(rows))),
            test_owners=np.repeat(local, sizes),
            test_is_split=True,
        )
        self._sizes = {data.train: data.sizes[local].tolist(), self.data.test: sizes}
        if data.validation is not None:
            self._sizes[data.validation] = data.validation_sizes[local].tolist()

    def _score(
        self, model: nn.Module, source: Examples, loss: Loss, rows: Tensor | None = None
    ) -> PerRow:
        parts, shards = [], torch.arange(len(source)).split(self._sizes[source])
        for place, own in enumerate(shards):
            own = own if rows is None else own[torch.isin(own, rows)]
            parts.append(super()._score(as_agent(model, self._agents, place), source, loss, own))
        return PerRow(*(torch.cat(field, 1) for field in zip(*parts, strict=True)))

    def _worst_accuracy(self, agents: Agents, spare: nn.Module, scored: PerRow) -> float:
        return min(site["test_accuracy"] for site in self._by_site(scored) if site["test_rows"])
