"""Scores of the ranks' own rows, of which only sums travel."""

import numbers
import warnings
import zlib
from typing import Any

import torch
from torch import nn

from .._checks import listing
from ..errors import InputError
from ..network import Summary
from ..network.collectives.collective import world


def pooled_metrics(metrics: dict[str, Any], rows: int) -> dict[str, float]:
    """The mean of each number over the ranks, weighted by their rows. Every rank must call it."""
    names = sorted(
        name
        for name, value in metrics.items()
        if isinstance(value, numbers.Real) and not name.endswith("_model_preparation_time")
    )
    ranks = world()
    if len(set(ranks.values(Summary.CHECKSUMS, zlib.crc32(repr(names).encode())))) > 1:
        raise InputError(
            f"This rank's metrics are {listing(names) or 'none'}, but another's differ, so they "
            "cannot be pooled. Give every rank some rows to score, and let compute_metrics return "
            "the same keys on all."
        )
    sums = [rows, *(rows * metrics[name] for name in names)]
    total = ranks.sum_(Summary.SCORES, torch.tensor(sums, dtype=torch.float64))
    return dict(zip(names, (total[1:] / total[0]).tolist(), strict=True))


def keep_row_metrics_home(model: nn.Module) -> None:
    """A torchmetrics metric with lists in its state would gather each row's score and label."""
    for name, metric in model.named_modules():
        states = getattr(metric, "metric_state", {}).values()
        has_rows = any(isinstance(state, list) for state in states)
        if has_rows and metric.sync_on_compute and metric.distributed_available_fn is not _never:
            metric.distributed_available_fn = _never  # type: ignore[assignment]
            warnings.warn(
                f"The metric {name} keeps a value for each row, so it scores this rank's rows "
                "alone. For a pooled score use one that keeps sums, as AUROC(thresholds=200) does.",
                stacklevel=2,
            )


def _never() -> bool:
    return False
