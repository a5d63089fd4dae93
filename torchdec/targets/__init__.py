"""The kinds of thing that a model can learn to predict, each in a file of its own.

It imports `network`, and knows nothing of files, configs or jobs.
"""

from .classes import Classes
from .counts import Counts
from .quantity import Quantity, ScaledQuantity
from .survival import Survival
from .target import Predictions, Target
from .tokens import NextTokens

__all__ = [
    "Classes",
    "Counts",
    "NextTokens",
    "Predictions",
    "Quantity",
    "ScaledQuantity",
    "Survival",
    "Target",
]
