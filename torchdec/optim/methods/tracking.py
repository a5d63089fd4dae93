"""Gradient tracking: each agent descends along a running estimate s of the mean gradient."""

import functools
from typing import Any

import scipy.sparse as sp
from torch import Tensor

from ...topology.varying import rounds_of
from ..base import DecentralizedOptimizer
from ..mixing import Neighbours, PushSum, RunningSums, StateLink
from ..state import PresentAgents, Rows
from ..tuning import Analysis, Loop, Traits
from ..tuning.suitability import least_own_weight


def _track(rows: Rows, mixed: Tensor, gradient: Tensor) -> Tensor:
    """`s = mixed + g − g_old`. The difference comes first, so that rounding does not pile up."""
    old = rows.follow_momentum(rows.state("last_gradient"))
    tracker = rows.follow_momentum(rows.state("tracker").copy_(mixed)).sub_(old.sub_(gradient))
    old.copy_(gradient)
    return tracker


def _restart(rows: Rows) -> None:
    """The next step then starts the tracker from the current gradient."""
    rows.state("tracker").zero_()
    rows.state("last_gradient").zero_()


def tracking_modes(gain: float, delta: Any) -> tuple[Any, Any]:
    """Those of a gradient tracker with the step `gain`, and of surplus consensus with that ε."""
    return 2 * delta + gain, delta * delta


class ADDOPT(DecentralizedOptimizer[PushSum | RunningSums]):
    """ADD-OPT, for directed graphs that may change or lose messages.

        s = A s_old + g − g_old        w⁺ = A w
        x⁺ = prox(x + (Σ_j A_ij w_j (x_j − x_i) − α s) / w⁺,  α)

    Xi, "Distributed Optimization Algorithms in Large-Scale Directed Networks", equation (6.2).
    The prox is an addition, and is exact only if all agents have the same one.
    """

    traits = Traits(
        weights="column_stochastic",
        changing_graphs=True,
        lost_messages=True,
        prox="common",
        elastic=True,
    )

    def make_scratch(self, rows: Rows, wire: Neighbours) -> PushSum | RunningSums:
        return wire.push_sum("tracker", ahead=True)

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        _restart(rows)

    def cancelled_gradient(self, rows: Rows) -> Tensor:
        """s is not mixed yet. Counting more of it than every agent keeps would be unstable."""
        return rows.state("last_gradient") - self._least_kept * rows.state("tracker")

    @functools.cached_property
    def _least_kept(self) -> float:
        return min(map(least_own_weight, rounds_of(self.network.topology).samples))

    def update(self, rows: Rows, gradient: Tensor) -> None:
        link = self.scratch
        link.receive()
        pull = link.pull()
        tracker = _track(rows, link.mix("tracker"), gradient)
        if isinstance(link, RunningSums):  # what is still on its way counts towards s too
            for name in ("tracker_sum", "tracker_heard"):
                rows.follow_momentum(rows.state(name))
        share = link.restraint()  # any share keeps the fixed point, as the tracker carries the rest
        x = rows.read_plus(pull, link.scale)
        rows.descend(x, tracker, link.scale if share is None else share * link.scale)
        rows.commit(share)

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        if graph.balanced:
            return graph.limit(tracking_modes)
        column, weight = graph.weights("column"), graph.stationary
        if weight.min() < 1e-100:
            return 0.0
        reach = sp.diags_array(1 / weight)
        return _tracking_limit(graph, reach @ (column * weight), reach)

    @classmethod
    def mode_polynomials(cls, graph: Analysis, **options: Any) -> Loop:
        return lambda delta: ((1, 2 * delta, delta * delta), (1, 0))


class DIGing(ADDOPT):
    """Gradient tracking: `ADDOPT` with doubly stochastic weights, under which w stays 1.

    Nedić, Olshevsky and Shi, "Achieving Geometric Convergence for Distributed Optimization over
    Time-Varying Graphs". On a changing graph, s is mixed one round later than the x that it goes
    with, so that both travel in one message.
    """

    traits = Traits(weights="doubly_stochastic", changing_graphs=True, prox="common", elastic=True)


class PushPull(DecentralizedOptimizer[StateLink]):
    """Push-Pull, with row-stochastic weights R for x and column-stochastic ones C for s.

        s = C s_old + g − g_old        x⁺ = R (x − α s)

    Pu, Shi, Xu and Nedić, "Push-Pull Gradient Methods for Distributed Optimization in Networks".
    """

    traits = Traits(weights="any", changing_graphs=True, prox="none", elastic=True)

    def make_scratch(self, rows: Rows, wire: Neighbours) -> StateLink:
        return wire.link("x", "tracker")

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        _restart(rows)

    def cancelled_gradient(self, rows: Rows) -> Tensor:
        return rows.state("last_gradient") - rows.state("tracker")

    def update(self, rows: Rows, gradient: Tensor) -> None:
        link, tracker = self.scratch, _track(rows, rows.state("tracker"), gradient)
        x = rows.descend(rows.read(), tracker)
        link.receive()
        x.add_(link.pull(weights="row"))
        tracker.copy_(link.mix("tracker"))
        rows.commit()

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        row = graph.weights("row")
        return _tracking_limit(graph, row, row)


def _tracking_limit(graph: Analysis, mixing: Any, reach: Any) -> float:
    """Where `x⁺ = mixing x − α reach s`, `s⁺ = A s + x⁺ − x` turns unstable."""
    eye, column = sp.eye_array(graph.size), graph.weights("column")
    return graph.recursion_limit(
        lambda step: [[mixing, -step * reach], [mixing - eye, column - step * reach]],
        1e-6 * min(1.0, 1e3 * graph.stationary.min()),
    )
