"""The intercept of a site that only tests, in a run whose optimizer trains one for each site."""

import torch

from ...network import Summary
from ...runs.logs import Metrics
from ..feature import Feature
from ..tasks import ModelTask


class MeanIntercept(Feature):
    """Such a site has no rows to learn its own from, and takes the mean of the others'."""

    note = "A site that only tests is scored with the mean of the others' intercepts."

    def __init__(self, task: ModelTask) -> None:
        self._task = task

    @torch.no_grad()
    def metrics(self) -> Metrics:
        """It comes before any scores are taken."""
        sizes, bias = self._task.data.sizes, self._task.parameters[1]
        trains = torch.from_numpy(sizes[self._task.network.local] > 0)
        total = self._task.network.ranks.sum_(Summary.MODELS, bias[trains].cpu().double().sum(0))
        bias[~trains] = (total / (sizes > 0).sum()).to(bias)
        return {}
