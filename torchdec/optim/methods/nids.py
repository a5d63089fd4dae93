"""NIDS, with compression and local steps."""

from typing import Any

import torch
from torch import Tensor

from ..base import DecentralizedOptimizer
from ..mixing import MatrixLink, Neighbours
from ..state import PresentAgents, Rows
from ..tuning import Analysis, Loop, Traits


class NIDS(DecentralizedOptimizer[tuple[Neighbours, MatrixLink]]):
    """NIDS, for undirected graphs. It is stable for `lr < 2 / L`, whatever the graph.

        m = x − α g + y + e         y⁺ = y + ½ pull(m)
        z = x − α g + y⁺            x⁺ = prox(z, α)         e⁺ = x⁺ − z

    Li and Yan, "On the Linear Convergence of Two Decentralized Algorithms", equation (3), in
    one-step form. e lets the agents' prox terms differ, and is not kept without a prox.

    `lr` may be a tensor with a step per local agent, each below `2 / L_i`. Agent i then takes
    `α_i / max α` of the pull, as in Li, Shi and Yan, "A Decentralized Proximal-Gradient Method with
    Network Independent Step-sizes and Separated Convergence Rates". The groups' `lr` is `max α`.

    With `compression`, pull acts on estimates of m, after the LEAD scheme of Liu, Li, Wang, Tang
    and Yan. With `local_steps`, pull is 0 between rounds. With those, or with coarse compression,
    z takes more of the pull than y does, which damps the delay.
    """

    traits = Traits(
        weights="relaxed", compression=True, local_steps=True, own_steps=True, elastic=True
    )
    scaled_with_lr = ("correction", "prox_shift")

    def make_scratch(self, rows: Rows, wire: Neighbours) -> tuple[Neighbours, MatrixLink]:
        return wire, wire.relay()

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        survivors.centre(rows.state("correction"), self.scratch[0].numbers.get("step_share"))

    def update(self, rows: Rows, gradient: Tensor) -> None:
        wire, relay = self.scratch
        y, share = rows.state("correction"), wire.numbers.get("step_share")
        e = rows.state("prox_shift") if rows.has_prox else None
        z = rows.descend(rows.read_plus(y), gradient, share)
        if wire.due:
            pull = relay.pull(z, plus=e)
            rows.add(z, pull, share, relay.gains.mixing / 2)
            rows.add(y, pull, share, relay.gains.correction / 2 / wire.local_steps)
        if e is not None:
            e.copy_(z)
        rows.commit(share)
        if e is not None:
            torch.sub(z, e, out=e)

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        return 2.0

    @classmethod
    def mode_polynomials(cls, graph: Analysis, **options: Any) -> Loop:
        return lambda delta: ((1, delta, delta / 2), (1 - delta / 2, 0))
