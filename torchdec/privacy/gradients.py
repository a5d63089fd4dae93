"""Private gradients for a script."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from torch import Tensor, nn

from ..errors import InputError
from ..network import Network
from .budget import Budget
from .mechanism import Mechanism


class PrivateGradients:
    """Gradients that keep each row (ε, δ)-differentially private, whatever optimizer takes them.

    In each step, agent i takes each of its n_i rows with the chance `q_i = batch_size / n_i`, cuts
    each row's gradient to the length `clip`, and sets

        grad_i = (Σ clipped + noise) / (q_i · mean of all n_j)

    which weighs the agents by their rows. This is Abadi and others, "Deep Learning with
    Differential Privacy", at every agent. The numbers of rows are public. Nothing else that your
    script sends, such as a loss or a mean for scaling, is covered. All ranks build it and call
    `backward` together.

    Args:
        model: `Agents`, or the plain module of a process that hosts one agent.
        network: The agents and their links. It cannot be an elastic one.
        shards: The row numbers of each of this process's own agents.
        batch_size: The expected rows of an agent in a step.
        steps: How many steps the budget is shared out over.
        epsilon: The bound on what the whole run tells of any one row. Smaller is more private.
        delta: The chance that the bound fails. Keep it well below one over the number of rows.
        ledger: A folder that records what is spent, so that a restarted script cannot spend it
            again. With None, each start of the script has a whole new budget.
        clip: The greatest length of a row's gradient.
        noise: With "pairwise", most of the noise cancels between neighbours, after Allouah and
            others, "The Privacy Power of Correlated Noise in Decentralized Learning". That needs
            an optimizer which is linear in the gradient, such as `NIDS` with `rounds="auto"`.
        colluders: How many other processes may pool their secrets, with pairwise noise. A
            simulation in one process counts agents instead.
        simulation_key: Makes batches and noise repeatable, so that they protect nothing.

    >>> import torch, torchdec as td
    >>> network, x = td.Network(td.topology.ring(4)), torch.randn(400, 3)
    >>> agents = td.Agents(nn.Linear(3, 1), network)
    >>> optimizer = td.optim.NIDS(agents.parameters(), network, lr=0.1)
    >>> private = PrivateGradients(
    ...     agents, network, torch.arange(400).chunk(4), batch_size=20, steps=10,
    ...     epsilon=2, delta=1e-5, ledger=None,
    ... )
    >>> while private.steps_left:
    ...     private.backward(lambda model, rows: (model(x[rows])[:, 0] - x[rows, 0]).square())
    ...     optimizer.step()
    >>> round(private.epsilon_spent, 1)
    2.0
    """

    def __init__(
        self,
        model: nn.Module,
        network: Network,
        shards: Sequence[Any],
        *,
        batch_size: int,
        steps: int,
        epsilon: float,
        delta: float,
        ledger: str | PathLike[str] | None,
        clip: float = 1.0,
        noise: Literal["own", "pairwise"] = "own",
        colluders: int = 1,
        simulation_key: int | str | None = None,
    ) -> None:
        if network.ranks.can_lose_ranks:
            raise InputError(
                "A script's ranks cannot agree on what is spent while they come and go. Use a "
                "network that is not elastic, or torchdec train with privacy."
            )
        folder = None if ledger is None else Path(ledger)
        self._budget = Budget(network, epsilon, delta, folder, simulation_key)
        self._mechanism = Mechanism(
            model, self._budget, shards, batch_size, steps, clip, noise, colluders
        )
        self._budget.agree_on_steps_left()

    def backward(self, losses: Callable[[nn.Module, Tensor], Tensor]) -> None:
        """Spend a step of the budget, and set every `.grad`.

        Args:
            losses: Given one agent's plain model and some row numbers, it returns a loss for each
                of those rows. It gets one row at a time, under `torch.vmap` if it can run there,
                and must keep nothing of that row.
        """
        self._mechanism.set_gradients(losses, lambda rows: (rows,))

    @property
    def steps_left(self) -> int:
        """How many more times `backward` may be called. It is the same on all ranks."""
        return self._budget.steps_left

    @property
    def epsilon_spent(self) -> float:
        """The most that any of this process's agents has spent, by Opacus's PRV accountant."""
        return self._budget.epsilon_spent()
