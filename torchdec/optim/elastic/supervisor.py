"""Takes a failed step again, and repairs the state once the agents have changed."""

import copy
from typing import Any

import torch

from ...errors import CommunicationError, InputError
from ...network import Network, Summary
from ...network.elastic.membership import Membership
from ..state import RUNNING, PresentAgents, Progress, Rows, is_trained, shared_groups
from ..supervisor import Advance, Supervisor
from ..tuning import Analysis, Traits, refuse


class ElasticSupervisor(Supervisor):
    """A step that fails is taken again, once the ranks have agreed on who is left."""

    def __init__(self, network: Network, membership: Membership) -> None:
        self._network, self._membership, self._repairs = network, membership, False

    def admit(self, method: str, traits: Traits) -> None:
        if not traits.elastic:
            raise refuse(method, "agents that leave", lambda traits: traits.elastic)
        if self._membership.has_optimizer:
            raise InputError("An elastic network takes one optimizer. Use parameter groups.")
        self._membership.has_optimizer = True

    def resumed(self, steps: int) -> None:
        if not (self._membership.elastic and self._membership.elastic.view):
            self._membership.step = steps

    def run(self, optimizer: Any, progress: Progress, advance: Advance) -> None:
        membership = self._membership
        membership.enter()
        while not membership.idle:
            try:
                if membership.elastic:
                    membership.elastic.admit_newcomers()
                self._repairs = membership.repaired != membership.epoch
                is_new = self._repairs or membership.adapted != membership.epoch
                if is_new:
                    self._adapt(optimizer, progress)
                advance(self, is_new)
                break
            except CommunicationError:
                if not (membership.elastic and membership.elastic.recovers):
                    raise
                membership.regroup()
        membership.step, membership.idle = membership.step + 1, max(membership.idle - 1, 0)

    def before_gradient(self, optimizer: Any, rows: Rows) -> None:
        if self._repairs:
            _share_model(
                rows, shared_groups(optimizer.param_groups), self._network, self._membership
            )

    def before_direction(self, optimizer: Any, rows: Rows) -> None:
        membership = self._membership
        if not membership.current.all():  # the others' gradients are of no use
            stale = ~membership.current[self._network.local]
            rows.resting = stale if rows.resting is None else rows.resting | stale
        if self._repairs:
            optimizer.repair(rows, PresentAgents(self._network, membership.alive))
            if all(span.group["lr"] for span in rows.spans):  # else some state is set aside
                membership.mark_repaired()

    def _adapt(self, optimizer: Any, progress: Progress) -> None:
        """Take the settings of the new graph, and the job's counters."""
        self._network.router.settle()
        own = [optimizer.settings_for(Analysis.of(self._membership.graph)), progress.traffic.total]
        reports = self._network.ranks.values(Summary.SETTINGS, own)
        vars(optimizer).update(reports[0][0])
        progress.steps = self._membership.step
        progress.traffic.total = max(sent for _, sent in reports)
        self._membership.adapted = self._membership.epoch
        if self._repairs:
            progress.numbers.pop("weight", None)


def _share_model(
    rows: Rows, groups: list[dict[str, Any]], network: Network, membership: Membership
) -> None:
    """Give the agents that lack the job's model the mean of the others' parameters and state."""
    current = membership.current
    holds = bool(current[network.local].any())
    counters = [{key: group[key] for key in RUNNING if key in group} for group in groups]
    reports = network.ranks.values(
        Summary.SETTINGS, [network.rank, rows.names(), counters] if holds else None
    )
    source, _, counters = next(report for report in reports if report)
    for group, own in zip(groups, counters, strict=True):
        for key in RUNNING if holds else ("state_lr", *RUNNING):
            group.pop(key, None)
        group.update(copy.deepcopy(own))
    if (current == membership.alive).all():
        return
    holders, new = PresentAgents(network, current), torch.from_numpy(~current[network.local])
    names = sorted({name for report in reports if report for name in report[1]} - {"x"})
    for matrix in [rows.read(), *map(rows.state, names)]:
        matrix[new] = holders.mean(matrix)
    rows.write()
    if membership.elastic:
        frozen = [p for group in groups for p in group["params"] if not is_trained(p)]
        network.ranks.broadcast_(
            Summary.MODELS, [p if p.stride(0) else p[0] for p in frozen if p.ndim], source
        )
