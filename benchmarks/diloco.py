"""DiLoCo as a method of one's own, to compare local steps with. It is an all-reduce."""

from typing import Any

import torchdec as td


class DiLoCo(td.optim.DecentralizedOptimizer):
    """Nesterov's momentum on the agents' mean progress in a round.

    Douillard et al., "DiLoCo: Distributed Low-Communication Training of Language Models", with its
    outer settings. The local steps are SGD's. With `outer_lr=1, outer_momentum=0` it is FedAvg.
    """

    traits = td.optim.Traits(weights="column_stochastic", prox="none", local_steps=True)

    def __init__(
        self,
        params: Any,
        network: td.Network,
        lr: float,
        *,
        outer_lr: float = 0.7,
        outer_momentum: float = 0.9,
        rounds: int = 2,
        **options: Any,
    ) -> None:
        self.outer_lr, self.outer_momentum, self.rounds = outer_lr, outer_momentum, rounds
        super().__init__(params, network, lr, **options)

    def make_scratch(self, rows: Any, wire: Any) -> Any:
        return wire

    def update(self, rows: Any, gradient: Any) -> None:
        progress, velocity = rows.state("progress"), rows.state("velocity")
        rows.descend(progress, gradient)
        x = rows.descend(rows.read(), gradient)
        if self.scratch.due:
            mean = self.scratch.mean(progress, self.rounds)
            velocity.mul_(self.outer_momentum).add_(mean)
            x.sub_(progress).add_(mean + self.outer_momentum * velocity, alpha=self.outer_lr)
            progress.zero_()
        rows.commit()
