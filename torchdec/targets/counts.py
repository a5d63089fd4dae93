"""A target that is a count, over any exposure: Poisson regression."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import InputError
from ..network import Summary
from .target import Figures, Predictions, Summed, Target


def _half_deviance(out: Tensor, y: Tensor) -> Tensor:
    count, log_mean = y[:, 0], out[:, 0] + y[:, 1].log()
    return log_mean.exp() - count * log_mean + torch.xlogy(count, count) - count


@dataclasses.dataclass(frozen=True)
class Counts(Target):
    """A stored target is the count and its exposure."""

    losses: Callable[[Tensor, Tensor], Tensor] = _half_deviance
    rate: float = 1.0  # of all training rows
    is_bounded: ClassVar[bool] = False

    def require_columns(self, given: set[str]) -> None:
        super().require_columns(given - {"exposure"})

    def unfit(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return y < 0, "a count cannot be negative"

    def stored(self, y: np.ndarray, side: dict[str, np.ndarray], lot: int) -> np.ndarray:
        return np.column_stack([y, side.get("exposure", np.ones(len(y)))])

    def for_data(self, data: Any, summed: Summed) -> Target:
        if (y := data.train.targets().double()).shape[1:] != (2,):
            raise InputError("loss: poisson needs a table. Name it in data.file or data.files.")
        if not data.has_exact_statistics:
            return self
        sums = torch.stack([*y.sum(0), y[:, 0].square().sum()])
        total, exposure, squares = summed(Summary.TARGET_SUMS, sums).tolist()
        if not total:
            raise InputError("Every count in the training rows is 0. Check data.target.")
        # A row's curvature is its expected count, and rows with large ones weigh most.
        return dataclasses.replace(self, curvature=2 * squares / total, rate=total / exposure)

    def start(self, model: nn.Module) -> None:
        """At the pooled rate, since a start far above it would overshoot."""
        layers = [layer for layer in model.modules() if isinstance(layer, nn.Linear)]
        if layers and layers[-1].bias is not None:
            nn.init.constant_(layers[-1].bias, math.log(self.rate))

    def count_outputs(self, y: Tensor) -> int:
        return 1

    def events(self, y: Tensor) -> Tensor:
        return y[:, 0]

    def test_details(self, rows: dict[str, Tensor], y: Tensor, summed: Summed) -> Figures:
        return {"events": summed(Summary.SCORES, y[:, 0].double().sum().view(1)).item()}

    def decode(self, out: Tensor, y: np.ndarray | None, record: dict[str, Any]) -> Predictions:
        return Predictions(out[:, 0].exp().tolist(), None, None, {})
