"""What goes wrong in a script without an error, and what to try."""

import math
from collections.abc import Callable

import numpy as np

from .._checks import listing

_FAR = 0.2  # of the mean model's length
_GROWING = 3  # logged steps in a row


class Alarms:
    """Each kind sounds once. All ranks have the same figures, and so say the same."""

    def __init__(self, name_of: Callable[[int], str]) -> None:
        self._name_of, self._sounded = name_of, set[str]()
        self._distances: list[float] = []

    def look(
        self,
        step: int,
        first_bad: dict[str, np.ndarray],
        distances: np.ndarray,
        size: float,
        present: list[int],
    ) -> list[str]:
        """`first_bad` has the step at which each agent's value first was not finite, or infinity.

        `distances` are from the mean model, whose length is `size`.
        """
        found, distances = {}, distances[present]
        for name, steps in first_bad.items():
            if (first := steps[present].min()) < math.inf:
                agents = listing(self._name_of(k) for k in present if steps[k] == first)
                found[name] = (
                    f"{name} was not finite at step {first:.0f}, first at {agents}. Check the data "
                    "there for NaN or huge values, lower lr, or give the optimizer max_grad_norm."
                )
        self._distances = [*self._distances[-_GROWING:], float(distances.max())]
        far = self._distances
        is_growing = len(far) > _GROWING and far[-1] > 2 * far[0] and far == sorted(far)
        if is_growing and far[-1] > _FAR * size:
            agent = self._name_of(present[distances.argmax()])
            found["drift"] = (
                f"The agents are drifting apart: at step {step}, {agent} "
                f"is {far[-1]:.3g} from the mean model, whose length is {size:.3g}. Lower lr or "
                'momentum, use a graph with more links, or give NIDS or Adam rounds="auto".'
            )
        new = [text for kind, text in found.items() if kind not in self._sounded]
        self._sounded |= found.keys()
        return new
