"""A study whose penalty is chosen by cross-validation, in the run's one step."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import nn

from ..._checks import listing
from ...config.auto_weight import l1_share
from ...errors import InputError, SiteWarning
from ...files import disk
from ...network import Summary
from ...runs.folder import RunFolder
from ...runs.logs import csv_text
from ..job import Job
from ..tasks import ModelTask
from .coefficients import FittedCoefficients
from .folds import FOLDS, draw_folds
from .newton import Shards
from .penalty_path import WEIGHTS, PathFitter

_LEAST_HIDDEN = 3  # rows with some trait in a fold, for its masked totals to hide each


class ChosenPenalty(FittedCoefficients):
    """The folds are drawn and checked before the run begins."""

    def __init__(self, job: Job, task: ModelTask, reason: str | None) -> None:
        super().__init__(job, task, reason)
        job.fitted_by = "Newton's method, with a cross-validated penalty"
        prox: Any = job.config.prox
        self._share, self._seed = l1_share(prox), job.config.seed
        shards = self._design.shards()
        self._fold_rows = self._checked(shards, self._draw(shards))

    def _events(self, y: torch.Tensor) -> np.ndarray:
        events = self._task.target.events(y)
        return np.zeros(len(y)) if events is None else (events > 0).double().numpy()

    def _draw(self, shards: Shards) -> list[np.ndarray]:
        table: Any = self._task.data.table
        ends = np.cumsum([len(x) for x, _ in shards])[:-1]
        groups = [None] * len(shards) if table.groups is None else np.split(table.groups, ends)
        pairs = zip(shards, groups, strict=False)
        return [draw_folds(self._events(y), own, self._seed) for (_, y), own in pairs]

    def _checked(self, shards: Shards, folds: list[np.ndarray]) -> np.ndarray:
        """The rows of each fold at all sites."""
        task, features = self._task, self._task.record["features"]
        if is_secure := task.statistics.hides_models:
            self._require_rows_at_each_site(folds)
        zero = np.array([-own["mean"] / own["scale"] for own in features])
        own = np.zeros((FOLDS, 2 + len(features) * is_secure))
        for (x, y), fold in zip(shards, folds, strict=True):
            is_set = ~np.isclose(x[:, : len(features)].numpy(), zero, 1e-9, 0)
            traits = [np.ones(len(x)), self._events(y), *is_set.T[: len(features) * is_secure]]
            np.add.at(own, fold, np.column_stack(traits))
        counts = task.statistics.sum(Summary.FOLDS, torch.from_numpy(own)).numpy().round()
        rows, events, least = counts[:, 0], counts[:, 1], _LEAST_HIDDEN if is_secure else 1
        rarer = np.minimum(events, rows - events) if self._loss == "logistic" else events
        if (rows if self._loss == "least_squares" else rarer).min() < least:
            raise InputError(
                f"weight: auto needs {least} or more rows of each outcome in each of {FOLDS} "
                f"folds, but they have {listing(rows.astype(int))} rows and "
                f"{listing(events.astype(int))} events. Give the weight as a number."
            )
        few = np.minimum(counts[:, 2:], rows[:, None] - counts[:, 2:])
        if len(rare := np.flatnonzero(((few > 0) & (few < _LEAST_HIDDEN)).any(0))):
            warnings.warn(
                f"In some fold, only one or two rows stand out in "
                f"{listing(dict.fromkeys(features[k]['column'] for k in rare))}, so the folds' "
                "totals hide those rows poorly. List such a column in data.drop, or merge its rare "
                "values.",
                SiteWarning,
                stacklevel=2,
            )
        return rows

    def _require_rows_at_each_site(self, folds: list[np.ndarray]) -> None:
        task: Any = self._task
        least = task.data.table.min_count
        is_short = any(np.bincount(own, minlength=FOLDS).min() < least for own in folds)
        told = task.statistics.each(Summary.VERDICTS, bool(is_short))
        owners = task.network.ranks.of_agents
        if names := [
            name for name, rank in zip(task.scorer.names, owners, strict=True) if told[rank]
        ]:
            raise InputError(
                f"Under secure, weight: auto needs {least} rows of each site in each of {FOLDS} "
                f"folds, and site {listing(names)} has too few. List it in data.test_sites, or "
                "give the weight as a number."
            )

    def _fit(self) -> dict[str, Any]:
        design, shards = self._design, self._design.shards()
        folds, target = self._draw(shards), self._task.target
        fitter = PathFitter(shards, folds, self._fold_rows, target, self._summed)
        path = fitter.fit(design.start(), design.width, self._share)
        best, inputs = int(path.scores.argmin()), slice(design.size - design.width, None)
        design.adopt(path.models[best], np.ones(design.size, bool))
        terms = np.count_nonzero((path.models @ design.terms.matrix.T)[:, inputs], 1)
        columns = (own.tolist() for own in (path.weights, path.scores, path.errors, terms))
        lines = [
            dict(zip(("weight", "score", "std_error", "terms"), own, strict=True), chosen=k == best)
            for k, own in enumerate(zip(*columns, strict=True))
        ]
        result = self._without_intervals(path.models[best])
        result["coefficient_notes"] += _remarks(best, len(lines), int(terms[best]))
        figures = {"penalty_weight": lines[best]["weight"], "penalty_path": lines}
        return (
            result
            | figures
            | {"newton_rounds": path.rounds, "train_loss": float(path.losses[best])}
        )

    def write_models(self, mean: nn.Module, folder: RunFolder) -> None:
        super().write_models(mean, folder)
        lines = self._result["penalty_path"]
        with folder.writing():
            if folder.writes:
                text = csv_text([lines[0], *(line.values() for line in lines)])
                disk.write_text(folder.path / "penalty_path.csv", text)


def _remarks(best: int, weights: int, terms: int) -> list[str]:
    notes = {
        "No input has improved the cross-validated score, so the model has none.": not terms,
        "The least weight on the path scored best, so a fit with no penalty may do as well.": (
            best == weights - 1
        ),
        f"Only the first {weights} of {WEIGHTS} weights were tried: the next did not converge.": (
            weights < WEIGHTS
        ),
    }
    return [text for text, holds in notes.items() if holds]
