"""The table of a linear model's coefficients, and what may be said of their uncertainty."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from ..._checks import listing
from ...errors import InputError
from ...files import disk
from ...network import Summary
from ...runs.folder import RunFolder
from ...runs.logs import csv_text
from ..feature import Feature
from ..job import Job
from ..tasks import ModelTask
from .newton import Fit, newton
from .terms import Terms

RATIOS = {"logistic": "odds", "cox": "hazard", "poisson": "rate", "least_squares": None}
FIELDS = (
    "term",
    "estimate",
    "std_error",
    "low",
    "high",
    "p_value",
    "ratio",
    "ratio_low",
    "ratio_high",
)
_MOST_TERMS = 500
_EVENTS_PER_TERM = 5


class Coefficients(Feature):
    """With a `reason` against intervals, the run trains as usual. Else its one step is the fit."""

    def __init__(self, job: Job, task: ModelTask, reason: str | None) -> None:
        model, features = task.first_model, task.record.get("features", ())
        if type(model) is not nn.Linear or not features or "scale" not in features[0]:
            raise InputError("train.coefficients needs model: linear, and a table that is dense.")
        if model.out_features > 1 or len(features) > _MOST_TERMS:
            raise InputError(
                f"train.coefficients takes one output and up to {_MOST_TERMS} inputs, but the "
                f"model has {model.out_features} and {len(features)}. For two classes, set "
                "loss: logistic."
            )
        self._loss = str(job.config.loss and job.config.loss.name)
        if model.bias is None and self._loss != "cox" and any(own["mean"] for own in features):
            raise InputError(
                "Scaling adds an intercept. Set data.standardize=false, or keep the bias."
            )
        self._task, self._network, self._reason = task, job.network, reason
        self._by_site, intercepts = not task.has_one_model, ["intercept"]
        if model.bias is None or self._loss == "cox" or (self._by_site and reason):
            intercepts = []
        elif self._by_site:
            intercepts = [f"intercept of {name}" for name in task.scorer.names]
        self._terms = Terms(features, intercepts, job.config.data_keys.get("reference") or {})
        self._width, self._keys = len(features), job.config.data_keys
        self._result: dict[str, Any] = {}
        if not reason:  # Newton's method starts there
            for parameter in model.parameters():
                nn.init.zeros_(parameter)
            task.target.start(model)

    def gradients(self, compute: Callable[[], Tensor]) -> Tensor:
        if self._reason:
            return compute()
        model = np.zeros(self._terms.matrix.shape[1])
        if len(model) > self._width:
            model[self._width :] = self._task.first_model.bias.item()  # type: ignore[operator]
        fit = self._fit(model[self._terms.free])
        model[self._terms.free] = fit.estimates
        self._adopt(torch.from_numpy(model))
        self._result = self._with_intervals(fit)
        sizes = compute()
        self._task.module.zero_grad(set_to_none=False)
        return sizes

    def _shards(self) -> list[tuple[Tensor, Tensor]]:
        """Each local agent's targets, and its columns of the terms."""
        task, found = self._task, []
        for agent, rows in zip(
            self._network.local, task.data.shards(self._network.local), strict=True
        ):
            if len(rows):
                x, y = (own[0].cpu() for own in task.examples(task.data.train, rows[None]))
                x = nn.functional.pad(x, (0, self._terms.matrix.shape[1] - self._width))
                x[:, self._width + agent * self._by_site :][:, :1] = 1
                found.append((x[:, self._terms.free], y))
        return found

    def _fit(self, start: np.ndarray) -> Fit:
        shards, task = self._shards(), self._task

        def own_loss(at: Tensor) -> Any:
            return sum(task.target.losses((x @ at)[:, None], y).sum() for x, y in shards)

        return newton(own_loss, start, lambda own: task.statistics.sum(Summary.HESSIAN, own))

    @torch.no_grad()
    def _adopt(self, model: Tensor) -> None:
        weight, *bias = self._task.parameters
        weight.copy_(model[: self._width])
        for own in bias if len(model) > self._width else ():
            own.copy_(
                model[self._width :][self._network.local, None] if self._by_site else model[-1]
            )

    def _with_intervals(self, fit: Fit) -> dict[str, Any]:
        terms, matrix = self._terms, self._terms.matrix[:, self._terms.free]
        rows, size = int(self._task.data.sizes.sum()), int((~fit.repeats).sum())
        own = sum(float(y.reshape(len(y), -1)[:, 0].sum()) for _, y in self._shards())
        events = float(self._task.statistics.sum(Summary.TARGET_SUMS, torch.tensor([own]).double()))
        events = {"logistic": min(events, rows - events), "least_squares": rows}.get(
            self._loss, events
        )
        variances, freedom = np.diag(matrix @ fit.covariance @ matrix.T), math.inf
        endless = np.abs(matrix @ fit.next_step) * terms.units > 1e-2
        if self._loss == "least_squares":
            variances = variances * 2 * fit.loss / max(rows - size, 1)
            freedom, endless = max(rows - size, 1), np.zeros(len(endless), bool)
        errors = np.sqrt(variances.clip(0)) * (1 if events > size else np.nan)
        estimates = np.where(fit.repeats | endless, np.nan, matrix @ fit.estimates)
        notes = _missing_estimates(np.array(terms.names), fit.repeats, endless)
        notes += self._cautions(events, size)
        return self._table(estimates, errors, freedom, notes) | {"newton_rounds": fit.rounds}

    def _cautions(self, events: float, size: int) -> list[str]:
        what, data = "rows" if self._loss == "least_squares" else "events", self._task.data
        few, narrow = f"There are only {events:g} {what} for {size} terms", "too narrow"
        own = (line for line in data.description if line["column"] != data.record["target"])
        has_gaps = torch.tensor([1.0 * any(line["missing"] for line in own)])
        gaps = self._task.statistics.sum(Summary.VERDICTS, has_gaps)
        notes = {
            f"{few}, so there are no intervals. Drop some columns.": events <= size,
            f"{few}, so the intervals are rough.": what == "events"
            and size < events < _EVENTS_PER_TERM * size,
            f"Missing cells were filled in with the mean, so the intervals are {narrow}.": any(gaps)
            and self._keys["missing"] == "fill",
            f"A group's rows count as independent, so the intervals are {narrow}.": self._keys[
                "group"
            ]
            is not None,
        }
        return [text for text, holds in notes.items() if holds]

    def _table(
        self, estimates: np.ndarray, errors: np.ndarray, freedom: float, notes: list[str]
    ) -> Any:
        """With infinitely many degrees of `freedom`, Student's law is the normal one."""
        errors = errors + 0 * estimates
        low, high = (
            estimates + sign * special.stdtrit(freedom, 0.975) * errors for sign in (-1, 1)
        )
        with np.errstate(all="ignore"):
            columns = [
                estimates,
                errors,
                low,
                high,
                2 * special.stdtr(freedom, -np.abs(estimates / errors)),
            ]
            columns += list(np.exp([estimates, low, high])) if RATIOS.get(self._loss) else []
        lines = [
            dict(zip(FIELDS, [name, *(v if math.isfinite(v) else None for v in own)], strict=False))
            for name, own in zip(self._terms.names, np.array(columns).T.tolist(), strict=True)
        ]
        if levels := [f"{column}={level}" for column, level in self._terms.references.items()]:
            notes = [*notes, f"The reference levels are {listing(levels, 50)}."]
        if self._task.data.test_rows:
            rows = int(self._task.data.sizes.sum())
            notes = [*notes, f"The fit is of the {rows:,} training rows, and not of the test rows."]
        return {"coefficients": lines, "coefficient_notes": notes}

    def summary(self) -> dict[str, Any]:
        if self._reason:
            weight, *bias = (
                own.detach().cpu().double().flatten() for own in self._task.consensus().parameters()
            )
            model = torch.cat([weight, *bias]).numpy()[: self._terms.matrix.shape[1]]
            estimates, note = self._terms.matrix @ model, f"There are no intervals: {self._reason}."
            self._result = self._table(estimates, estimates * np.nan, math.inf, [note])
        return self._result | ({} if self._reason else {"not_converged": None})

    def saved(self) -> Any:
        return None if self._reason else self._result

    def restore(self, saved: Any) -> None:
        self._result = saved

    def write_models(self, mean: nn.Module, folder: RunFolder) -> None:
        lines = self._result["coefficients"]
        with folder.writing():
            if folder.writes:
                text = csv_text([lines[0], *(line.values() for line in lines)])
                disk.write_text(folder.path / "coefficients.csv", text)


def _missing_estimates(names: np.ndarray, repeats: np.ndarray, endless: np.ndarray) -> list[str]:
    notes = []
    if repeats.any():
        notes.append(
            f"No estimate exists for {listing(names[repeats], 50)}: each is constant, or follows "
            "from the terms before it. The fit leaves them out."
        )
    if (endless & ~repeats).any():
        notes.append(
            f"No finite estimate exists for {listing(names[endless & ~repeats], 50)}: they "
            "separate rows with the event from rows without. Merge rare levels, or set a prox."
        )
    return notes
