"""Random numbers inside a model that belong to the agent, not to the process."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._random import uniform_rows
from .._torch import outside_vmap


class Draws:
    """One key per forward pass, from which every agent's numbers follow.

    The key comes from torch's global generator, so `torch.manual_seed` governs them all.
    """

    def __init__(self, agents: range) -> None:
        self.agents = agents
        self.begin()

    @torch.compiler.disable
    def begin(self) -> None:
        self.agent: Any = None  # an index, vmap's batched index, or None for all at once
        self._key: int | None = None
        self._layer = 0

    @property
    def key(self) -> int:
        if self._key is None:
            with outside_vmap():
                self._key = int(torch.randint(2**62, (), device="cpu"))
        return self._key

    def position(self) -> tuple[Any, int | None, int]:
        """Where the pass has got to, so that a part of it can be run again."""
        return self.agent, self._key, self._layer

    def go_to(self, position: tuple[Any, int | None, int]) -> None:
        self.agent, self._key, self._layer = position

    def each_seeded(self, call: Callable[[int], Any], device: torch.device) -> list[Any]:
        """`call` for each local agent in turn, with torch's generators seeded for that agent.

        A model that draws nothing leaves the global generator as it was, just as under vmap.
        """
        generators = [torch.default_generator]
        if device.type == "cuda":
            generators.append(torch.cuda.default_generators[device.index])
        untouched, key = torch.get_rng_state(), self.key
        states = [generator.get_state() for generator in generators]
        results, drew = [], False
        try:
            for index, agent in enumerate(self.agents):
                self._layer = 0
                seeded = [
                    generator.manual_seed(key + agent).get_state() for generator in generators
                ]
                results.append(call(index))
                moved = (g.get_state() for g in generators)
                drew = drew or self._layer > 0 or not all(map(torch.equal, seeded, moved))
        finally:
            for generator, state in zip(generators, states, strict=True):
                generator.set_state(state)
        if not drew:
            torch.set_rng_state(untouched)
        return results

    def uniform(self, x: Tensor) -> Tensor:
        """Fresh numbers in [0, 1), shaped like the calling layer's input."""
        self._layer += 1
        shape = x.shape[1:] if self.agent is None else x.shape
        agents = (
            self.agents[self.agent : self.agent + 1] if type(self.agent) is int else self.agents
        )
        rows = torch.from_numpy(uniform_rows((self.key, self._layer), agents, shape.numel()))
        rows = rows.reshape(len(agents), *shape)
        return rows if self.agent is None else rows[0 if type(self.agent) is int else self.agent]


class AgentDropout(nn.Dropout):
    """Dropout whose masks are the same under vmap, in a loop, and on any placement."""

    draws: Draws

    @classmethod
    def convert(cls, layer: Any, draws: Draws) -> None:
        layer.__class__, layer.draws = cls, draws

    def revert(self) -> None:
        del self.draws
        self.__class__ = nn.Dropout  # type: ignore[assignment]

    @torch.compiler.disable
    def forward(self, input: Tensor) -> Tensor:
        if not self.training or self.p == 0:
            return input
        if input.is_cuda:  # drawing on the host would stall the device
            return super().forward(input)
        return input * (self.draws.uniform(input) >= self.p).to(input.device) / (1 - self.p or 1)
