"""Simulated outages: who is present, as a function of the step alone."""

import functools

import numpy as np

from ...config.schema import Outages
from ...errors import InputError


class OutageSchedule:
    def __init__(self, outages: Outages, agents: int, seed: int) -> None:
        for agent, leaves, returns in outages.schedule:
            if agent >= agents or (returns is not None and returns <= leaves):
                raise InputError(
                    f"outages.schedule holds {[agent, leaves, returns]}. Give an agent below "
                    f"{agents}, the step at which it leaves, and a later one or null."
                )
        self._outages, self._agents, self._seed = outages, agents, seed
        self._leavers = functools.lru_cache(maxsize=2)(self._draw)

    def present(self, step: int) -> np.ndarray:
        alive, length = np.ones(self._agents, bool), self._outages.length
        for agent, leaves, returns in self._outages.schedule:
            alive[agent] &= step < leaves or (returns is not None and returns <= step)
        for block in range(max(step // length - 1, 0), step // length + 1):
            agents, steps = self._leavers(block)
            alive[agents[(steps <= step) & (step < steps + length)]] = False
        return alive

    def _draw(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Who leaves in a block of `length` steps, and when."""
        rng, length = np.random.default_rng([self._seed, block, 7]), self._outages.length
        count = rng.binomial(self._agents * length, self._outages.rate)
        return rng.integers(self._agents, size=count), block * length + rng.integers(
            length, size=count
        )
