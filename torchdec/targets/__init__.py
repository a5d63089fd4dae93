"""The kinds of thing that a model can learn to predict, each in a file of its own.

It imports `network`, and knows nothing of files, configs or jobs.
"""

from .classes import Classes
from .quantity import Quantity
from .target import Predictions, Target
from .tokens import NextTokens

__all__ = ["Classes", "NextTokens", "Predictions", "Quantity", "Target"]
