"""The mean over all agents in every step."""

import warnings
from typing import Any, Literal, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ...errors import InputError
from ...network import Network
from ..base import DecentralizedOptimizer
from ..checks import require_common_prox
from ..direction import take_back
from ..mixing import ExactMean, Neighbours
from ..signatures import Options
from ..state import PresentAgents, Rows, shared_groups
from ..tuning import Analysis, Loop, Traits

_COMPARE_EVERY = 100  # steps
_REFERENCES = "reference", "mean_reference"


class AllReduce(DecentralizedOptimizer[tuple[Neighbours, ExactMean, Rows]]):
    """Proximal gradient descent on the mean of all agents' gradients. It ignores the graph.

        z = mean(x − α g + e) − e       x⁺ = prox(z, α)       e⁺ = x⁺ − z

    e cancels if all agents have one prox, and otherwise keeps the solution exact. Every rank talks
    to every other, so it suits a few sites that can all reach each other.

    A `local_optimizer`, which may be Muon or Adafactor, and `max_grad_norm` get the mean gradient,
    so the steps are those of DistributedDataParallel. With a prox, either takes a second exchange
    in each step. When agents leave or join, the local optimizer's state starts afresh. If
    `GradScaler` finds an overflow on any rank, all ranks skip that step.

    With `compression`, each agent sends how its gradient differs from a running reference, as in
    Mishchenko, Gorbunov, Takáč and Richtárik, "Distributed Learning with Compressed Gradient
    Differences". Those differences vanish at the optimum. All agents must then have one prox.

    Args:
        rounds: With 1, each rank sends its whole message to all others, which is n − 1 copies of
            the model. With 2, each adds up one slice and hands it out, which is under 2 copies.
            "auto" takes 1 for up to 8 ranks, if that costs each at most half a megabyte more.
            In an elastic or secure job it takes 2. Compressed messages always take 1.
    """

    traits = Traits(weights="any", compression=True, elastic=True, exact_mean=True)
    scaled_with_lr = ("prox_shift",)
    _rounds: int | str = "auto"
    _codec: Any = None
    _is_pooled = False  # this step's gradient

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
        self._codec = options.get("compression")
        if self._codec is not None and rounds == 2:
            warnings.warn(
                "rounds=2 has no effect with compression, since packed messages cannot be added "
                "up on their way. Leave it out.",
                stacklevel=2,
            )
        super().__init__(params, network, lr, **options)
        if self._codec is not None:
            require_common_prox(shared_groups(self.param_groups), "Compressed AllReduce", network)

    def shared_options(self) -> dict[str, Any]:
        return {"rounds": self._rounds}

    def make_scratch(self, rows: Rows, wire: Neighbours) -> tuple[Neighbours, ExactMean, Rows]:
        self._references = [rows.state(name) for name in _REFERENCES] if wire.compressed else []
        return wire, wire.exact_mean(is_direct=True), rows

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        """A step may have failed halfway, so all that the agents should have alike is made so."""
        for matrix in [
            rows.read(),
            *(rows.state(n) for n in rows.names() if n == "momentum_buffer"),
        ]:
            matrix.copy_(survivors.mean(matrix))
        rows.write()
        for parameter in rows.parameters:
            self.state[parameter].get("local", {}).clear()
        if rows.has_prox:
            rows.state("prox_shift").zero_()
        if self._references:
            self._references[1].copy_(survivors.mean(self._references[0]))

    def always_pools(self) -> bool:
        return self._codec is not None

    def pool_gradient(self, gradient: Tensor) -> bool:
        wire, exact, rows = self.scratch
        if self._references:
            own, pooled = self._references
            kept, numbers = self._codec.gains().reference, gradient.new_zeros(len(own), 0).float()
            parts = exact.each(gradient.sub_(own), numbers, wire.round, rows.overflowed)
            for piece, sent, mean in parts:
                if not exact.is_flagged:
                    torch.add(piece.of(pooled), mean, out=piece.of(gradient))
                    piece.of(own).add_(sent, alpha=kept)
                    piece.of(pooled).add_(mean, alpha=kept)
        else:
            exact.average_(gradient, self._rounds, rows.overflowed)
        if not wire.round:  # the agents' momentum and other state are alike from the start
            wire.numbers["alike"] = np.ones(len(gradient))
        self._is_pooled, rows.overflowed = True, exact.is_flagged
        return not rows.overflowed

    def update(self, rows: Rows, gradient: Tensor | None) -> None:
        (wire, exact, _), is_pooled, self._is_pooled = self.scratch, self._is_pooled, False
        if not is_pooled:
            wire.numbers.pop("alike", None)
        elif self.network.membership:  # `repair` has seen to it
            wire.numbers["alike"] = np.ones(rows.count)
        is_apart = "alike" not in wire.numbers or not wire.round or self._have_parted(rows)
        if is_pooled and rows.overflowed:
            if is_apart:
                exact.average_(rows.read(), self._rounds)
                rows.write()
            return
        if gradient is None and not is_apart:
            return
        z = rows.read() if gradient is None else rows.descend(rows.read(), gradient)
        e = rows.state("prox_shift") if rows.has_prox and not self._references else None
        if e is not None or is_apart:
            exact.average_(z if e is None else z.add_(e), self._rounds, rows.overflowed)
            if exact.is_flagged:  # only now is it known that some rank has overflowed
                take_back(rows, getattr(self, "grad_scale", None))
                return
        if e is not None:
            e.copy_(z.sub_(e))
        rows.commit()
        if e is not None:
            torch.sub(z, e, out=e)

    def _have_parted(self, rows: Rows) -> bool:
        """Like steps would keep for ever what a script has changed at only some of the agents."""
        if self.scratch[0].round % _COMPARE_EVERY:
            return False
        return not all(PresentAgents.of(self.network).alike(rows.flat_values()))

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        return 2.0

    @classmethod
    def mode_polynomials(cls, graph: Analysis, **options: Any) -> Loop:
        return lambda delta: ((1, 0 * delta, 0), (1, 0))
