"""The table of a linear model's coefficients, and what may be said of their uncertainty."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._checks import listing
from ...files import disk
from ...network import Summary
from ...runs.folder import RunFolder
from ...runs.logs import csv_text
from ..feature import Feature
from ..job import Job
from ..tasks import ModelTask
from .design import Design
from .mean_intercept import MeanIntercept
from .newton import Fit, newton
from .table import coefficient_lines

_EVENTS_PER_TERM = 5


class Coefficients(Feature):
    """The table of a model that the run's optimizer trains, with a `reason` against intervals."""

    def __init__(self, job: Job, task: ModelTask, reason: str | None) -> None:
        self._design, self._task, self._reason = Design(job, task), task, reason
        self._loss, self._keys = str(job.config.loss and job.config.loss.name), job.config.data_keys
        self._result: dict[str, Any] = {}

    def summary(self) -> dict[str, Any]:
        self._result = self._without_intervals(self._design.trained())
        return self._result

    def _without_intervals(self, model: np.ndarray) -> dict[str, Any]:
        estimates, note = (
            self._design.terms.matrix @ model,
            f"There are no intervals: {self._reason}.",
        )
        return self._table(estimates, estimates * np.nan, math.inf, [note])

    def _table(
        self, estimates: np.ndarray, errors: np.ndarray, freedom: float, notes: list[str]
    ) -> Any:
        terms, data = self._design.terms, self._task.data
        if not (self._task.has_one_model or data.sizes.all()):
            notes = [*notes, MeanIntercept.note]
        if levels := [f"{column}={level}" for column, level in terms.references.items()]:
            notes = [*notes, f"The reference levels are {listing(levels, 50)}."]
        if data.test_rows:
            rows = self._task.analysed["training_rows"]
            notes = [*notes, f"The fit is of the {rows:,} training rows, and not of the test rows."]
        return {
            "coefficients": coefficient_lines(terms.names, estimates, errors, freedom, self._loss),
            "coefficient_terms": terms.parts,
            "coefficient_notes": notes,
        }

    def write_models(self, mean: nn.Module, folder: RunFolder) -> None:
        lines = self._result["coefficients"]
        with folder.writing():
            if folder.writes:
                text = csv_text([lines[0], *(line.values() for line in lines)])
                disk.write_text(folder.path / "coefficients.csv", text)


class FittedCoefficients(Coefficients):
    """Newton's method takes the optimizer's place, in the run's one step."""

    def __init__(self, job: Job, task: ModelTask, reason: str | None = None) -> None:
        super().__init__(job, task, reason)
        job.fitted_by = "Newton's method"
        for parameter in task.first_model.parameters():
            nn.init.zeros_(parameter)
        task.target.start(task.first_model)
        if self._design.has_one_stratum:
            task.analysed["strata"] = None

    def gradients(self, compute: Callable[[], Tensor]) -> Tensor:
        self._result = self._fit()
        sizes = compute()
        self._task.module.zero_grad(set_to_none=False)
        return sizes

    def summary(self) -> dict[str, Any]:
        return {"not_converged": None} | self._result

    def saved(self) -> Any:
        return self._result

    def restore(self, saved: Any) -> None:
        self._result = saved

    def _summed(self, own: Tensor) -> Tensor:
        return self._task.statistics.sum(Summary.HESSIAN, own)

    def _fit(self) -> dict[str, Any]:
        design, free, model = self._design, self._design.terms.free, self._design.start()
        shards = [(x[:, free], y) for x, y in design.shards()]
        fit = newton(shards, self._task.target, model[free], self._summed)
        model[free] = fit.estimates
        endless = fit.endless(design.terms.matrix[:, free]) & ~fit.repeats
        design.adopt(model, ~endless)
        figures = {
            "newton_rounds": fit.rounds,
            "train_loss": fit.loss / self._task.analysed["training_rows"],
        }
        if fit.outcome != "unfinished":
            return self._with_intervals(fit, endless) | figures
        text = f"Newton's method did not converge in {fit.rounds} rounds"
        note = f"{text}, so there are no estimates. Look for extreme cells with torchdec describe."
        nothing = np.full(len(free), np.nan)
        return (
            self._table(nothing, nothing, math.inf, [note])
            | figures
            | {"not_converged": f"{text}."}
        )

    def _with_intervals(self, fit: Fit, endless: np.ndarray) -> dict[str, Any]:
        terms, counts = self._design.terms, self._task.analysed
        matrix, rows, size = (
            terms.matrix[:, terms.free],
            counts["training_rows"],
            int((~fit.repeats).sum()),
        )
        events = rows if counts["events"] is None else counts["events"]
        variances, freedom = np.diag(matrix @ fit.covariance @ matrix.T), math.inf
        what = "events"
        if self._loss == "least_squares":
            freedom, what = max(rows - size, 1), "rows"
            variances = variances * 2 * fit.loss / freedom
        elif self._loss == "logistic" and rows - events < events:
            events, what = rows - events, "rows without the event"
        errors = np.sqrt(variances.clip(0)) * (1 if events > size else np.nan)
        estimates = np.where(fit.repeats | endless, np.nan, matrix @ fit.estimates)
        notes = _missing_estimates(np.array(terms.names), fit.repeats, endless)
        return self._table(estimates, errors, freedom, notes + self._cautions(events, what, size))

    def _cautions(self, events: float, what: str, size: int) -> list[str]:
        data = self._task.data
        few, narrow = f"There are only {events:g} {what} for {size} terms", "too narrow"
        has_gaps = torch.tensor([1.0 * any(line["missing"] for line in data.description)])
        gaps = self._task.statistics.sum(Summary.VERDICTS, has_gaps)
        is_rough = what != "rows" and size < events < _EVENTS_PER_TERM * size
        has_groups = self._keys["group"] is not None
        notes = {
            f"{few}, so there are no intervals. Drop some columns.": events <= size,
            f"{few}, so the intervals are rough.": is_rough,
            f"Missing cells were filled in with the mean, so the intervals are {narrow}.": any(
                gaps
            ),
            f"A group's rows count as independent, so the intervals are {narrow}.": has_groups,
        }
        return [text for text, holds in notes.items() if holds]


def _missing_estimates(names: np.ndarray, repeats: np.ndarray, endless: np.ndarray) -> list[str]:
    notes = []
    if repeats.any():
        notes.append(
            f"No estimate exists for {listing(names[repeats], 50)}: each is constant, or follows "
            "from the terms before it. The fit leaves them out."
        )
    if endless.any():
        notes.append(
            f"No finite estimate exists for {listing(names[endless], 50)}: they "
            "separate rows with the event from rows without. Merge rare levels, or set a prox."
        )
    return notes
