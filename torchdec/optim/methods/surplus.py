"""Subgradient methods built on surplus consensus."""

from typing import Any, Literal, Unpack

import scipy.sparse as sp
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ...network import Network
from ..base import DecentralizedOptimizer
from ..mixing import Neighbours, StateLink
from ..signatures import Options
from ..state import Rows
from ..tuning import Analysis, Traits
from .gossip import cautious_limit
from .tracking import tracking_modes


def epsilon_limit(graph: Analysis) -> float:
    """The largest ε at which surplus consensus converges."""
    if graph.balanced:
        return graph.limit(tracking_modes)
    row, column, eye = graph.weights("row"), graph.weights("column"), sp.eye_array(graph.size)
    return graph.recursion_limit(lambda e: [[row, e * eye], [eye - row, column - e * eye]])


class DDSD(DecentralizedOptimizer[StateLink]):
    """D-DSD, with row-stochastic weights A and column-stochastic ones B. Let the step diminish.

        x⁺ = prox(A x + ε y − α g,  α)        y⁺ = x − A x + B y − ε y

    Xi, "Distributed Optimization Algorithms in Large-Scale Directed Networks", equation (3.8).

    Args:
        epsilon: The thesis's 0.7 diverges on many graphs, so "auto" takes half the largest value
            at which its matrix (3.9) is stable.
    """

    traits = Traits(weights="any")
    epsilon: float

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float,
        *,
        epsilon: float | Literal["auto"] = "auto",
        **options: Unpack[Options],
    ) -> None:
        self._given_epsilon = epsilon
        super().__init__(params, network, lr, **options)

    def settings_for(self, graph: Analysis) -> dict[str, Any]:
        return {"epsilon": graph.setting("epsilon", self._given_epsilon, epsilon_limit(graph), 2)}

    def make_scratch(self, rows: Rows, wire: Neighbours) -> StateLink:
        return wire.link("x", "surplus", ahead=True)

    def shared_options(self) -> dict[str, Any]:
        return {"epsilon": str(self._given_epsilon)}

    def update(self, rows: Rows, gradient: Tensor) -> None:
        link, y = self.scratch, rows.state("surplus")
        link.receive()
        move = link.pull(weights="row").add_(y, alpha=self.epsilon)
        y.copy_(link.mix("surplus").sub_(move))
        rows.descend(rows.read().add_(move), gradient)
        rows.commit()

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        return cautious_limit(graph, "row")


class DDPS(DDSD):
    """D-DPS: `DDSD` with the projection on a common set as its `prox`.

    Xi, "Distributed Optimization Algorithms in Large-Scale Directed Networks", equation (4.2).
    """
