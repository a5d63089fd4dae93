"""The checks and the steps of a personal group."""

from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from ...network import Network
from ...network.exchange import column_of
from ..clipping import clip_
from ..direction import DirectStep, MomentumDirection, OptimizerDirection
from ..local_optimizers import LocalOptimizer, is_elementwise
from ..state import Group, Rows, follow_momentum, is_trained
from ..tuning import Traits


def check_personal(name: str, traits: Traits, group: Group) -> None:
    if not isinstance(group.get("personal", False), bool):
        raise InputError(f'"personal" is {group["personal"]!r}. Give True or False.')
    if group.get("personal") and traits.adaptive and group["prox"] is not None:
        raise InputError(
            f"Under {name} a personal group takes AdamW's steps, which have no prox. Give that "
            'group "prox": None.'
        )
    if group.get("personal") and not traits.uses_gradient:
        raise InputError(f"{name} ignores gradients, so it cannot train a personal group.")


class PersonalSteps:
    """Steps the groups that are never sent: by proximal SGD, the local optimizer, or AdamW."""

    def __init__(self, network: Network, traits: Traits, build: LocalOptimizer | None) -> None:
        self._network, self._build = network, torch.optim.AdamW if traits.adaptive else build
        self._rows: Rows | None = None

    @torch.no_grad()
    def take(self, optimizer: Any) -> None:
        groups = [group for group in optimizer.param_groups if group.get("personal")]
        if not any(is_trained(parameter) for group in groups for parameter in group["params"]):
            return
        if getattr(optimizer, "found_inf", False):
            return
        rows = self._laid_out(groups, optimizer.state)
        follow_momentum(rows)
        rows.resting = getattr(optimizer, "resting", None)

        def clip(gradient: Tensor) -> bool:
            clip_(rows, gradient, optimizer.max_grad_norm)
            return False

        adjust = clip if optimizer.max_grad_norm else None
        direction = self._direction(getattr(optimizer, "grad_scale", None), adjust)
        if direction is None:
            return
        if membership := self._network.membership:  # an absent agent's shared layers are stale
            direction = direction * column_of(membership.alive[self._network.local], direction)
        rows.descend(rows.read(), direction, None if rows.resting is None else 1.0 * ~rows.resting)
        rows.commit()

    def _laid_out(self, groups: list[Group], state: dict[Tensor, Any]) -> Rows:
        if not (self._rows and self._rows.is_current(groups, state)):
            self._rows = rows = Rows(groups, state, len(self._network.local))
            rows.place_the_rest()
            self._direction: MomentumDirection = MomentumDirection(rows)
            if self._build and not (rows.has_prox or is_elementwise(self._build)):
                self._direction = DirectStep(rows, state, self._build, are_alike=False)
            elif self._build:
                self._direction = OptimizerDirection(rows, state, self._build)
        return self._rows
