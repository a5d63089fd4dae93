"""Methods that mix and descend with no correction. They are exact only as the step vanishes."""

from typing import Any, Unpack

import numpy as np
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._checks import number_in
from ...network import Network
from ..base import DecentralizedOptimizer
from ..mixing import MatrixLink, Neighbours, PushSum, RunningSums, StateLink
from ..signatures import Options
from ..state import Rows, Scale
from ..tuning import Analysis, Traits


def cautious_limit(graph: Analysis, kind: str) -> float:
    """A measured limit of `lr · L`, from the least weight that an agent gives to itself."""
    own = graph.weights(kind).diagonal() * (graph.stationary if kind == "column" else 1)
    if graph.symmetric or not graph.balanced:
        return float(own.min())
    # Balancing leaves a hub next to no weight of its own, which says little about the step.
    modal = graph.limit(lambda step, delta: (delta + step + 1, delta + step), start=1e-6)
    return max(float(own.min()), modal / 4)


class _Gossip(DecentralizedOptimizer[PushSum | RunningSums | MatrixLink], abstract=True):
    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float,
        *,
        adapt_first: bool = False,
        **options: Unpack[Options],
    ) -> None:
        self._adapt_first = bool(adapt_first)
        super().__init__(params, network, lr, **options)

    def shared_options(self) -> dict[str, Any]:
        return {"adapt_first": self._adapt_first}

    def make_scratch(self, rows: Rows, wire: Neighbours) -> PushSum | RunningSums | MatrixLink:
        return wire.relay() if wire.compressed else wire.push_sum(ahead=not self._adapt_first)

    def update(self, rows: Rows, gradient: Tensor) -> None:
        if self._adapt_first:
            x = self._descend(rows, gradient)
            pull, scale = self._pull(rows)
        else:
            pull, scale = self._pull(rows)
            x = self._descend(rows, gradient)
        rows.add(x, pull, scale)
        rows.commit(scale)

    def _descend(self, rows: Rows, gradient: Tensor) -> Tensor:
        link = self.scratch
        if isinstance(link, MatrixLink):
            return rows.descend(rows.read(), gradient)
        if (share := link.restraint()) is not None:
            # What is held back is applied later, so that no agent counts less.
            owed = rows.state("owed_gradient").add_(gradient)
            gradient = rows.add(rows.new(), owed, share)
            owed.sub_(gradient)
        return rows.descend(rows.read(), gradient, link.scale)

    def _pull(self, rows: Rows) -> tuple[Tensor, Scale]:
        link = self.scratch
        if isinstance(link, MatrixLink):
            pull = link.pull(rows.state("x") if self._adapt_first else rows.read())
            return pull.mul_(link.gains.mixing), None
        link.receive()
        return link.pull(), link.scale

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        if graph.symmetric:
            return 2.0 if options.get("adapt_first") else 1 + graph.smallest
        return 2 * cautious_limit(graph, "column")


class DGD(_Gossip):
    """Decentralized gradient descent; with a projection as `prox`, projected subgradients.

        x⁺ = prox(x + pull(x) − α g,  α)

    Xi, "Distributed Optimization Algorithms in Large-Scale Directed Networks", section 2.2. With
    `compression`, pull acts on running estimates of x: the CHOCO scheme of Koloskova, Stich and
    Jaggi. Unlike there, 2-bit estimates take up half of each message, and `RandomK` mixes only the
    entries just sent.

    Args:
        adapt_first: Take the local step and then mix, which is gossip SGD.
    """

    traits = Traits(
        weights="doubly_stochastic", changing_graphs=True, compression=True, elastic=True
    )


class SubgradientPush(_Gossip):
    """Subgradient-Push, for directed graphs that may change or lose messages.

        x⁺ = prox(x + (Σ_j A_ij w_j (x_j − x_i) − α g) / w⁺,  α / w⁺)        w⁺ = A w

    As in Zeng and Yin, "ExtraPush for Convex Smooth Decentralized Optimization over Directed
    Networks", equation (3.2).

    Args:
        adapt_first: Take the local step and then mix, which is stochastic gradient push.
    """

    traits = Traits(
        weights="column_stochastic", changing_graphs=True, lost_messages=True, elastic=True
    )


