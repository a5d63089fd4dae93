"""The budget of each local agent's rows, which pays for statistics and then for steps."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import number_in
from ..errors import InputError
from ..network import Cause, Network, Summary
from .accounting import Use, epsilon_of, multiplier_for, quick_epsilon_of
from .ledger import Account, Ledger
from .randomness import Secret

MOST_EPSILON = 100
_BOOKINGS = 100  # writes of the ledger in a run; a crash wastes at most one


class Budget:
    """Methods that say "all ranks" communicate.

    Attributes:
        secret: Where this process's noise comes from.
        is_simulated: Whether anyone who knows the settings can repeat that noise.
    """

    def __init__(
        self,
        network: Network,
        epsilon: float,
        delta: float,
        folder: Path | None,
        simulation_key: Any = None,
        site: str | None = None,
    ) -> None:
        """All ranks. `site` names this rank's one agent, if its number may change."""
        self.network, self.is_simulated = network, simulation_key is not None
        with network.ranks.together(Cause.SETTINGS):
            self.epsilon = number_in("epsilon", epsilon, 0, MOST_EPSILON, "(]")
            self.delta = number_in("delta", delta, 0, 1, "()")
        terms = {"epsilon": self.epsilon, "delta": self.delta, "simulation_key": simulation_key}
        network.ranks.require_same(terms)
        self.secret = Secret.new(simulation_key)
        with network.ranks.together(Cause.FOLDER):
            names = [site] if site else list(map(str, network.local))
            self.ledger = Ledger(folder, names, terms, is_sole=site is not None)
        self._booked = 0  # steps that the disk counts as spent, and that are still to come

    @property
    def steps_left(self) -> int:
        return min(own.planned_steps - own.steps_spent for own in self.ledger.accounts)

    @property
    def planned_steps(self) -> int:
        return min(own.planned_steps for own in self.ledger.accounts)

    def publish(
        self, name: str, multiplier: float, noisy: Callable[[int], Any], delta: float = 0.0
    ) -> list[Any]:
        """All ranks. Every agent's `noisy(place)`, where one row moves the exact value by 1.

        An agent that has published `name` before says the same again, which costs nothing.
        """
        with self.network.ranks.together(Cause.FOLDER):
            new = [(k, a) for k, a in enumerate(self.ledger.accounts) if name not in a.statistics]
            for _, account in new:
                self._require_room(account, Use(multiplier, 1.0, 1), delta)
            for place, account in new:
                account.uses.append(Use(multiplier, 1.0, 1))
                account.delta_spent += delta
                account.statistics[name] = noisy(place)
            if new:
                self.ledger.write()
        own = [account.statistics[name] for account in self.ledger.accounts]
        everyone = self.network.ranks.as_at_set_up(Summary.NOISY_STATISTICS, own)
        return [value for values in everyone for value in values]

    def _require_room(self, account: Account, use: Use, delta: float) -> None:
        left = self.delta - account.delta_spent - delta
        history = (*account.history, use)
        has_room = left > self.delta / 2 and quick_epsilon_of(history, left) < self.epsilon
        if not (has_room or account.uses):
            raise InputError(
                f"An epsilon of {self.epsilon:g} with a delta of {self.delta:g} is too small to "
                "pay for the data's statistics. Raise either."
            )
        if account.steps_spent or not has_room:
            raise InputError(
                f"The data's settings differ from those that the budget in {self.ledger.folder} "
                "has paid for, and it cannot pay again. Change them back, or set another out."
            )

    def plan(self, rates: np.ndarray, steps: int) -> np.ndarray:
        """Each local agent's multiplier. Once a step is spent, the first `steps` holds for good."""
        for account, rate in zip(self.ledger.accounts, rates.tolist(), strict=True):
            account.planned_steps = account.planned_steps if account.steps_spent else steps
            before = tuple(use for use in account.uses if use.times)
            left, delta = account.planned_steps - account.steps_spent, self._delta_of(account)
            if account.steps_spent and (account.uses[-1].rate == rate or not left):
                continue
            multiplier = multiplier_for(before, rate, left, self.epsilon, delta)
            account.uses = [*before, Use(multiplier, rate, 0)]
        if not any(account.revision for account in self.ledger.accounts):
            self.ledger.write()  # a ledger that exists may be that of a job which still runs
        return np.array([account.uses[-1].multiplier for account in self.ledger.accounts])

    def agree_on_steps_left(self) -> None:
        """All ranks. One may have booked more before a crash, or have joined late."""
        left = min(self.network.ranks.values(Summary.SIGNALS, self.steps_left))
        for account in self.ledger.accounts:
            account.steps_spent = account.planned_steps - left
        self._booked = 0

    def spend_step(self) -> None:
        if self.steps_left <= 0:
            raise InputError(
                f"The privacy budget is used up: it was shared out over {self.planned_steps:,} "
                "steps. Stop once steps_left is 0."
            )
        if not self._booked:
            ahead = min(math.ceil(self.planned_steps / _BOOKINGS), self.steps_left)
            self.ledger.write(ahead)
            self._booked = ahead
        self._booked -= 1
        self.ledger.accounts[:] = [account.after(1) for account in self.ledger.accounts]

    def settle(self) -> None:
        """Give back the steps that are booked and not taken."""
        self._booked = 0
        self.ledger.write()

    def epsilon_spent(self, is_rough: bool = False) -> float:
        """The most of any local agent. A rough figure is quick, and errs on the high side."""
        found = 0.0
        for account in self.ledger.accounts:
            delta = self._delta_of(account)
            if is_rough:
                at_the_end = account.after(account.planned_steps - account.steps_spent).history
                bounds = quick_epsilon_of(account.history, delta), self._exact(at_the_end, delta)
                found = max(found, min(*bounds, self.epsilon))
            else:  # the plan has shown that even all of its steps keep to epsilon
                found = max(found, min(self._exact(account.history, delta), self.epsilon))
        return found

    def _exact(self, history: tuple[Use, ...], delta: float) -> float:
        return epsilon_of(history, delta, self.epsilon)

    def _delta_of(self, account: Account) -> float:
        return self.delta - account.delta_spent
