"""A target that is a number, or several."""

import dataclasses
from typing import Any

import numpy as np
from torch import Tensor

from ..network import Summary
from .target import Predictions, Summed, Target


class Quantity(Target):
    def decode(self, out: Tensor, y: np.ndarray | None, record: dict[str, Any]) -> Predictions:
        mean, scale = record.get("target_scaling", (0, 1))
        values, score = out.squeeze(1).numpy() * scale + mean, {}
        if y is not None and (known := ~np.isnan(y)).any():
            rmse = float(np.sqrt(np.mean((values - y)[known] ** 2)))
            score = {"rmse": rmse, "rows": int(known.sum())}
        return Predictions(values.tolist(), None, None, score)


@dataclasses.dataclass(frozen=True)
class ScaledQuantity(Quantity):
    """For a model whose outputs cannot grow far. It learns `(target − mean) / scale`."""

    scaling: tuple[float, float] = (0.0, 1.0)
    in_own_units: Target | None = None

    def for_data(self, data: Any, summed: Summed) -> Target:
        y, losses = data.train.targets().double(), self.losses
        count, total = summed(Summary.TARGET_SUMS, y.new_tensor([y.numel(), y.sum()])).tolist()
        squares = summed(Summary.TARGET_SUMS, (y - (mean := total / count)).square().sum().view(1))
        scale = float(squares / count) ** 0.5 or 1.0
        plain = Quantity(lambda out, y: losses(out * scale + mean, y))
        return ScaledQuantity(
            lambda out, y: losses(out, (y - mean) / scale), 0, (mean, scale), plain
        )

    def record(self) -> dict[str, Any]:
        return {"target_scaling": list(self.scaling)}

    def for_testing(self) -> Target:
        return self.in_own_units or self
