"""Opacus and `cryptography`, which are an extra."""

import logging

from .._checks import needing

_handlers = list(logging.root.handlers)
with needing("privacy"):
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import x25519
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF
    from opacus.accountants.analysis import prv, rdp
# Importing Opacus configures logging, after which a script's own basicConfig would do nothing.
logging.root.handlers[:] = _handlers

__all__ = ["HKDF", "Cipher", "algorithms", "hashes", "modes", "prv", "rdp", "x25519"]
