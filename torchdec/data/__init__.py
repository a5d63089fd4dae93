"""Splitting a data set among agents, and drawing each agent's batches.

It imports `network` and `files`, and knows nothing of models.
"""

from .batches import Batches
from .partitions import partition

__all__ = ["Batches", "partition"]
