"""The ROC curve, its area and the calibration of rows that stay with their ranks."""

from typing import Any

import torch
from torch import Tensor

from ..network import Summary
from .intervals import interval
from .target import Figures, Summed, ratio

_BINS = 200
_GROUPS, _LEAST_IN_A_GROUP = 10, 10


def pooled_auc(scores: Tensor, positive: Tensor, summed: Summed) -> float | None:
    """None unless both classes occur.

    It is exact if one rank has all the rows. Otherwise two rows in one bin count as a tie.
    """
    return _area_and_variance(scores, positive, summed)[0]


def auc_details(scores: Tensor, positive: Tensor, summed: Summed) -> Figures:
    """The events, their ratio to the expected number, and the AUC's interval."""
    own = [len(scores), positive.sum(), scores.double().nan_to_num().sigmoid().sum()]
    totals = summed(Summary.SCORES, torch.tensor(own, dtype=torch.float64))
    rows, events, expected = totals.tolist()
    area, variance = _area_and_variance(scores, positive, summed, with_variance=True)
    found = interval("auc", area, variance, round(min(events, rows - events)))
    return {
        "events": round(events),
        **found,
        "observed_to_expected": ratio(round(events), expected),
    }


def _area_and_variance(
    scores: Tensor, positive: Tensor, summed: Summed, with_variance: bool = False
) -> tuple[float | None, float]:
    counts, own = _histograms(_bins(scores, summed), positive, summed), [0.0, 0.0, 0.0]
    if not counts.sum(1).all():
        return None, 0.0
    if len(scores) == counts.sum():
        values, ranks = scores.nan_to_num().unique(return_inverse=True)
        exact = (ranks + len(values) * positive).bincount(minlength=2 * len(values))
        sides = exact.view(2, -1).double()
        own = [1.0, _area(*sides), _variance(*sides) if with_variance else 0.0]
    is_exact, area, variance = summed(Summary.SCORES, counts.new_tensor(own)).tolist()
    return (area, variance) if is_exact else (_area(*counts), _variance(*counts))


def _variance(negatives: Tensor, positives: Tensor) -> float:
    """DeLong's, from each row's share of the other class that scores below it."""
    total = 0.0
    for own, other in ((negatives, positives), (positives, negatives)):
        below, rows = (other.cumsum(0) - other / 2) / other.sum(), float(own.sum())
        total += float(own @ (below - own @ below / rows).square()) / (rows * max(rows - 1, 1))
    return total


def _area(negatives: Tensor, positives: Tensor) -> float:
    pairs = negatives.sum() * positives.sum()
    return float(positives @ (negatives.cumsum(0) - negatives / 2) / pairs)


def pooled_curves(scores: Tensor, positive: Tensor, summed: Summed) -> dict[str, Any] | None:
    """The ROC curve, and the rows and their positives in two sets of ranges of the chance.

    "calibration" has the tenths of the chance. "calibration_groups" has up to ten groups of about
    equally many rows, which suits a rare outcome too, and with them their mean chance.
    """
    bins = _bins(scores, summed)
    counts, chances = _histograms(bins, positive, summed), scores.double().nan_to_num().sigmoid()
    tenths = (chances * 10).long().clamp(max=9) + 10 * positive
    by_tenth = summed(Summary.SCORE_HISTOGRAMS, tenths.bincount(minlength=20)).view(2, 10)
    if not counts.sum(1).all():
        return None
    groups, size = _groups(counts.sum(0)), (_GROUPS,)
    rows, positives = (
        own.new_zeros(size).index_add(0, groups, own) for own in (counts.sum(0), counts[1])
    )
    expected = summed(
        Summary.SCORE_HISTOGRAMS, chances.new_zeros(size).index_add(0, groups[bins], chances)
    )
    counts = counts.flip(1)
    roc = (counts.cumsum(1) / counts.sum(1, keepdim=True))[:, counts.any(0)].round(decimals=4)
    return {
        "roc": roc.tolist(),
        "calibration": [by_tenth.sum(0).tolist(), by_tenth[1].tolist()],
        "calibration_groups": torch.stack([rows, positives, expected / rows])[:, rows > 0].tolist(),
    }


def _groups(rows: Tensor) -> Tensor:
    """Each bin's group. None has so few rows that its sum would tell one row's chance."""
    left, groups, number, size = float(rows.sum()), [], 0, 0.0
    for count in rows.tolist():
        is_full = size >= max((size + left) / (_GROUPS - number), _LEAST_IN_A_GROUP)
        if is_full and left >= _LEAST_IN_A_GROUP:
            number, size = number + 1, 0.0
        groups.append(number)
        size, left = size + count, left - count
    return torch.tensor(groups)


def _bins(scores: Tensor, summed: Summed) -> Tensor:
    """Each row's range of scores. The ranges hold about equally many of all sites' rows."""
    scores = scores.double().nan_to_num().asinh()  # or a few far ones would stretch the bins
    sums = torch.stack([scores.new_tensor(len(scores)), scores.sum(), scores.square().sum()])
    count, total, squares = summed(Summary.SCORE_HISTOGRAMS, sums)
    deviation = (squares / count - (total / count) ** 2).clamp_min(1e-300).sqrt()
    places = torch.special.ndtr((scores - total / count) / deviation) * _BINS
    return places.long().clamp(0, _BINS - 1)


def _histograms(bins: Tensor, positive: Tensor, summed: Summed) -> Tensor:
    """Of the negative rows and of the positive ones."""
    own = (bins + _BINS * positive).bincount(minlength=2 * _BINS)
    return summed(Summary.SCORE_HISTOGRAMS, own).view(2, _BINS).double()
