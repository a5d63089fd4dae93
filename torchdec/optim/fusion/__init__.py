"""A step's entrywise arithmetic, held back and then done in one pass over memory."""

from .mode import Fusion

__all__ = ["Fusion"]
