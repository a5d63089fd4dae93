"""A target that is a number, or several."""

from typing import Any

import numpy as np
from torch import Tensor

from .target import Predictions, Target


class Quantity(Target):
    def decode(self, out: Tensor, y: np.ndarray | None, record: dict[str, Any]) -> Predictions:
        values, score = out.squeeze(1).numpy(), {}
        if y is not None and (known := ~np.isnan(y)).any():
            rmse = float(np.sqrt(np.mean((values - y)[known] ** 2)))
            score = {"rmse": rmse, "rows": int(known.sum())}
        return Predictions(values.tolist(), None, None, score)
