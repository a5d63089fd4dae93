"""ExtraPush, PG-ExtraPush and their relatives, for directed graphs."""

from ..mixing import Neighbours
from ..state import Rows
from ..tuning import Traits
from .extra_rule import ExtraRule, ExtraScratch


class PGExtraPush(ExtraRule):
    """PG-ExtraPush, for a smooth loss plus a prox on any strongly connected graph.

    With `pull_i = Σ_j A_ij w_j (x_j − x_i)` and the push-sum weights `w⁺ = A w`:

        x⁺ = prox(x + (pull + y − α g) / w⁺,  α / w⁺)
        y⁺ = y + θ (pull + (w⁺ − w) x)

    Zeng, He and Wang, "A Fast Proximal Gradient Algorithm for Decentralized Composite Optimization
    over Directed Networks", equation (3.2), in one-step form and with a free θ.

    Args:
        theta: The paper's second matrix is `θI + (1 − θ)A`. Its θ = ½ diverges on many directed
            graphs, so "auto" takes half the largest stable value.
        round_momentum: β of `x = z + β (z − z_old)` on the iterates z that the rounds leave. It
            makes up for the rounds that `local_steps` saves.
        round_lr: η of `u⁺ = β u + η (d + 1.3 pull)` and `x = z + u⁺` in place of that, where d is
            the progress of a round's local steps. An η below β allows a larger β.

    >>> import torch, torchdec as td
    >>> network = td.Network(td.topology.ring(3, directed=True))
    >>> x, targets = network.parameter(torch.zeros(3)), torch.tensor([1.0, 2.0, 6.0])
    >>> optimizer = PGExtraPush([x], network, lr=0.3, prox=td.prox.L1(1.0))
    >>> for _ in range(200):
    ...     x.grad = x.detach() - targets
    ...     optimizer.step()
    >>> x.detach().round(decimals=4)
    tensor([2., 2., 2.])
    """

    traits = Traits(weights="column_stochastic", compression=True, local_steps=True, elastic=True)


class ExtraPush(PGExtraPush):
    """ExtraPush: `PGExtraPush` without a prox.

    Zeng and Yin, "ExtraPush for Convex Smooth Decentralized Optimization over Directed Networks",
    equation (3.3).
    """


class DEXTRA(PGExtraPush):
    """DEXTRA, whose iterates are those of `ExtraPush`.

    Xi, "Distributed Optimization Algorithms in Large-Scale Directed Networks", (5.3) and (5.4).
    """


class PExtraPush(PGExtraPush):
    """P-ExtraPush: `PGExtraPush` with g = 0, whatever `.grad` holds.

    Zeng, He and Wang, "A Fast Proximal Gradient Algorithm for Decentralized Composite Optimization
    over Directed Networks".
    """

    traits = Traits(
        weights="column_stochastic",
        compression=True,
        local_steps=True,
        elastic=True,
        uses_gradient=False,
    )


class NormalizedExtraPush(PGExtraPush):
    """`ExtraPush` with w fixed at its limit, n times the stationary distribution of A.

    Zeng and Yin, "ExtraPush for Convex Smooth Decentralized Optimization over Directed Networks",
    equation (3.4). The given parameters are the paper's x⁰, not its z⁰.
    """

    def make_scratch(self, rows: Rows, wire: Neighbours) -> ExtraScratch:
        if wire.compressed:
            return super().make_scratch(rows, wire)
        return ExtraScratch(wire, wire.push_sum(ahead=True, weights=wire.graph.stationary))
