"""Scores in which each row meets the mean shared layers and its own agent's personal ones."""

import dataclasses

import numpy as np
import torch
from torch import Tensor, nn

from ...agents import Agents
from ...agents.tensors import tensors_of, unsent_tensors
from ...data.loaded import Examples, Selection
from ...targets import Target
from ..tasks.scorer import PerRow, Scorer, joined


class PersonalScorer(Scorer):
    """Test rows that belong to no agent are scored by every agent."""

    has_one_model = False

    def __post_init__(self) -> None:
        super().__post_init__()
        data, local = self.data, self.network.local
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
        self, model: nn.Module, source: Examples, target: Target, rows: Tensor | None = None
    ) -> PerRow:
        parts, shards = [], torch.arange(len(source)).split(self._sizes[source])
        for place, own in enumerate(shards):
            own = own if rows is None else own[torch.isin(own, rows)]
            parts.append(super()._score(as_agent(model, self.agents, place), source, target, own))
        return joined(parts)

    def _worst_accuracy(self, spare: nn.Module, scored: PerRow) -> float | None:
        if self.statistics.hides_models:  # each site knows only its own score
            return None
        return min(site["test_accuracy"] for site in self._by_site(scored) if site["test_rows"])


@torch.no_grad()
def as_agent(model: nn.Module, agents: Agents, place: int) -> nn.Module:
    """`model`, whose personal layers are overwritten with those of a local agent."""
    own = tensors_of(model)
    for name, stacked in unsent_tensors(agents.module).items():
        own[name].copy_(stacked[place])
    return model
