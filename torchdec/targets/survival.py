"""A target that is the time to an event, which may not have come: Cox's proportional hazards."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._devices import float64_home
from ..errors import InputError
from ..network import Summary
from .concordance import ordered_pairs, pairs_of_each
from .intervals import interval
from .target import Derivatives, Figures, Predictions, Summed, Target, ratio

_EVENT, _TIME, _STRATUM, _ROW = range(4)  # the columns of a stored target
_MOST_EXPONENT = 300  # by which hazards that are added in one sum may differ


def _strata(y: Tensor) -> Iterator[Tensor]:
    """The places of each stratum's rows, latest first. A row that is repeated counts once."""
    for stratum in y[:, _STRATUM].unique():
        places = (y[:, _STRATUM] == stratum).nonzero()[:, 0]
        first = np.unique(y[places, _ROW].cpu().numpy(), return_index=True)[1]
        yield places[first][y[places[first], _TIME].argsort(descending=True, stable=True)]


class _RiskSets:
    """One stratum's rows, latest first. Sums are kept as logarithms, so no score can overflow."""

    def __init__(self, score: Tensor, y: Tensor) -> None:
        self.score, self.event = score, y[:, _EVENT].double()
        _, self.tie, sizes = y[:, _TIME].unique_consecutive(return_inverse=True, return_counts=True)
        self.last = (sizes.cumsum(0) - 1)[self.tie]  # the last row that is at risk at a row's time
        self.running = score.logcumsumexp(0)
        self.chance = self.event * (score - self.running[self.last]).exp()
        deaths, so_far = self.in_tie(self.event), self.event.cumsum(0)
        # By Efron's rule, a tie's k-th death finds the share k / deaths of them gone.
        self.gone = self.event * (so_far[self.last] - so_far) / deaths.clamp(min=1)
        self.left = 1 - self.gone * self.in_tie(self.chance)

    def in_tie(self, values: Tensor) -> Tensor:
        """For each row, the sum over the rows of its time."""
        return torch.zeros_like(values).index_add(0, self.tie, values)[self.tie]

    def losses(self) -> Tensor:
        return self.event * (self.running[self.last] - self.score + self.left.log())

    def means(self, x: Tensor) -> Tensor:
        """For each death, the mean of x over those at risk, weighted by their hazards."""
        running, parts = self.running, []
        mean, level = 0 * x[0], running[0]
        sizes = ((running - level) // _MOST_EXPONENT).unique_consecutive(return_counts=True)[1]
        for score, own, rows in zip(
            *(t.split(sizes.tolist()) for t in (self.score, running, x)), strict=True
        ):
            sums = ((score - own[-1]).exp()[:, None] * rows).cumsum(0) + mean * (
                level - own[-1]
            ).exp()
            parts.append(sums * (own[-1] - own).exp()[:, None])
            mean, level = parts[-1][-1], own[-1]
        dying = self.gone[:, None] * self.in_tie(self.chance[:, None] * x)
        return ((torch.cat(parts)[self.last] - dying) / self.left[:, None])[self.event > 0]


def _partial_likelihood(out: Tensor, y: Tensor) -> Tensor:
    """Each event's term of the negative logarithm."""
    if out.device != (home := float64_home(out.device)):
        return _partial_likelihood(out.to(home), y.to(home)).to(out.device)
    losses = 0 * out[:, 0]
    for places in _strata(y):
        own = _RiskSets(out[places, 0].double(), y[places]).losses()
        losses = losses.index_add(0, places, own.to(losses.dtype))
    return losses


@dataclasses.dataclass(frozen=True)
class Survival(Target):
    """Each agent is a stratum, so only the order of its own times matters, and none is sent."""

    losses: Callable[[Tensor, Tensor], Tensor] = _partial_likelihood
    curvature: float = 1.0  # a row's is its cumulative hazard, whose mean is at most 1
    counts_pairs: bool = False
    has_event: ClassVar[bool] = True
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

    def events(self, y: Tensor) -> Tensor:
        return y[:, _EVENT]

    def derivatives(self, x: Tensor, out: Tensor, y: Tensor) -> Derivatives:
        total = Derivatives(*(x.new_zeros([x.shape[1]] * rank) for rank in (0, 1, 2, 0)))
        for places in (own for own in _strata(y) if y[own, _EVENT].any()):
            with torch.enable_grad():
                score = out[places].detach().requires_grad_()
                (slopes,) = torch.autograd.grad(
                    loss := _RiskSets(score, y[places]).losses().sum(), score
                )
            sets = _RiskSets(score.detach(), y[places])
            hazards = (slopes + sets.event).clamp(min=0)  # each row's cumulative one
            own = x[places] - hazards @ x[places] / hazards.sum()  # which changes only the rounding
            means = sets.means(own)
            parts = (
                loss.detach(),
                slopes @ own,
                (own.T * hazards) @ own - means.T @ means,
                hazards.sum(),
            )
            total = Derivatives(*map(torch.add, total, parts))
        return total

    def statistics(self, out: Tensor, y: Tensor) -> dict[str, Tensor]:
        """An event makes a pair with each row of its stratum that outlasted it."""
        out, y = out.cpu(), y.cpu()
        concordant, pairs = torch.zeros(2, len(y), dtype=torch.float64)
        for places in _strata(y) if self.counts_pairs else ():
            time, event = (y[places, column].long().numpy() for column in (_TIME, _EVENT))
            right, later = ordered_pairs(2 * time + 1 - event, out[places, 0].double().numpy())
            concordant[places], pairs[places] = torch.from_numpy(event * np.stack([right, later]))
        found = {"concordant": concordant, "pairs": pairs, "score": out[:, 0]}
        return super().statistics(out, y) | found

    def test_details(self, rows: dict[str, Tensor], y: Tensor, summed: Summed) -> Figures:
        """The C-index's variance is the infinitesimal jackknife's, which takes only sums."""
        own = torch.zeros(6, dtype=torch.float64)
        for places in _strata(y) if len(y) else ():
            time, event = (y[places, column].long().numpy() for column in (_TIME, _EVENT))
            k, p = pairs_of_each(2 * time + 1 - event, rows["score"][places].numpy(), event)
            own += torch.tensor([event.sum(), k.sum() / 2, p.sum() / 2, k @ k, k @ p, p @ p])
        events, right, pairs, kk, kp, pp = summed(Summary.SCORES, own).tolist()
        score = ratio(right, pairs)
        variance = 0.0 if score is None else (kk - 2 * score * kp + score**2 * pp) / pairs**2
        return {"events": round(events), **interval("c_index", score, variance, round(events))}

    def figures(self, sums: dict[str, float]) -> Figures:
        return super().figures(sums) | {"c_index": ratio(sums["concordant"], sums["pairs"])}

    def decode(self, out: Tensor, y: np.ndarray | None, record: dict[str, Any]) -> Predictions:
        return Predictions(out[:, 0].exp().tolist(), None, None, {})
