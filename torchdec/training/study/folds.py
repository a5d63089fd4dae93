"""The five folds of a cross-validation, which each site draws within its own rows."""

import numpy as np

FOLDS = 5
_STREAM = 11  # sets this draw apart from those of the test and validation rows


def draw_folds(events: np.ndarray, groups: np.ndarray | None, seed: int) -> np.ndarray:
    """Each row's fold. A group stays together, and the events are spread as evenly as that allows.

    The draw does not depend on the site's number, so real sites get the folds of their trial.
    """
    units = np.arange(len(events))
    if groups is not None:
        units = np.unique(groups.astype(str), return_inverse=True)[1]
    rng, sizes = np.random.default_rng([seed, _STREAM, len(events)]), np.bincount(units)
    order = np.lexsort((rng.permutation(len(sizes)), sizes, np.bincount(units, events)))
    folds = np.empty(len(sizes), int)
    folds[order] = (np.arange(len(sizes)) + rng.integers(FOLDS)) % FOLDS
    return folds[units]
