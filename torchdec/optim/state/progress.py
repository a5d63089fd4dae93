"""An optimizer's state that belongs to no one parameter."""

from dataclasses import dataclass, field

import numpy as np

from ...network.exchange import Traffic


@dataclass
class Progress:
    local_steps: int = 1  # per round of messages
    steps: int = 0  # done
    traffic: Traffic = field(default_factory=Traffic)
    numbers: dict[str, np.ndarray] = field(default_factory=dict)  # float64, a row per local agent

    @property
    def round(self) -> int:
        return self.steps // self.local_steps

    @property
    def due(self) -> bool:
        """Whether the next step has a round of messages."""
        return (self.steps + 1) % self.local_steps == 0
