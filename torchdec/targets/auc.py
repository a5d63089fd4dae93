"""The ROC curve, its area and the calibration of rows that stay with their ranks."""

from typing import Any

import torch
from torch import Tensor

from ..network import Summary
from .target import Summed

_BINS = 200


def pooled_auc(scores: Tensor, positive: Tensor, summed: Summed) -> float | None:
    """None unless both classes occur. Two rows in one bin count as a tie."""
    negatives, positives = _histograms(scores, positive, summed)
    pairs = float(negatives.sum() * positives.sum())
    return float(positives @ (negatives.cumsum(0) - negatives / 2)) / pairs if pairs else None


def pooled_curves(scores: Tensor, positive: Tensor, summed: Summed) -> dict[str, Any] | None:
    """The ROC curve, and for each tenth of the predicted chance its rows and their positives."""
    counts = _histograms(scores, positive, summed).flip(1)
    tenths = (scores.double().nan_to_num().sigmoid() * 10).long().clamp(max=9) + 10 * positive
    bins = summed(Summary.SCORE_HISTOGRAMS, tenths.bincount(minlength=20)).view(2, 10)
    if not counts.sum(1).all():
        return None
    roc = (counts.cumsum(1) / counts.sum(1, keepdim=True))[:, counts.any(0)].round(decimals=4)
    return {"roc": roc.tolist(), "calibration": [bins.sum(0).tolist(), bins[1].tolist()]}


def _histograms(scores: Tensor, positive: Tensor, summed: Summed) -> Tensor:
    """Of the negative rows and of the positive ones."""
    scores = scores.double().nan_to_num().asinh()  # or a few far ones would stretch the bins
    sums = torch.stack([scores.new_tensor(len(scores)), scores.sum(), scores.square().sum()])
    count, total, squares = summed(Summary.SCORE_HISTOGRAMS, sums)
    deviation = (squares / count - (total / count) ** 2).clamp_min(1e-300).sqrt()
    places = torch.special.ndtr((scores - total / count) / deviation) * _BINS
    bins = places.long().clamp(0, _BINS - 1) + _BINS * positive
    counts = summed(Summary.SCORE_HISTOGRAMS, bins.bincount(minlength=2 * _BINS))
    return counts.view(2, _BINS).double()
