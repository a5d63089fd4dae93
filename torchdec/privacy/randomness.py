"""Random numbers that nobody can predict without the secret: AES-256 in counter mode."""

import json
import math
import os
from typing import Any

import torch
from torch import Tensor

from .libraries import HKDF, Cipher, algorithms, hashes, modes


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

    def seed(self, *label: Any) -> int:
        return int.from_bytes(self.key(*label)[:8]) >> 2

    def uniform(self, count: int, *label: Any) -> Tensor:
        """Multiples of 2⁻⁵³ in [0, 1)."""
        stream = Cipher(algorithms.AES(self.key(*label)), modes.CTR(bytes(16))).encryptor()
        buffer = bytearray(8 * count + 16)
        stream.update_into(bytes(8 * count), buffer)
        words = torch.frombuffer(buffer, dtype=torch.int64)[:count]
        return words.bitwise_and_(2**53 - 1).double().mul_(2.0**-53)

    def normal(self, count: int, *label: Any) -> Tensor:
        """In float64, by Box and Muller's transform."""
        radius, angle = self.uniform(2 * math.ceil(count / 2), *label).view(2, -1)
        radius.neg_().add_(1).log_().mul_(-2).sqrt_()
        angle.mul_(2 * math.pi)
        return torch.cat([angle.cos().mul_(radius), angle.sin_().mul_(radius)])[:count]

    def __getstate__(self) -> Any:
        raise TypeError("A secret is never saved or copied, since its noise must not come twice.")
