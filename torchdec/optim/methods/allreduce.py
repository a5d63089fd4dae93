"""The mean over all agents in every step."""

from typing import Any, Literal, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ...errors import InputError
from ...network import Network
from ..base import DecentralizedOptimizer
from ..mixing import Neighbours
from ..signatures import Options
from ..state import Rows
from ..tuning import Analysis, Loop, Traits


class AllReduce(DecentralizedOptimizer[Neighbours]):
    """Proximal gradient descent on the mean of all agents' gradients. It ignores the graph.

        z = mean(x − α g + e) − e       x⁺ = prox(z, α)       e⁺ = x⁺ − z

    e cancels if all agents have one prox, and otherwise keeps the solution exact. Every rank talks
    to every other, so it suits a few sites that can all reach each other.

    A `local_optimizer` and `max_grad_norm` get the mean gradient, so the steps are those of
    DistributedDataParallel. With a prox, either takes a second exchange in each step.

    Args:
        rounds: With 1, each rank sends its whole message to all others, which is n − 1 copies of
            the model. With 2, each adds up one slice and hands it out, which is under 2 copies.
            "auto" takes 1 for up to 8 ranks, if that costs each at most half a megabyte more.
    """

    traits = Traits(weights="any")
    scaled_with_lr = ("prox_shift",)
    _rounds: int | str = "auto"

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float,
        *,
        rounds: int | Literal["auto"] = "auto",
        **options: Unpack[Options],
    ) -> None:
        if rounds not in (1, 2, "auto"):
            raise InputError(f'rounds is {rounds!r}, but AllReduce takes 1, 2 or "auto".')
        self._rounds = rounds if rounds == "auto" else int(rounds)
        super().__init__(params, network, lr, **options)

    def shared_options(self) -> dict[str, Any]:
        return {"rounds": self._rounds}

    def make_scratch(self, rows: Rows, wire: Neighbours) -> Neighbours:
        return wire

    def pool_gradient(self, gradient: Tensor) -> bool:
        gradient.copy_(self.scratch.mean(gradient, self._rounds))
        if not self.scratch.round:  # the agents' momentum and other state are alike from the start
            self.scratch.numbers["alike"] = np.ones(len(gradient))
        return True

    def update(self, rows: Rows, gradient: Tensor) -> None:
        wire = self.scratch
        if not (self.max_grad_norm or self._local_optimizer):
            wire.numbers.pop("alike", None)  # this step's gradient is each agent's own
        z = rows.descend(rows.read(), gradient)
        e = rows.state("prox_shift") if rows.has_prox else None
        if e is not None or "alike" not in wire.numbers or not wire.round:
            z.copy_(wire.mean(z if e is None else z.add_(e), self._rounds))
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
