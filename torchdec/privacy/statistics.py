"""What a run must know of the data before it trains, with noise, and paid for from its budget."""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from .accounting import single_multiplier
from .budget import Budget

# The most that each takes of the budget. Shares add up as 1 / multiplier².
_WORDS_SHARE, _RANGES_SHARE, _MOMENTS_SHARE = 0.08, 0.1, 0.1
_WORDS_DELTA = 0.1  # of δ, for the chance that a word of one row alone is named
_FINE_ENOUGH = 0.005  # noise in a pooled mean of numbers within ±1
_EDGES = 2.0 ** np.arange(-16, 41)  # of the bins of magnitudes
_USUAL_RANGE = (0.0, 2.0)  # of a column with too few cells other than 0 to show its own


class NoisyStatistics:
    """Each method takes a shard per local agent, and gives all ranks the same result."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget

    def common_words(self, shards: Sequence[np.ndarray], names: list[str]) -> list[set[str]]:
        """For each column of `[rows, columns]`, the texts that many rows of some agent have.

        A text is named if its count with noise passes a threshold which a count of 1 almost never
        does, as in Gopi and others, "Differentially Private Set Union".
        """
        budget, label = self._budget, _label("words", names)
        multiplier, delta = self._least_multiplier(_WORDS_SHARE), _WORDS_DELTA * budget.delta
        noise = multiplier * math.sqrt(len(names))
        chance = math.log(delta / len(names)) - np.logaddexp(0, budget.epsilon)
        threshold = 1 - noise * special.ndtri_exp(chance)

        def named(place: int) -> list[list[str]]:
            found = []
            for column, cells in enumerate(shards[place].T):
                counts = sorted(Counter(filter(None, cells.tolist())).items())
                draws = self._normal(len(counts), place, label, column) * noise
                pairs = zip(counts, draws, strict=True)
                found.append([word for (word, count), draw in pairs if count + draw > threshold])
            return found

        everyone = budget.publish(label, multiplier, named, delta)
        return [set().union(*words) for words in zip(*everyone, strict=True)]

    def ranges(self, shards: Sequence[np.ndarray], names: list[str], rows: int) -> np.ndarray:
        """`[2, groups]`: where most numbers of each group lie, from a histogram of magnitudes.

        A shard is `[rows, groups, cells]` with NaN for missing cells. `rows` counts all agents'.
        """

        def histograms(place: int) -> np.ndarray:
            counts = np.zeros((len(names), 2, len(_EDGES)))
            for group, cells in enumerate(shards[place].swapaxes(0, 1)):
                kept = cells[np.isfinite(cells) & (cells != 0)]
                bins = np.searchsorted(_EDGES, np.abs(kept)).clip(max=len(_EDGES) - 1)
                np.add.at(counts[group], ((kept > 0).astype(int), bins), 1 / cells.shape[1])
            return counts

        label, reach = _label("ranges", names), math.sqrt(len(names))
        counts, noise = self._pooled(label, histograms, reach, _RANGES_SHARE, rows)
        return np.array([_range_of(own, noise) for own in counts]).T

    def moments(
        self, powers: Callable[[int], np.ndarray], names: Any, groups: int, rows: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each group's mean and deviation, for numbers u within ±1.

        `powers(place)` is `[3, rows, groups]`: the share of a row's cells that are present, and its
        sums of u and of u² over all of its cells' number.
        """

        def sums(place: int) -> np.ndarray:
            present, first, second = np.nan_to_num(powers(place).astype(np.float64))
            present = present.clip(0, 1)
            centred = (second - present / 2).clip(-0.5, 0.5)
            return np.stack([present / 2, first.clip(-1, 1), centred]).sum(1)

        label, reach = _label("moments", names), math.sqrt(1.5 * groups)
        (half, first, second), noise = self._pooled(label, sums, reach, _MOMENTS_SHARE, rows)
        is_full = 2 * half > rows - 4 * noise  # then the known number of rows is the better count
        count = np.where(is_full, rows, np.maximum(2 * half, 4 * noise))
        mean = (first / count).clip(-1, 1)
        variance = (second / count + 0.5 - mean**2).clip(max=1)
        return mean, np.sqrt(np.maximum(variance, np.minimum(noise / count, 0.25)))

    def _pooled(
        self, label: str, exact: Callable[[int], np.ndarray], reach: float, share: float, rows: int
    ) -> tuple[np.ndarray, float]:
        """The sum over all agents, and its noise. One row moves `exact` by at most `reach`."""
        enough = _FINE_ENOUGH * rows / (reach * math.sqrt(self._budget.network.size))
        multiplier = max(self._least_multiplier(share), enough)

        def noisy(place: int) -> list[Any]:
            values = exact(place)
            draws = self._normal(values.size, place, label).reshape(values.shape)
            rounded = (values + multiplier * reach * draws).round(2)  # no digit is the rows' own
            return [multiplier * reach, rounded.tolist()]

        noises, values = zip(*self._budget.publish(label, multiplier, noisy), strict=True)
        return np.sum(values, 0), math.hypot(*noises)

    def _least_multiplier(self, share: float) -> float:
        return single_multiplier(self._budget.epsilon, self._budget.delta) / math.sqrt(share)

    def _normal(self, count: int, place: int, *label: Any) -> np.ndarray:
        return self._budget.secret.normal(count, self._budget.network.local[place], *label).numpy()


def _label(kind: str, settings: Any) -> str:
    return f"{kind} {hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:16]}"


def _range_of(counts: np.ndarray, noise: float) -> tuple[float, float]:
    """From the noisy counts of negative and of positive numbers, by their magnitude."""
    # A column's numbers fill neighbouring bins, which noise alone seldom does.
    windows = np.array([np.convolve(side, [0.5, 1, 0.5], "same") for side in counts])
    sign, fullest = np.unravel_index(windows.argmax(), windows.shape)
    if windows[sign, fullest] < 4.2 * noise:
        return _USUAL_RANGE
    low = top = int(fullest)
    while top + 1 < len(_EDGES) and counts[:, top + 1].max() > 2 * noise:
        top += 1
    has_both = counts[1 - sign, max(low - 1, 0) : top + 1].max() > 2.5 * noise
    edge = float(_EDGES[top])
    return -edge * (has_both or not sign), edge * (has_both or bool(sign))
