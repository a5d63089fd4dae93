"""The lines of coefficients.csv."""

import math
from typing import Any

import numpy as np
from scipy import special

RATIOS = {"logistic": "odds", "cox": "hazard", "poisson": "rate", "least_squares": None}
_FIELDS = ("term", "estimate", "std_error", "low", "high", "p_value")
_OF_A_RATIO = ("ratio", "ratio_low", "ratio_high")


def coefficient_lines(
    names: list[str], estimates: np.ndarray, errors: np.ndarray, freedom: float, loss: str
) -> list[dict[str, Any]]:
    """NaN becomes None. With infinite degrees of `freedom`, Student's law is the normal one."""
    errors = errors + 0 * estimates
    low, high = (estimates + sign * special.stdtrit(freedom, 0.975) * errors for sign in (-1, 1))
    with np.errstate(all="ignore"):
        p_values = 2 * special.stdtr(freedom, -np.abs(estimates / errors))
        columns = [estimates, errors, low, high, p_values]
        columns += list(np.exp([estimates, low, high])) if RATIOS.get(loss) else []
    figures = (
        [v if math.isfinite(v) else None for v in own] for own in np.array(columns).T.tolist()
    )
    return [
        dict(zip(_FIELDS + _OF_A_RATIO, [name, *own], strict=False))
        for name, own in zip(names, figures, strict=True)
    ]
