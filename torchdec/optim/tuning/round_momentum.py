"""Momentum on the rounds of the EXTRA family, which makes up for those that local steps save."""

import itertools
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..._checks import number_in
from ...errors import InputError
from ..state import Rows, Scale
from .analysis import Analysis

# How much more the pull counts than an agent's own progress. The agent then starts each round
# somewhat against its drift. Measured on unlike shards: 1.3 gains a point over 1, and 1.5 less.
_PULL_WEIGHT = 1.3


@dataclass(frozen=True)
class RoundMomentum:
    """After a round, `u⁺ = β u + η (d + κ pull)` is added to x. d is the local steps' progress.

    Without a given η, η = β and κ = 1, which is `x = z + β (z − z_old)` on the rounds' results z.
    """

    beta: float
    given_eta: float | None

    def __post_init__(self) -> None:
        number_in("round_momentum", self.beta, 0, 1)
        if self.given_eta is not None:
            number_in("round_lr", self.given_eta, 0, 1, "(]")
            if not self.beta:
                raise InputError(
                    f"round_lr={self.given_eta:g} needs a round_momentum above 0, such as 0.9."
                )

    @property
    def eta(self) -> float:
        return self.beta if self.given_eta is None else self.given_eta

    @property
    def kappa(self) -> float:
        return 1.0 if self.given_eta is None else _PULL_WEIGHT

    @property
    def gain(self) -> float:
        """By which steady progress is magnified."""
        return 1 + self.eta / (1 - self.beta)

    def theta_limit(self, graph: Analysis) -> float:
        """The largest θ at which the rounds are stable where the loss is flat."""
        thetas = np.geomspace(1e-4, 1, 60)
        if stable := list(itertools.takewhile(lambda theta: self.settles(graph, theta), thetas)):
            return float(stable[-1])
        etas = np.arange(1, 21) / 20
        fits = [eta for eta in etas if RoundMomentum(self.beta, eta).settles(graph, thetas[0])]
        given = "" if self.given_eta is None else f" with round_lr={self.given_eta:g}"
        lower = f"a round_lr of at most {fits[-1]:g}, " if fits else ""
        raise InputError(
            f"round_momentum={self.beta:g}{given} is unstable on this graph. Use {lower}less "
            "momentum, or a graph that mixes faster."
        )

    def stable_step(self, graph: Analysis, theta: float, step: float, local_steps: int) -> float:
        """`step`, as lr · L, if no curvature up to L is unstable with it; else half the limit."""
        steps = step * np.geomspace(1e-3, 1, 60)
        unstable = (s for s in steps if not self.settles(graph, theta, s, local_steps))
        return float(next(unstable, 2 * step) / 2)

    def settles(self, graph: Analysis, theta: float, step: float = 0, local_steps: int = 1) -> bool:
        """Whether each mode of x, y and u decays from round to round. Its pull is −δ x."""
        x, y, u = np.eye(3)
        fading = (1 - step) ** np.arange(local_steps - 1)
        last = (1 - step) ** (local_steps - 1) * x + fading.sum() * y  # before the round's step
        progress, pull = (1 - step) * last + y - x, -graph.decays[:, None] * last
        u = self.beta * u + self.eta * (progress + self.kappa * pull)
        rounds = np.stack([x + progress + pull + u, y + theta / local_steps * pull, u], axis=1)
        return bool(np.abs(np.linalg.eigvals(rounds)).max(initial=0) < 1)

    def apply(self, rows: Rows, z: Tensor, pull: Tensor, scale: Scale, first: bool) -> None:
        """One matrix stands for both u and the round's start: u⁺ is η times z's lead on it."""
        behind = rows.state("last_round")
        lead = rows.add(z - behind, pull, scale, self.kappa - 1)
        behind.copy_(z)
        if not first:
            behind.add_(lead, alpha=self.eta - self.beta)
            z.add_(lead, alpha=self.eta)
            rows.commit(np.zeros(rows.count))  # a prox of step 0 keeps only the constraints
