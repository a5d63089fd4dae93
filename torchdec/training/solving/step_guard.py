"""Lowers an automatic step when the user's objective bends more sharply than at the start."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...network import Summary
from ...solving.curvature import has_jump
from ...solving.variables import change_ratio, lengths, per_agent
from ...solving.verdict import NOT_SMOOTH
from ..feature import Event, Feature
from ..tasks import ObjectiveTask

_EVERY = 10  # steps, at which the ranks agree on the step
_ALLOWED = 1.2  # times the curvature that the step was chosen for
_SUSPECT = 4  # cuts of the step, after which a kink is sought


class StepGuard(Feature):
    """Until the ranks next agree, an agent whose gradient changes too much steps part way back."""

    def __init__(self, task: ObjectiveTask) -> None:
        self._task, self._steps, self._cuts = task, 0, 0
        self._has_kink = self._is_news = False
        x = task.x.detach()
        self._x, self._gradient = x.clone(), torch.zeros_like(x)
        self._met = x.new_zeros(len(x), 2)  # each agent's largest curvature, and whether a kink

    @property
    def _curvature(self) -> float:
        return self._task.first_curvature / self.lr_factor

    def before_step(self) -> None:
        if not self._steps or self._steps % _EVERY or self._has_kink:
            return
        own = self._met.nan_to_num(1e30, 1e30).amax(0).tolist()
        met, kink = map(
            max, zip(*self._task.network.ranks.values(Summary.CURVATURE, own), strict=True)
        )
        self._met.zero_()
        self._has_kink = self._is_news = bool(kink)
        if met > _ALLOWED * self._curvature:
            self.lr_factor /= min(max(met / self._curvature, 1.5), 4)
            self._cuts += 1

    def gradients(self, compute: Callable[[], Tensor]) -> Tensor:
        sizes, x = compute(), self._task.x
        if self._steps and not self._has_kink:
            self._look(x.detach(), compute)
        assert x.grad is not None
        self._x.copy_(x.detach())
        self._gradient.copy_(x.grad)
        self._steps += 1
        return sizes

    def _look(self, x: Tensor, compute: Callable[[], Tensor]) -> None:
        task, move, eps = self._task, x - self._x, torch.finfo(x.dtype).eps
        gradient: Any = task.x.grad
        rounding = 1e3 * eps * (lengths(self._gradient) + self._curvature * lengths(x))
        ratio = change_ratio(gradient - self._gradient, move, rounding)
        self._met[:, 0] = self._met[:, 0].maximum(ratio)
        if not (is_steep := ~(ratio <= _ALLOWED * self._curvature)).any():
            return
        if self._cuts >= _SUSPECT:
            jumps = has_jump(task.gradient, [self._x, self._gradient, x, gradient], rounding)
            self._met[:, 1] += is_steep & jumps
        most = 2 * _ALLOWED * self._curvature * lengths(move) + rounding
        for _ in range(40):
            if (is_near := lengths(gradient - self._gradient) <= most).all():
                break
            x.copy_(x.where(per_agent(is_near, x), (x + self._x) / 2))
            compute()
            gradient = task.x.grad

    def event(self) -> Event | None:
        is_news, self._is_news = self._is_news, False
        return Event("step", _KINK) if is_news else None

    def summary(self) -> dict[str, Any]:
        return {"not_converged": _KINK} if self._has_kink else {}

    def saved(self) -> Any:
        return [self._steps, self._cuts, self._has_kink, self.lr_factor]

    def restore(self, saved: Any) -> None:
        self._steps, self._cuts, self._has_kink, self.lr_factor = saved

    def saved_rows(self) -> dict[str, Any]:
        return {"x": self._x, "gradient": self._gradient, "met": self._met}


_KINK = f"{NOT_SMOOTH} In a config, that is problem.terms with train.solve: true."
