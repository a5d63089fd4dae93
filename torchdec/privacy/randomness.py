"""Noise, samples and seeds that nobody can predict without the secret."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..secure.streams import Streams

# Where the state of torch's CPU generator holds its Mersenne Twister: a byte, and a length.
_TWISTER_START, _TWISTER_WORDS = 24, 624


class Secret(Streams):
    def seed_torch(self, device: torch.device, *label: Any) -> None:
        """Seed the generators that dropout uses. On the CPU, `manual_seed` keeps only 32 bits."""
        words = self.words(_TWISTER_WORDS + 1, "torch", *label) & (2**62 - 1)
        state = torch.default_generator.manual_seed(int(words[-1])).get_state()
        state.numpy()[_TWISTER_START:].view(np.int64)[:_TWISTER_WORDS] = words[:-1] & (2**32 - 1)
        torch.default_generator.set_state(state)
        if device.type == "cuda":
            torch.cuda.manual_seed(int(words[-1]))

    def uniform(self, count: int, *label: Any) -> np.ndarray:
        """Multiples of 2⁻⁵³ in [0, 1)."""
        return (self.words(count, *label) & (2**53 - 1)) * 2.0**-53

    def normal(self, count: int, *label: Any) -> Tensor:
        """By Box and Muller's transform. Each is the exact product of two float32 numbers.

        The radius comes from 63 random bits, so the tails reach to 9 deviations.
        """
        pairs = math.ceil(count / 2)
        words = self.words(pairs + math.ceil(pairs / 2), *label)
        radius = torch.from_numpy(words[:pairs].astype(np.float32)).abs_().add_(0.5)
        radius.mul_(2.0**-63).log_().mul_(-2).sqrt_()
        angle = torch.from_numpy(words[pairs:].view(np.int32)[:pairs].astype(np.float32))
        both = torch.empty(2, pairs, dtype=torch.float64, device="cpu")
        both[0], both[1] = angle.mul_(math.pi / 2**31).cos(), angle.sin()
        return both.mul_(radius.double()).view(-1)[:count]
