"""What a run optimizes: a model on data, or one of the papers' problems."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...agents import consensus_model
from ...network import Network, Summary
from ...prox.sets import Constraint
from ...runs.logs import Metrics
from ...solving import Term
from ..linear.fit import LinearFit
from .weighted_batches import WeightedBatches


class Task:
    """Every method but `compute_gradients` communicates, and gives all ranks the same result."""

    network: Network
    module: nn.Module  # its parameters have a row per local agent
    prox: Any
    penalized: list[Tensor]  # the parameters that the prox acts on
    terms: Sequence[Term] = ()
    without_decay: Sequence[Tensor] = ()
    columns: tuple[str, ...]  # the keys of `measure` and `evaluate`
    by_agent: dict[str, Tensor]  # local agents' own figures, as `measure` and `evaluate` found them
    facts: dict[str, Any]  # what was understood of the data
    analysed: dict[str, Any] | None = None  # the rows and events of a model's data
    record: dict[str, Any]  # what it takes to apply the model to new data
    for_prediction: dict[str, Any] = {}  # more of that, which does not tell the data apart
    notes: list[str]
    sample: Sequence[float] = ()  # of the user's own data set, to tell if it changes
    fit: LinearFit | None = None  # of a linear model
    has_raw_columns = False  # which were not standardized
    batches: WeightedBatches | None = None  # of a model
    steps_per_epoch = 1.0
    has_gradient = True
    knows_curvature = True
    has_exact_gradient = True  # and not that of a batch
    has_unlike_shards = False  # as far as the config tells
    shares_scores = True  # otherwise each process scores its own rows alone, and tells no other
    has_one_model = True  # otherwise some layers are meant to differ between the agents
    adaptive_lr = 1e-3  # Adam's, unless the config gives one
    evaluations = 10  # in a run, unless the config says when

    def compute_gradients(self, step: int) -> Tensor:
        """Set every `.grad`, and return values per agent that blow up if the run diverges."""
        raise NotImplementedError

    def losses(self, step: int) -> Tensor:
        """`compute_gradients`, but it returns each local agent's loss."""
        raise NotImplementedError

    def twin(self) -> "Task":
        """The same task on a copy of the parameters, to compute a gradient beside the steps."""
        raise NotImplementedError

    def measure(self) -> Metrics:
        """What is cheap enough for every logged step."""
        raise NotImplementedError

    def evaluate(self) -> Metrics:
        raise NotImplementedError

    def curvatures(self, column_steps: Tensor | None) -> np.ndarray:
        """Every agent's L, in the metric of a step per column. It needs `knows_curvature`."""
        raise NotImplementedError

    def gaps(self) -> Metrics:
        """For a convex model, how far it is from the central solution. Else nothing."""
        return {}

    def shortfall(self, metrics: Metrics) -> str | None:
        """What shows that the run is far from converged, if it is."""
        raise NotImplementedError

    def site_scores(self, model: nn.Module) -> list[dict[str, Any]] | None:
        """How `model` does on each agent's own test rows, if they have any."""
        return None

    def test_details(self, model: nn.Module) -> Metrics:
        """The events that the test scores of `model` rest on, and those scores' intervals."""
        return {}

    def curves(self, model: nn.Module) -> dict[str, Any] | None:
        """Those of `model` on the test rows, for a report."""
        return None

    def export(self, model: nn.Module, folder: Path) -> None:
        """Write the model in any other library's format."""

    def weigh_among(self, present: np.ndarray) -> float:
        """Weigh the shards by those present, and return the factor on the first weights."""
        return 1.0

    def usual_lr(self, largest: float, momentum: float) -> float:
        """The step where no curvature is known."""
        return largest

    def strong_convexity(self) -> float | None:
        return None

    @property
    def chooses_best(self) -> bool:
        """Whether validation rows may decide which step's model is kept."""
        return self.shares_scores and self.has_one_model

    @property
    def has_penalty(self) -> bool:
        return self.prox is not None and not isinstance(self.prox, Constraint)

    def penalty(self, x: Tensor) -> Tensor | float:
        """Each agent's `r_i`, or 0 for a constraint or a bare function."""
        return self.prox.value(x) if self.has_penalty and hasattr(self.prox, "value") else 0.0

    def consensus(self) -> nn.Module:
        return consensus_model(self.module, self.network, keep_zeros=self.has_penalty)

    def pooled(self, *values: Any, kind: Summary = Summary.SCORES) -> list[float]:
        """The sum over all ranks of each of the values."""
        own = torch.tensor([float(value) for value in values], dtype=torch.float64)
        return self.network.ranks.sum_(kind, own).tolist()
