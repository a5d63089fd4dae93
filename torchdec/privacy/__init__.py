"""Differential privacy of each row: clipping, noise and accounting.

It imports `agents` and `network`, and knows nothing of optimizers, configs or files of data.
"""

from .gradients import PrivateGradients

__all__ = ["PrivateGradients"]
