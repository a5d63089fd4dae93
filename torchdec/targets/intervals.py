"""The 95% interval of a score that lies between 0 and 1."""

import math

import numpy as np
from scipy import special

from .target import Figures


def interval(name: str, score: float | None, variance: float, events: float) -> Figures:
    """Formed on the logit scale, so that it stays within those bounds.

    The variance rests on the `events`, so Student's law takes the normal one's place. There is
    none for a perfect score, or with fewer than two events.
    """
    low = high = None
    if score is not None and 0 < score < 1 and variance > 0 and events > 1:
        reach = special.stdtrit(events - 1, 0.975) * math.sqrt(variance) / (score * (1 - score))
        low, high = special.expit(special.logit(score) + reach * np.array([-1, 1])).tolist()
    return {f"{name}_low": low, f"{name}_high": high}