class RowStochasticDGD(DecentralizedOptimizer[StateLink]):
    """`DGD` with row-stochastic weights: a baseline that shows why directed graphs need more.

    It minimizes `Σ π_i f_i`, where π is the weights' left eigenvector, and not `Σ f_i`.
    """

    traits = Traits(weights="any")

    def make_scratch(self, rows: Rows, wire: Neighbours) -> StateLink:
        return wire.link("x", ahead=True)

    def update(self, rows: Rows, gradient: Tensor) -> None:
        self.scratch.receive()
        pull = self.scratch.pull(weights="row")
        rows.descend(rows.read().add_(pull), gradient)
        rows.commit()

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        return 2 * cautious_limit(graph, "row")


class WeightBalancing(DecentralizedOptimizer[tuple[Neighbours, StateLink, np.ndarray]]):
    """Subgradient descent with weights w that learn to balance a directed graph.

        x⁺_i = prox((1 − d_i w_i) x_i + Σ_{j→i} w_j x_j − α g_i,  α)
        w⁺_i = w_i / 2 + Σ_{j→i} w_j / (2 d_i)                      d is the out-degree

    Makhdoumi and Ozdaglar, "Graph Balancing for Distributed Subgradient Methods over Directed
    Graphs". The topology's weights play no part. w starts at the largest common value that is sure
    to keep `d_i w_i ≤ ¾`, in place of the paper's far smaller bound.
    """

    traits = Traits(weights="any")

    def make_scratch(
        self, rows: Rows, wire: Neighbours
    ) -> tuple[Neighbours, StateLink, np.ndarray]:
        senders = wire.graph.senders
        degree = np.bincount(senders, minlength=self.network.size)
        if "weight" not in wire.numbers:
            walk = wire.graph.reweighted(1 / (2 * degree[senders])).stationary
            start = 0.75 / (walk.max() * (np.maximum(degree, 1) / walk).max())
            wire.numbers["weight"] = np.full(rows.count, start)
        return wire, wire.link("x", ahead=True, number="weight"), degree[self.network.local]

    def update(self, rows: Rows, gradient: Tensor) -> None:
        wire, link, degree = self.scratch
        link.receive()
        weight, arriving = wire.numbers["weight"], link.heard()
        surplus = wire.sum_in(arriving) - degree * weight
        move = rows.add(link.pull(weights=wire.weights(arriving)), rows.state("x"), surplus)
        wire.numbers["weight"] = weight + surplus / (2 * np.maximum(degree, 1))
        rows.descend(rows.read().add_(move), gradient)
        rows.commit()

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        return 0.5


class DISTA(DecentralizedOptimizer):
    """Distributed iterative soft thresholding, with two rounds of messages a step.

        x⁺ = prox((1 − q) W W x + q (x − α g),  q α)

    Ravazzi, Fosson and Magli, "Distributed Iterative Thresholding for ℓ0/ℓ1-Regularized Linear
    Inverse Problems"; α is their τ. Its limit approaches the solution as q goes to 0.

    Args:
        q: The temperature, in (0, 1).
    """

    traits = Traits(weights="doubly_stochastic")

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float,
        *,
        q: float = 0.1,
        **options: Unpack[Options],
    ) -> None:
        self._q = number_in("q", q, 0, 1, "()")
        super().__init__(params, network, lr, **options)

    def shared_options(self) -> dict[str, Any]:
        return {"q": self._q}

    def update(self, rows: Rows, gradient: Tensor) -> None:
        x, scale = rows.read(), np.full(rows.count, self._q)
        first = self.pull(x)
        x.add_(first + self.pull(x + first), alpha=1 - self._q)
        rows.descend(x, gradient, scale)
        rows.commit(scale)

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        return 2.0
