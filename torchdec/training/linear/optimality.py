"""How far a linear model is from the solution of pooled training."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...config import Config
from ...config.checking import resolved
from ...network import Summary
from ...prox.base import is_convex
from ...runs.logs import Metrics
from .central_solver import Pooled, as_matrix
from .fit import LinearFit

_MOST_SOLVED, _MOST_COMPARED = 300, 1500  # parameters of a model that gets a central solution
_CLOSE = 1e-4  # the objective's relative gap, or else the share of the gradient that is left


class Optimality:
    """`solutions` keeps the central ones of a comparison, which may take longer to find."""

    unsaved = ("_pooled", "_solutions")  # a resumed run finds them again

    def __init__(
        self,
        config: Config,
        fit: LinearFit,
        size: int,
        is_usual: bool,
        solutions: dict[str, Any] | None,
    ) -> None:
        """`is_usual` says whether a central solution is found without being asked for."""
        most = _MOST_SOLVED if solutions is None else _MOST_COMPARED
        affordable = size <= most and int(fit.sizes.sum()) * size**2 <= 1e4 * most**2
        asked = config.train.objective_gap
        if asked is None and config.compare and config.compare.y in ("objective_gap", "distance"):
            asked = True
        self.solves = (is_usual if asked is None else asked) and affordable
        self.solves &= is_convex(fit.prox_of(0)) and fit.network.membership is None
        parts = [config.data, config.model, config.loss, config.prox, config.seed, config.dtype]
        self._problem = repr([resolved(parts), fit.decay.tolist(), fit.network.size])
        self.fit, self._solutions = fit, {} if solutions is None else solutions
        self._pooled: Pooled | None = None
        # Adding one vector to the weights of all classes changes no probability.
        self._centres = config.loss is not None and config.loss.name == "cross_entropy"

    def _solution(self, like: Tensor) -> tuple[Pooled, Any]:
        """The pooled objective, and its minimizer with its least value if one is found."""
        self._pooled = pooled = self._pooled or Pooled(self.fit)
        if self._problem not in self._solutions:
            best = pooled.solve(like)
            self._solutions[self._problem] = best is not None and (best, pooled.value(best))
        return pooled, self._solutions[self._problem]

    @torch.no_grad()
    def gaps(self, mean_model: nn.Module, parameters: Sequence[Tensor]) -> Metrics:
        mean, network = as_matrix(mean_model), self.fit.network
        pooled, solution = self._solution(mean)
        if not solution:
            return {}
        best, least = solution
        rows = torch.cat([p.cpu().double().view(*p.shape[:2], -1) for p in parameters], 2)
        if self._centres:
            rows, best = rows - rows.mean(1, keepdim=True), best - best.mean(0)
        squared = network.ranks.sum_(Summary.SCORES, (rows - best).square().sum().view(1)).item()
        return {
            "train_loss": pooled.loss(mean),
            "objective_gap": abs(pooled.value(mean) - least),
            "distance": math.sqrt(squared / network.size) / (float(best.norm()) or 1),
        }

    def shortfall(self, mean_model: nn.Module, metrics: Metrics) -> str | None:
        if (gap := metrics.get("objective_gap")) is not None:
            pooled, solution = self._solution(as_matrix(mean_model))
            # An exact fit has the value 0, which gives no scale.
            scale = max(solution[1], _CLOSE * pooled.value(0 * solution[0]), 1e-300)
            left, what = gap / scale, "the objective is still {:.3g}% above its least value"
        else:
            left = self.fit.slope_left(mean_model)
            what = "the gradient still has {:.3g}% of its size at 0"
        return (
            f"this is not the pooled solution: {what.format(100 * left)}" if left > _CLOSE else None
        )
