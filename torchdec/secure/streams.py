"""Numbers that nobody can predict without the secret: AES-256 in counter mode, keyed by X25519."""

import json
import os
from typing import Any, Self

import numpy as np

from .._checks import needing

with needing("secure", "secure or privacy"):
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import x25519
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

_ZEROS = memoryview(bytes(2**18))


class Streams:
    """The same label always gives the same numbers, so each use needs a label of its own."""

    def __init__(self, material: bytes) -> None:
        self._material = material

    @classmethod
    def new(cls, simulation_key: Any = None) -> Self:
        """From the operating system, or else from a key that protects nothing."""
        is_real = simulation_key is None
        return cls(os.urandom(32) if is_real else json.dumps(simulation_key).encode())

    def key(self, *label: Any) -> bytes:
        return HKDF(hashes.SHA256(), 32, None, json.dumps(label).encode()).derive(self._material)

    def public_key(self, *label: Any) -> str:
        return self._private_key(*label).public_key().public_bytes_raw().hex()

    def shared_with(self, public_key: str, *label: Any) -> Self:
        """The secret that the owner of that key gets from this one's `public_key(*label)`."""
        theirs = x25519.X25519PublicKey.from_public_bytes(bytes.fromhex(public_key))
        return type(self)(self._private_key(*label).exchange(theirs))

    def _private_key(self, *label: Any) -> Any:
        return x25519.X25519PrivateKey.from_private_bytes(self.key(*label))

    def words(self, count: int, *label: Any) -> np.ndarray:
        return np.frombuffer(self._cipher(*label).update(bytes(8 * count)), np.int64)

    def add_words(self, total: np.ndarray, is_subtracted: bool, *label: Any) -> None:
        """Add `words` to an int64 vector modulo 2⁶⁴, in runs that fit the cache."""
        cipher, length = self._cipher(*label), len(_ZEROS) // 8
        stream = np.empty(length + 2, np.int64)  # the cipher wants room for one block more
        for start in range(0, len(total), length):
            run = total[start : start + length]
            cipher.update_into(_ZEROS[: run.nbytes], stream.view(np.uint8).data)
            (np.subtract if is_subtracted else np.add)(run, stream[: len(run)], out=run)

    def _cipher(self, *label: Any) -> Any:
        return Cipher(algorithms.AES(self.key(*label)), modes.CTR(bytes(16))).encryptor()

    def __getstate__(self) -> Any:
        raise TypeError("A secret is never saved or copied, since its numbers must not come twice.")
