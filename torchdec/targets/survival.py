"""A target that is the time to an event, which may not have come: Cox's proportional hazards."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._devices import float64_home
from ..errors import InputError
from .target import Figures, Predictions, Summed, Target, ratio

_EVENT, _TIME, _STRATUM, _ROW = range(4)  # the columns of a stored target


def _strata(y: Tensor) -> Iterator[Tensor]:
    """The places of each stratum's rows, latest first. A row that is repeated counts once."""
    for stratum in y[:, _STRATUM].unique():
        places = (y[:, _STRATUM] == stratum).nonzero()[:, 0]
        first = np.unique(y[places, _ROW].cpu().numpy(), return_index=True)[1]
        yield places[first][y[places[first], _TIME].argsort(descending=True, stable=True)]


def _partial_likelihood(out: Tensor, y: Tensor) -> Tensor:
    """Each event's term of the negative logarithm, by Efron's rule for ties."""
    if out.device != (home := float64_home(out.device)):
        return _partial_likelihood(out.to(home), y.to(home)).to(out.device)
    losses = 0 * out[:, 0]
    for places in _strata(y):
        score, event = out[places, 0].double(), y[places, _EVENT].double()
        score = score - score.max().detach()
        _, tie, sizes = y[places, _TIME].unique_consecutive(return_inverse=True, return_counts=True)
        hazard, last = score.exp(), sizes.cumsum(0) - 1
        deaths, dying = (
            own.new_zeros(len(sizes)).index_add(0, tie, own) for own in (event, event * hazard)
        )
        before = (event.cumsum(0) - event) - (deaths.cumsum(0) - deaths)[tie]  # deaths of its tie
        at_risk = (
            hazard.cumsum(0)[last][tie] - event * before / deaths[tie].clamp(min=1) * dying[tie]
        )
        own = event * (at_risk.clamp(min=1e-300).log() - score)
        losses = losses.index_add(0, places, own.to(losses.dtype))
    return losses


@dataclasses.dataclass(frozen=True)
class Survival(Target):
    """Each agent is a stratum, so only the order of its own times matters, and none is sent."""

    losses: Callable[[Tensor, Tensor], Tensor] = _partial_likelihood
    curvature: float = 1.0  # a row's is its cumulative hazard, whose mean is at most 1
    counts_pairs: bool = False
    couples_rows: ClassVar[bool] = True
    is_bounded: ClassVar[bool] = False
    summed: ClassVar[tuple[str, ...]] = (*Target.summed, "concordant", "pairs")

    def require_columns(self, given: set[str]) -> None:
        if "time" not in given:
            raise InputError("loss: cox needs the column of times. Name it in data.time.")
        super().require_columns(given - {"time"})

    def unfit(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return (y != 0) & (y != 1), "an event must be 0 or 1"

    def stored(self, y: np.ndarray, side: dict[str, np.ndarray], lot: int) -> np.ndarray:
        order = np.unique(side["time"], return_inverse=True)[1]  # which any precision keeps apart
        return np.column_stack([y, order, np.full(len(y), lot), np.arange(len(y))])

    def for_data(self, data: Any, summed: Summed) -> Target:
        y = data.train.targets()
        if y.shape[1:] != (4,) or y.dtype == torch.bfloat16:
            raise InputError("loss: cox needs a table, and dtype float32 or float64. Set those.")
        if not data.has_exact_statistics:
            raise InputError(
                "Under loss: cox one row changes the others' gradients, so noise cannot hide it. "
                "Use secure: true, or loss: poisson with the time as data.exposure."
            )
        return self

    def for_testing(self) -> Target:
        return dataclasses.replace(self, counts_pairs=True)

    def count_outputs(self, y: Tensor) -> int:
        return 1

    def statistics(self, out: Tensor, y: Tensor) -> dict[str, Tensor]:
        """An event makes a pair with each row of its stratum that outlasted it."""
        out, y = out.cpu(), y.cpu()
        concordant, pairs = torch.zeros(2, len(y), dtype=torch.float64)
        for places in _strata(y) if self.counts_pairs else ():
            time, event, score = y[places, _TIME], y[places, _EVENT], out[places, 0]
            for own in event.nonzero().split(256):
                later = (time > time[own]) | ((time == time[own]) & (event == 0))
                pairs[places[own[:, 0]]] = later.sum(1).double()
                right = ((score[own] - score).sign() + 1).double() / 2
                concordant[places[own[:, 0]]] = (later * right).sum(1)
        return super().statistics(out, y) | {"concordant": concordant, "pairs": pairs}

    def figures(self, sums: dict[str, float]) -> Figures:
        return super().figures(sums) | {"c_index": ratio(sums["concordant"], sums["pairs"])}

    def decode(self, out: Tensor, y: np.ndarray | None, record: dict[str, Any]) -> Predictions:
        return Predictions(out[:, 0].exp().tolist(), None, None, {})
