"""A step's entrywise arithmetic, held back and then done in one pass over memory."""

from .mode import Fusion, unfused

__all__ = ["Fusion", "unfused"]
