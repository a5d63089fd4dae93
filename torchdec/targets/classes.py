"""A target that is one of some classes, for each example or for each place in a sequence."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._checks import listing
from ..errors import InputError
from .auc import auc_details, pooled_auc, pooled_curves
from .target import Figures, Predictions, Summed, Target, ratio


@dataclasses.dataclass(frozen=True)
class Classes(Target):
    is_binary: bool = False  # if so, one output scores the second class against the first
    count: int = 0  # of the classes, once the data is known
    weights: Tensor | None = None  # a factor on each class's loss
    unweighted: Target | None = None
    has_classes: ClassVar[bool] = True
    summed: ClassVar[tuple[str, ...]] = (*Target.summed, "right")

    def for_data(self, data: Any, summed: Summed) -> Target:
        count = len(data.classes or ())
        if count < 2 or (self.is_binary and count > 2):
            remedy = "Set loss: cross_entropy." if count > 1 else "Check data.target."
            raise InputError(
                f"This loss cannot fit a target with {count} classes "
                f"({listing(data.classes or ())}). {remedy}"
            )
        if not data.sequences:
            return dataclasses.replace(self, count=count)

        def mean_over_places(out: Tensor, y: Tensor) -> Tensor:
            return self.losses(out.reshape(-1, count), y.flatten()).view_as(y).mean(1)

        return Classes(mean_over_places, 0.0, count=count)

    def weighted(self, weights: Tensor) -> "Classes":
        def losses(out: Tensor, y: Tensor) -> Tensor:
            return self.losses(out, y) * weights.to(out)[y]

        return dataclasses.replace(self, losses=losses, weights=weights, unweighted=self)

    def for_testing(self) -> Target:
        return self.unweighted or self

    def count_outputs(self, y: Tensor) -> int:
        return (1 if self.is_binary else self.count) * y.numel()

    def row_weights(self, y: Tensor) -> Tensor | None:
        return None if self.weights is None else self.weights[y]

    def events(self, y: Tensor) -> Tensor | None:
        return y if self.count == 2 and y.ndim == 1 else None

    def statistics(self, out: Tensor, y: Tensor) -> dict[str, Tensor]:
        scores = _scores(out.reshape(y.numel(), -1))
        right = (scores.argmax(1).view_as(y) == y).view(len(y), -1).cpu().double().mean(1)
        margin = (scores[:, 1] - scores[:, 0]).view(len(y), -1)[:, 0]
        return super().statistics(out, y) | {"right": right, "margin": margin}

    def figures(self, sums: dict[str, float]) -> Figures:
        return super().figures(sums) | {"accuracy": ratio(sums["right"], sums["count"])}

    def test_figures(self, rows: dict[str, Tensor], y: Tensor, summed: Summed) -> Figures:
        margins = rows.get("margin", torch.zeros(0))
        return {"auc": pooled_auc(margins, y == 1, summed)} if self.count == 2 else {}

    def test_details(self, rows: dict[str, Tensor], y: Tensor, summed: Summed) -> Figures:
        is_binary = self.count == 2 and y.ndim == 1
        return auc_details(rows.get("margin", torch.zeros(0)), y == 1, summed) if is_binary else {}

    def curves(self, rows: dict[str, Tensor], y: Tensor, summed: Summed) -> dict[str, Any] | None:
        margins = rows.get("margin", torch.zeros(0))
        return pooled_curves(margins, y == 1, summed) if self.count == 2 else None

    def decode(self, out: Tensor, y: np.ndarray | None, record: dict[str, Any]) -> Predictions:
        scores, score = _scores(out), {}
        guesses = scores.argmax(1).numpy()
        if y is not None and (known := ~np.isnan(y)).any():
            score = {"accuracy": float((guesses == y)[known].mean()), "rows": int(known.sum())}
        written = [record.get("written_as", {}).get(label, label) for label in record["classes"]]
        return Predictions([written[k] for k in guesses], written, scores.softmax(1).numpy(), score)


def _scores(out: Tensor) -> Tensor:
    """One for each class. With a single output, the first class scores 0."""
    return torch.nn.functional.pad(out, (1, 0)) if out.shape[1] == 1 else out
