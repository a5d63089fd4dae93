"""RelaySGD."""

from torch import Tensor

from ..base import DecentralizedOptimizer
from ..mixing import Neighbours, RelaySum
from ..state import Rows
from ..tuning import Traits


class RelaySGD(DecentralizedOptimizer[RelaySum]):
    """RelaySGD, on a spanning tree of an undirected graph. No rule gives its step.

        h_i = x_i − α g_i      m⁺_ij = h_i + Σ_{k ≠ j} m_ki      x⁺_i = (h_i + Σ_j m⁺_ji) / c_i

    m_ij goes from i to its neighbour j, and c_i counts the agents that have reached i so far. So
    each agent takes the plain mean of all agents' h, each as many steps old as it is hops away,
    less one. Vogels, He, Koloskova, Lin, Karimireddy, Stich and Jaggi, "RelaySum for Decentralized
    Deep Learning on Heterogeneous Data", Algorithm 1.
    """

    traits = Traits(weights="symmetric", prox="none")

    def make_scratch(self, rows: Rows, wire: Neighbours) -> RelaySum:
        return wire.relay_sum()

    def update(self, rows: Rows, gradient: Tensor) -> None:
        x = rows.descend(rows.read(), gradient)
        x.copy_(self.scratch.mean(x))
        rows.commit()
