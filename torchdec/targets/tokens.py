"""The next token of a text, for a model whose one output is the text's summed loss."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..network import Summary
from .target import Figures, Predictions, Summed, Target, ratio


@dataclasses.dataclass(frozen=True)
class NextTokens(Target):
    """A text's stored target is the number of its tokens that are predicted."""

    losses: Any = lambda out, y: out[:, 0]

    def for_data(self, data: Any, summed: Summed) -> Target:
        """One divisor for all texts gives each token the same weight, wherever it is."""
        mean = float(data.input_shape[0])  # where the number of tokens may not be told
        if data.has_exact_statistics:
            tokens = summed(Summary.SIZES, data.train.targets().sum().double().view(1))
            mean = max(float(tokens), 1) / int(data.sizes.sum())
        return NextTokens(lambda out, y: out[:, 0] / mean)

    def statistics(self, out: Tensor, y: Tensor) -> dict[str, Tensor]:
        return {"loss": out[:, 0], "count": y.to(torch.float64)}

    def figures(self, sums: dict[str, float]) -> Figures:
        loss = ratio(sums["loss"], sums["count"])
        return {"loss": loss, "perplexity": None if loss is None else math.exp(min(loss, 700))}

    def decode(self, out: Tensor, y: np.ndarray | None, record: dict[str, Any]) -> Predictions:
        assert y is not None
        losses, tokens = out[:, 0].numpy(), np.maximum(y, 1)
        score = {"perplexity": float(np.exp(losses.sum() / tokens.sum())), "rows": len(losses)}
        return Predictions(np.exp(losses / tokens).tolist(), None, None, score)
