"""The round that `LocalAdam` and `DiLoCo` share."""

import itertools
import math
import time
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._checks import number_in, whole_number
from ...network import Network, Summary
from ...network.exchange import column_of
from ...network.network import among_present
from ..base import DecentralizedOptimizer
from ..mixing import ExactMean, Neighbours
from ..state import (
    EditWatch,
    Piece,
    PresentAgents,
    Rows,
    any_trained,
    average_newly_frozen,
    is_trained,
    shared_groups,
)
from ..tuning import Traits

_TRIAL_STEPS = 4  # of a round, while "auto" is measuring
_TRIAL_ROUNDS = 2  # the first also opens the connections
_MOST_STEPS = 1000
_OF_A_ROUND = ("anchor", "unsent", "round_momentum")


class RoundRule(NamedTuple):
    lr: float
    momentum: float
    decay: float = 1.0  # in each round, of the progress that has not been sent yet


def steps_for(round_seconds: float, step_seconds: float) -> int:
    """The fewest local steps for which a round takes a tenth of the time."""
    return min(max(math.ceil(9 * round_seconds / max(step_seconds, 1e-9)), 1), _MOST_STEPS)


class OuterLoop(DecentralizedOptimizer[ExactMean], abstract=True):
    """All agents start a round from one anchor. At its end, with q the progress as it is sent:

        e ← decay · e + (x − anchor)        q = pack(e)        e ← e − q        q̄ = mean of all q
        u ← β u + q̄        anchor ← anchor + round_lr · (q̄ + β u)        x ← anchor

    An agent that took only some of the round's steps scales its progress up to all of them. Weights
    that a script has loaded are no progress, so their round ends in their plain mean, with e and u
    at 0. So does the first round of a parameter whose copies start apart.

    Attributes:
        resting: A mask of the local agents that sit the next steps out, or None.
    """

    traits = Traits(
        weights="any",
        compression=True,
        local_steps=True,
        prox="none",
        elastic=True,
        exact_mean=True,
    )
    resting: np.ndarray | None = None
    usual_local_steps: int
    _rule: RoundRule

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float,
        local_steps: int | Literal["auto"],
        rule: RoundRule,
        **options: Any,
    ) -> None:
        self._given_steps = local_steps
        if local_steps != "auto":
            whole_number("local_steps", local_steps)
        self._rule = RoundRule(
            number_in("round_lr", rule.lr, 0, math.inf, "()"),
            number_in("round_momentum", rule.momentum, 0, 1),
            rule.decay,
        )
        self._seconds = [0.0, 0.0]  # of the last round, and of each step before it
        self._round_ended = time.perf_counter()
        super().__init__(params, network, lr, **options)

    @property
    def local_steps(self) -> int:
        """The steps of a round. Setting it settles "auto", and must be done alike on all ranks."""
        return self._round["steps"] or _TRIAL_STEPS

    @local_steps.setter
    def local_steps(self, steps: int) -> None:
        self._round["steps"] = whole_number("local_steps", steps)

    @property
    def is_between_rounds(self) -> bool:
        """Whether the last step ended a round, so that all agents hold the same model."""
        return not self._round["length"]

    @property
    def _round(self) -> dict[str, Any]:
        """The counters, which are saved with the first group and handed to agents that join."""
        group = shared_groups(self.param_groups)[0]
        if "steps" not in group.setdefault("round", {}):
            steps = self._given_steps
            if steps == "auto":  # one process has no messages to time
                steps = 0 if len(self.network.ranks.members) > 1 else self.usual_local_steps
            group["round"] |= {"steps": steps, "length": 0, "number": 0}
        return group["round"]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_edits"}

    def shared_options(self) -> dict[str, Any]:
        return {"the steps of a round": self._given_steps, "the rule of a round": list(self._rule)}

    def make_scratch(self, rows: Rows, wire: Neighbours) -> ExactMean:
        self._shared = [p for group in shared_groups(self.param_groups) for p in group["params"]]
        for parameter in itertools.filterfalse(is_trained, self._shared):
            for name in _OF_A_ROUND:
                self.state[parameter].pop(name, None)
        if not all("anchor" in self.state[parameter] for parameter in rows.parameters):
            self._round["has_new_anchors"] = True
        rows.state("anchor")
        self._progress.numbers.setdefault("steps_in_round", np.zeros(rows.count))
        self._edits = EditWatch(self._shared, self._progress.numbers, rows.like())
        return wire.exact_mean()

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        """A round may have failed halfway, so the anchor and its momentum are made alike again."""
        for name in ["anchor", *["round_momentum"] * bool(self._rule.momentum)]:
            rows.state(name).copy_(survivors.mean(rows.state(name)))
        self._progress.numbers["steps_in_round"][:] = self._round["length"]
        self._edits.after_step()  # a newcomer has been given the model, which is no edit

    def _find_direction(self, rows: Rows) -> None:
        self._edits.before_step()
        self._local_step(rows)

    def _local_step(self, rows: Rows) -> None:
        super()._find_direction(rows)

    def update(self, rows: Rows, gradient: Any) -> None:
        """Count the local step that has just been taken, and end the round if it is due."""
        self._progress.numbers["steps_in_round"] += True if rows.resting is None else ~rows.resting
        counters = self._round
        counters["length"] += 1
        for span in rows.spans:
            own = span.group.setdefault("round", {})
            own["lr_sum"] = own.get("lr_sum", 0.0) + float(span.group["lr"])
        if (self._progress.steps + 1) % (counters["steps"] or _TRIAL_STEPS) == 0:
            self._take_round(rows)
        self._edits.after_step()

    @torch.no_grad()
    def finish_round(self) -> None:
        """End the round now, unless the last step did. All ranks call it, after their last step."""
        if not self.is_between_rounds:
            among_present(self.network, self._finish_round)

    def _finish_round(self) -> None:
        groups = shared_groups(self.param_groups)
        if any_trained(groups):
            rows = self._laid_out()
            self._edits.before_step()
            self._take_round(rows)
            self._edits.after_step()
        average_newly_frozen(groups, self.state, self.network)

    def _take_round(self, rows: Rows) -> None:
        began, counters, mean = time.perf_counter(), self._round, self.scratch
        anchor, is_timed = rows.state("anchor"), not counters["steps"]
        jumped, restarts = self._edits.jumped(), None
        with rows.in_place() as values:
            flat = [value.view(rows.count, -1) for value in values]
            unsent = self._add_progress(rows, flat)
            numbers = self._numbers(rows)
            if is_timed:
                numbers = torch.cat([numbers, numbers.new_tensor([self._seconds] * rows.count)], 1)
            for piece, sent, step in mean.each(unsent, numbers, counters["number"], bool(jumped)):
                restarts = self._to_restart(rows, jumped) if restarts is None else restarts
                if piece.slot in restarts:
                    continue
                self._learn(rows, piece, sent, step)
                if self._compression is not None:
                    piece.of(unsent).sub_(sent)
                if beta := self._rule.momentum:
                    u = piece.of(rows.state("round_momentum"))
                    step = torch.add(step, torch.add(step, u, alpha=beta, out=u), alpha=beta)
                piece.among(flat).copy_(piece.of(anchor).add_(step, alpha=self._rule.lr))
            for piece in (own for own in rows.pieces if restarts and own.slot in restarts):
                piece.among(flat).copy_(piece.of(anchor).copy_(mean.of(piece.among(flat))))
                for name in filter(rows.has, _OF_A_ROUND[1:]):
                    piece.of(rows.state(name)).zero_()
        if is_timed and counters["number"] >= _TRIAL_ROUNDS:
            # The rank that came last has waited for no other, so its time is the messages' own.
            counters["steps"] = steps_for(
                mean.heard[:, -2].min().item(), mean.heard[:, -1].max().item()
            )
        self._seconds = [
            time.perf_counter() - began,
            (began - self._round_ended) / counters["length"],
        ]
        self._round_ended = time.perf_counter()
        counters["length"], counters["number"] = 0, counters["number"] + 1
        counters.pop("has_new_anchors", None)
        self._progress.numbers["steps_in_round"][:] = 0
        self._edits.begin_round()
        for group in shared_groups(self.param_groups):
            group.setdefault("round", {})["lr_sum"] = 0.0

    def _to_restart(self, rows: Rows, jumped: list[int]) -> set[int]:
        """The slots whose distance from the anchor is not progress, alike on all ranks."""
        found = set()
        if self.scratch.is_flagged:
            told = self.network.ranks.values(Summary.SIGNALS, jumped)
            edited = {id(self._shared[number]) for own in told for number in own}
            found |= {slot for slot, p in enumerate(rows.parameters) if id(p) in edited}
        if self._round.get("has_new_anchors"):
            alike = PresentAgents.of(self.network).alike(rows.flat(rows.state("anchor")))
            found |= {slot for slot, is_alike in enumerate(alike) if not is_alike}
        return found

    def _add_progress(self, rows: Rows, flat: list[Tensor]) -> Tensor:
        """Return e. Without compression it is the progress alone, and is not kept."""
        codec, taken = self._compression, self._progress.numbers["steps_in_round"]
        unsent = torch.empty_like(rows.state("anchor")) if codec is None else rows.state("unsent")
        decay, scale = self._rule.decay, None
        if (taken != self._round["length"]).any():
            scale = column_of(self._round["length"] / np.maximum(taken, 1), unsent)
        for piece in rows.passes:
            place = piece.of(unsent) if codec is None else None
            progress = torch.sub(piece.among(flat), piece.of(rows.state("anchor")), out=place)
            progress = progress if scale is None else progress.mul_(scale)
            if codec is not None:
                torch.add(progress, piece.of(unsent), alpha=decay, out=piece.of(unsent))
        return unsent

    def _numbers(self, rows: Rows) -> Tensor:
        """A few float32 numbers of each local agent, which all others get in the round."""
        return torch.zeros(rows.count, 0, device=rows.device)

    def _learn(self, rows: Rows, piece: Piece, sent: Tensor, mean: Tensor) -> None:
        """Use how the local agents' progress on a piece differs from the mean."""
