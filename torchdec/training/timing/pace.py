"""How much of a gradient each agent computes in a step, so that none holds the others up."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from ..._checks import number_in, whole_number
from ...errors import InputError
from ...network import Network, Summary
from ...network.network import among_present

_WINDOW = 5  # steps, whose median time counts
_TOLERATED = 1.5  # times the usual agent's time; machines that are nearer count as equal
_AGREE_EVERY = 100  # steps


class PacePolicy:
    """The one rule, for this process's measured times or for all agents' simulated ones.

    Attributes:
        target: The seconds that a step's computing should take, or None while that is not known.
        everyone: Each rank's or agent's seconds for a whole gradient, when last agreed.
    """

    def __init__(self, pace: float | str, simulated: np.ndarray | None = None) -> None:
        self.is_automatic, self._is_measured = pace == "auto", simulated is None
        self.target = None if self.is_automatic else float(pace)
        self._recent = np.zeros((_WINDOW, 1)) if simulated is None else simulated[None]
        self._count = self._next_trial = self._whole_until = 0  # in observed steps
        self._is_trying = False
        self._adopt(self.seconds)

    @property
    def seconds(self) -> np.ndarray:
        """For a whole gradient, as of late."""
        return np.sort(self._recent, axis=0)[len(self._recent) // 2]

    def observe(self, seconds: float) -> None:
        """What a whole gradient would just have taken this process."""
        if self._is_measured:
            self._recent[self._count % _WINDOW] = seconds
            self._count += 1

    def observe_rows(self, seconds: float, rows: int, batch_size: int) -> None:
        """What so many rows have just taken. It also tries whether fewer rows save any time."""
        for_one_row = float(self.seconds[0]) / batch_size
        self.observe(seconds * batch_size / rows)
        if self._is_trying:
            self._is_trying, is_futile = False, seconds < _TOLERATED * for_one_row
            self._next_trial = self._count + _AGREE_EVERY * (1 if is_futile else 10)
            if is_futile:
                self._recent[:], self._whole_until = seconds, self._next_trial
        elif self._is_measured and rows == 1 < batch_size and self._count >= self._next_trial:
            self._is_trying = for_one_row > (self.target or math.inf)

    def is_due(self, step: int) -> bool:
        """Whether the ranks compare their times before this step."""
        return self._is_measured and (step == _WINDOW or (step > 0 and step % _AGREE_EVERY == 0))

    def agree(self, network: Network) -> None:
        if self._is_measured:
            self._adopt(np.array(network.ranks.values(Summary.TIMES, float(self.seconds[0]))))

    def shares(self, seconds: np.ndarray) -> np.ndarray:
        """How much of a gradient that takes `seconds` fits into a step."""
        target = self.target or math.inf
        is_slow = seconds > target * (_TOLERATED if self.is_automatic else 1)
        return np.where(is_slow, target / np.maximum(seconds, 1e-300), 1.0)

    def rows(self, batch_size: int) -> np.ndarray:
        if self._is_trying or self._count < self._whole_until:
            return np.array([batch_size])
        return np.maximum(self.shares(self.seconds) * batch_size + 1e-9, 1).astype(int)

    def _adopt(self, everyone: np.ndarray) -> None:
        self.everyone, known = everyone, np.sort(everyone[everyone > 0])
        if self.is_automatic and len(known):
            self.target = float(known[(len(known) - 1) // 2])


class Pace:
    """Tells a slow rank to take fewer rows, so that it does not slow the others.

    Use it once in every step on every rank, around the forward and backward passes. Take the mean
    loss over the rows that it allows, and the rank keeps its share of the objective.

    Args:
        network: The agents and their links.
        batch_size: The rows that a rank takes if it keeps up.
        seconds: What those passes may take. "auto" is the median rank's time, which the ranks
            compare once in 100 steps. A rank within 1.5 times that is left alone.

    >>> import torchdec as td
    >>> pace = td.Pace(td.Network(td.topology.ring(1)), batch_size=64)
    >>> with pace.rows() as count:
    ...     print(count)  # loss(model(x[:count]), y[:count]).backward()
    64
    """

    def __init__(
        self, network: Network, batch_size: int, seconds: float | Literal["auto"] = "auto"
    ) -> None:
        if not isinstance(network, Network):
            raise InputError(f"Pace takes a td.Network first, but got {type(network).__name__}.")
        if seconds != "auto":
            number_in('seconds (unless "auto")', seconds, 0, math.inf, "()")
        self._network, self._size = network, whole_number("batch_size", batch_size)
        self._policy, self._steps = PacePolicy(seconds), 0

    @contextlib.contextmanager
    def rows(self) -> Iterator[int]:
        """Gives the number of rows to take, and times the block."""
        network, policy = self._network, self._policy
        if policy.is_automatic and policy.is_due(
            network.step if network.membership else self._steps
        ):
            among_present(network, lambda: policy.agree(network))
        count, start = int(policy.rows(self._size)[0]), time.perf_counter()
        yield count
        policy.observe_rows(time.perf_counter() - start, count, self._size)
        self._steps += 1

    def state_dict(self) -> dict[str, Any]:
        """The pace that the ranks have agreed on, for `td.save_checkpoint`."""
        return {"target": self._policy.target, "steps": self._steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on at a saved pace."""
        self._steps = state["steps"]
        if self._policy.is_automatic:
            self._policy.target = state["target"]
