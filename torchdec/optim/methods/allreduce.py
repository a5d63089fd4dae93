"""The centralized baseline."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base import DecentralizedOptimizer
from ..mixing import Neighbours
from ..state import Rows
from ..tuning import Analysis, Loop, Traits


class AllReduce(DecentralizedOptimizer[Neighbours]):
    """Proximal gradient descent on the mean of all agents' gradients. It ignores the graph.

        z = mean(x − α g + e) − e       x⁺ = prox(z, α)       e⁺ = x⁺ − z

    e cancels if all agents have one prox, and otherwise keeps the solution exact. `bytes_sent`
    counts a ring all-reduce: 2 (n − 1) copies of the model per step.

    A `local_optimizer` gets the mean gradient, so the steps are DistributedDataParallel's.
    """

    traits = Traits(weights="any")
    scaled_with_lr = ("prox_shift",)

    def make_scratch(self, rows: Rows, wire: Neighbours) -> Neighbours:
        return wire

    def pool_gradient(self, gradient: Tensor) -> bool:
        gradient.copy_(self.scratch.mean(gradient))
        if not self.scratch.round:  # the local optimizers' states are alike from the start
            self.scratch.numbers["alike"] = np.ones(len(gradient))
        return True

    def update(self, rows: Rows, gradient: Tensor) -> None:
        wire = self.scratch
        z = rows.descend(rows.read(), gradient)
        e = rows.state("prox_shift") if rows.has_prox else None
        if e is not None or "alike" not in wire.numbers or not wire.round:
            z.copy_(wire.mean(z if e is None else z.add_(e)))
        if e is not None:
            e.copy_(z.sub_(e))
        rows.commit()
        if e is not None:
            torch.sub(z, e, out=e)

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        return 2.0

    @classmethod
    def mode_polynomials(cls, graph: Analysis, **options: Any) -> Loop:
        return lambda delta: ((1, 0 * delta, 0), (1, 0))
