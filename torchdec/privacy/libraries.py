"""Opacus, which is an extra."""

import logging

from .._checks import needing

_handlers = list(logging.root.handlers)
with needing("privacy"):
    from opacus.accountants.analysis import prv, rdp
# Importing Opacus configures logging, after which a script's own basicConfig would do nothing.
logging.root.handlers[:] = _handlers

__all__ = ["prv", "rdp"]
