"""What every kind of target tells the code that trains, scores and predicts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import InputError
from ..network import Summary

Figures = dict[str, float | None]
Summed = Callable[[Summary, Tensor], Tensor]  # adds a tensor up over all sites


class Derivatives(NamedTuple):
    """Of the summed loss of a linear model, in its weights."""

    loss: Tensor
    gradient: Tensor
    hessian: Tensor
    weight: Tensor  # the sum of the rows' second derivatives in their outputs


@dataclass
class Predictions:
    """The result of `td.predict`.

    Attributes:
        values: For each row, the label as the training file wrote it, or the predicted quantity.
            For `cox` it is the relative hazard, and for `poisson` the rate.
            For a language model, it is the text's perplexity.
        classes: The labels, or None for a quantity.
        probabilities: `[rows, classes]`, or None for a quantity.
        score: If the file has targets, "accuracy", "rmse" or "perplexity", and the "rows" scored.
        files: For images, the file of each row.
    """

    values: list[Any]
    classes: list[str] | None
    probabilities: np.ndarray | None
    score: dict[str, float]
    files: list[str] | None = None


@dataclass(frozen=True)
class Target:
    """A kind of target with its loss. A loss in a config builds one.

    Attributes:
        losses: From outputs of `[examples, outputs]` and their targets to a loss for each.
        curvature: A bound on that loss's second derivative in the outputs, or 0 if none is known.
    """

    losses: Callable[[Tensor, Tensor], Tensor]
    curvature: float = 0.0
    has_classes: ClassVar[bool] = False  # if so, loaders number the labels; else they read numbers
    has_event: ClassVar[bool] = False  # if so, loaders turn two values into 0 and 1
    couples_rows: ClassVar[bool] = False  # whether a row's loss depends on its agent's other rows
    is_bounded: ClassVar[bool] = True  # otherwise `curvature` is only an estimate
    summed: ClassVar[tuple[str, ...]] = ("loss", "count")  # the `statistics` that sites add up

    def require_columns(self, given: set[str]) -> None:
        """Raise unless these keys of `data`, of `time` and `exposure`, suit this kind."""
        for key in sorted(given):
            loss = "cox" if key == "time" else "poisson"
            raise InputError(f"data.{key} is for loss: {loss}. Set that, or unset it.")

    def unfit(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        """A mask of a table's targets that this kind cannot take, and what it needs."""
        return np.zeros(len(y), bool), ""

    def stored(self, y: np.ndarray, side: dict[str, np.ndarray], lot: int) -> np.ndarray:
        """What is kept for the rows of one agent, from their targets and their other columns."""
        return y

    def for_data(self, data: Any, summed: Summed) -> "Target":
        """This kind, fitted to a `Loaded` data set. It raises if the targets do not suit it."""
        return self

    def start(self, model: nn.Module) -> None:
        """Change the first weights of a new model."""

    def record(self) -> dict[str, Any]:
        """What `decode` needs to find in data.json."""
        return {}

    def for_testing(self) -> "Target":
        """Without any weights that only training gives to the rows."""
        return self

    def count_outputs(self, y: Tensor) -> int:
        """How many numbers the model must give for an example with this target."""
        return y.numel()

    def encode(self, y: Tensor) -> Tensor:
        """From stored targets to those that `losses` takes."""
        return y

    def row_weights(self, y: Tensor) -> Tensor | None:
        """The factors on the rows' losses, if `losses` applies any."""
        return None

    def events(self, y: Tensor) -> Tensor | None:
        """Each row's number of events, if this kind has any."""
        return None

    def derivatives(self, x: Tensor, out: Tensor, y: Tensor) -> Derivatives:
        """Where the rows have the inputs x, and one output each."""
        with torch.enable_grad():
            loss = self.losses((out := out.detach().requires_grad_())[:, None], y).sum()
            (slopes,) = torch.autograd.grad(loss, out, create_graph=True)
            (bends,) = torch.autograd.grad(slopes.sum(), out)
        return Derivatives(loss.detach(), slopes.detach() @ x, (x.T * bends) @ x, bends.sum())

    def statistics(self, out: Tensor, y: Tensor) -> dict[str, Tensor]:
        """Some numbers for each example, from which its part in the figures follows."""
        return {"loss": self.losses(out, y), "count": torch.ones(len(y))}

    def figures(self, sums: dict[str, float]) -> Figures:
        """From the sums of the statistics over some rows. It must take sums over none as well."""
        return {"loss": ratio(sums["loss"], sums["count"])}

    def test_figures(self, rows: dict[str, Tensor], y: Tensor, summed: Summed) -> Figures:
        """Figures of all test rows that are no function of sums. All ranks call it."""
        return {}

    def test_details(self, rows: dict[str, Tensor], y: Tensor, summed: Summed) -> Figures:
        """What the final test scores rest on, and their intervals. All ranks call it."""
        return {}

    def curves(self, rows: dict[str, Tensor], y: Tensor, summed: Summed) -> dict[str, Any] | None:
        """Plain values for a report's plots of the test rows. All ranks call it."""
        return None

    def decode(self, out: Tensor, y: np.ndarray | None, record: dict[str, Any]) -> Predictions:
        """From the outputs for new rows. `y` has any targets, and `record` is data.json."""
        raise NotImplementedError


def ratio(total: float, count: float) -> float | None:
    return total / count if count else None
