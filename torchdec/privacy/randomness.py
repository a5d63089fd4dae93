"""Random numbers that nobody can predict without the secret: AES-256 in counter mode."""

import json
import math
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .libraries import HKDF, Cipher, algorithms, hashes, modes

# Where the state of torch's CPU generator holds its Mersenne Twister: a byte, and a length.
_TWISTER_START, _TWISTER_WORDS = 24, 624


class Secret:
    """The same label always gives the same numbers, so each use needs a label of its own."""

    def __init__(self, material: bytes) -> None:
        self._material = material

    @classmethod
    def new(cls, simulation_key: Any = None) -> "Secret":
        """From the operating system, or else from a key that protects nothing."""
        is_real = simulation_key is None
        return cls(os.urandom(32) if is_real else json.dumps(simulation_key).encode())

    def key(self, *label: Any) -> bytes:
        return HKDF(hashes.SHA256(), 32, None, json.dumps(label).encode()).derive(self._material)

    def seed_torch(self, device: torch.device, *label: Any) -> None:
        """Seed the generators that dropout uses. On the CPU, `manual_seed` keeps only 32 bits."""
        words = self._words(_TWISTER_WORDS + 1, "torch", *label) & (2**62 - 1)
        state = torch.default_generator.manual_seed(int(words[-1])).get_state()
        state.numpy()[_TWISTER_START:].view(np.int64)[:_TWISTER_WORDS] = words[:-1] & (2**32 - 1)
        torch.default_generator.set_state(state)
        if device.type == "cuda":
            torch.cuda.manual_seed(int(words[-1]))

    def uniform(self, count: int, *label: Any) -> np.ndarray:
        """Multiples of 2⁻⁵³ in [0, 1)."""
        return (self._words(count, *label) & (2**53 - 1)) * 2.0**-53

    def _words(self, count: int, *label: Any) -> np.ndarray:
        stream = Cipher(algorithms.AES(self.key(*label)), modes.CTR(bytes(16))).encryptor()
        return np.frombuffer(stream.update(bytes(8 * count)), np.int64)

    def normal(self, count: int, *label: Any) -> Tensor:
        """By Box and Muller's transform. Each is the exact product of two float32 numbers.

        The radius comes from 63 random bits, so the tails reach to 9 deviations.
        """
        pairs = math.ceil(count / 2)
        words = self._words(pairs + math.ceil(pairs / 2), *label)
        radius = torch.from_numpy(words[:pairs].astype(np.float32)).abs_().add_(0.5)
        radius.mul_(2.0**-63).log_().mul_(-2).sqrt_()
        angle = torch.from_numpy(words[pairs:].view(np.int32)[:pairs].astype(np.float32))
        both = torch.empty(2, pairs, dtype=torch.float64, device="cpu")
        both[0], both[1] = angle.mul_(math.pi / 2**31).cos(), angle.sin()
        return both.mul_(radius.double()).view(-1)[:count]

    def __getstate__(self) -> Any:
        raise TypeError("A secret is never saved or copied, since its noise must not come twice.")
