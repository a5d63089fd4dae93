"""The area under the ROC curve of rows that stay with their ranks, from histograms of scores."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..network import Summary

_BINS = 200


def pooled_auc(
    scores: Tensor, positive: Tensor, summed: Callable[[Summary, Tensor], Tensor]
) -> float | None:
    """None unless both classes occur. Two rows in one bin count as a tie."""
    scores = scores.double().nan_to_num().asinh()  # or a few far ones would stretch the bins
    sums = torch.stack([scores.new_tensor(len(scores)), scores.sum(), scores.square().sum()])
    count, total, squares = summed(Summary.SCORE_HISTOGRAMS, sums)
    deviation = (squares / count - (total / count) ** 2).clamp_min(1e-300).sqrt()
    places = torch.special.ndtr((scores - total / count) / deviation) * _BINS
    bins = places.long().clamp(0, _BINS - 1) + _BINS * positive
    counts = summed(Summary.SCORE_HISTOGRAMS, bins.bincount(minlength=2 * _BINS))
    negatives, positives = counts.view(2, _BINS).double()
    pairs = float(negatives.sum() * positives.sum())
    return float(positives @ (negatives.cumsum(0) - negatives / 2)) / pairs if pairs else None
