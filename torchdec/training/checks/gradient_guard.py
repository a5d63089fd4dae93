"""Throws out a gradient that is not finite or absurdly long, before any message holds it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import listing
from ...errors import DivergenceError
from ...network import Summary
from ...runs.logs import Metrics
from ..feature import Event, Feature
from ..tasks import ModelTask

_ABSURD = 1e4  # times the longest of the agent's earlier gradients
_PATIENCE = 20  # faults in a row, after which an agent's data no longer counts


class GradientGuard(Feature):
    """The agent takes that step with a gradient of zero."""

    unsaved = ("_everyone", "_told")  # a resumed run says again what it knows

    def __init__(self, task: ModelTask) -> None:
        self._task, self._network = task, task.network
        self._longest, self._in_a_row = np.zeros((2, len(task.network.local)))
        self._own, self._everyone = np.zeros((2, task.network.size), int)  # faults of each agent
        self._told = 0

    def gradients(self, compute: Callable[[], Tensor]) -> Tensor:
        sizes = compute()
        grads = [p.grad for p in self._task.parameters if p.grad is not None]
        if not grads:
            return sizes
        parts = [own.to_dense().reshape(len(own), -1).norm(dim=1) for own in grads]
        lengths = torch.stack(parts).norm(dim=0).cpu().double().numpy()
        is_sound = lengths < np.where(self._longest > 0, _ABSURD * self._longest, np.inf)
        self._longest = np.where(is_sound, np.maximum(self._longest, lengths), self._longest)
        self._in_a_row = (self._in_a_row + 1) * ~is_sound
        for place in np.flatnonzero(~is_sound):
            agent = self._network.local[place]
            self._own[agent] += 1
            for parameter in (p for p in self._task.parameters if p.grad is not None):
                parameter.grad = own = parameter.grad.to_dense()  # type: ignore[union-attr]
                own[place] = 0
            # A total with a part that is known to be zero would hide the others less.
            patience = 1 if self._task.statistics.hides_models else _PATIENCE
            if self._in_a_row[place] >= patience:
                raise DivergenceError(
                    f"The last {patience} gradients of site {self._task.scorer.names[agent]} were "
                    "not finite, or absurdly long. Check its data, or lower optimizer.lr."
                )
        return sizes

    def metrics(self) -> Metrics:
        own = [[int(agent), int(self._own[agent])] for agent in np.flatnonzero(self._own)]
        for told in self._network.ranks.values(Summary.VERDICTS, own):
            for agent, count in told:
                self._everyone[agent] = max(self._everyone[agent], count)
        return {}

    def event(self) -> Event | None:
        if self._told == np.count_nonzero(self._everyone):
            return None
        self._told = int(np.count_nonzero(self._everyone))
        sites = listing(self.summary()["bad_gradients"])
        text = f"A gradient that was not finite, or absurdly long, was left out at site {sites}."
        return Event("bad_gradients", text)

    def summary(self) -> dict[str, Any]:
        names = self._task.scorer.names
        found = {names[k]: int(self._everyone[k]) for k in np.flatnonzero(self._everyone)}
        return {"bad_gradients": found or None}

    def saved(self) -> Any:
        return np.maximum(self._own, self._everyone).tolist()

    def restore(self, saved: Any) -> None:
        if len(saved) == len(self._own):
            self._own, self._everyone = np.array([saved, saved])

    def saved_rows(self) -> dict[str, Any]:
        local = self._network.local
        faults = self._own[local.start : local.stop]
        return {"longest": self._longest, "in_a_row": self._in_a_row, "faults": faults}
