"""What a comparison found, as tables, curves and a plot."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import choose
from ..config.schema import Compare
from ..errors import InputError
from ..files import disk
from ..logger import Events
from ..runs.logs import csv_text
from ..runs.pictures import picture_of
from . import tables
from .plots import Line, draw_curves
from .trials import COSTS, Trial, described

_FIGURES = {
    "error": "relative error",
    "stationarity": "stationarity",
    "objective_gap": "objective gap",
    "distance": "distance to the optimum",
    "train_loss": "training loss",
}
_OTHER_FIGURES = {
    "validation_loss": "validation loss",
    "validation_accuracy": "validation accuracy",
    "test_loss": "test loss",
    "test_accuracy": "test accuracy",
    "test_auc": "test AUC",
    "worst_agent_accuracy": "worst agent's accuracy",
    "consensus_error": "consensus error",
}
_SCORES = ("validation_loss", "validation_accuracy", "test_accuracy", "worst_agent_accuracy")


class Comparison:
    """The result of `td.compare`.

    Attributes:
        results: A dict per method and setting, as in results.csv.
        curves: A dict per measured point of each run, as in curves.csv.
        folder: Where those files are.
    """

    def __init__(self, trials: list[Trial], options: Compare, name: str, folder: Path) -> None:
        self._trials, self._options, self._name, self.folder = trials, options, name, folder
        every = [curve for trial in trials for curve in trial.curves]

        def shared(keys: Iterable[str]) -> list[str]:
            return [key for key in keys if all(key in curve.points[0] for curve in every)]

        self._figures, self._others = shared(_FIGURES), shared(_OTHER_FIGURES)
        if not self._figures:
            raise InputError(
                "The runs have no figure in common: only some of their problems have a known "
                "solution. Compare the convex problems apart from the others."
            )
        self._costs = shared([*COSTS, "simulated_seconds"])
        self._metric = every[0].metric if every[0].metric in self._figures else self._figures[-1]
        self.results = self._table()
        self.curves = [
            {"method": trial.method, "lr": trial.lr, "seed": config.seed}
            | {
                key: point[key]
                for key in (
                    "steps",
                    "bytes",
                    "seconds",
                    *self._figures[::-1],
                    "gradients",
                    "rounds",
                    *self._costs[len(COSTS) :],
                    *self._others,
                )
            }
            for trial in trials
            for config, curve in zip(trial.configs, trial.curves, strict=True)
            for point in curve.points
        ]

    def plot(self, x: str | None = None, y: str | None = None) -> Any:
        """A matplotlib figure of the medians over the seeds, with their range.

        Args:
            x: "steps", "gradients", "rounds", "bytes", "seconds" or "simulated_seconds". By default
                the config's.
            y: Any figure in `curves`. By default the config's, or the one of the tolerance.
        """
        options, names = self._options, _FIGURES | _OTHER_FIGURES
        x = choose("x", x or options.x, self._costs)
        usual = options.y if options.y in self._others else self._metric
        y = choose("y", y or usual, self._figures + self._others)
        panels: dict[str, list[Line]] = {}
        for trial, row in zip(self._trials, self.results, strict=True):
            if row["best"] or options.plot == "all":
                panel = options.panels and described(options.panels, trial.chosen[options.panels])
                is_named = trial.lr != "auto" and not (options.panels and options.plot == "best")
                label = trial.variant + f", lr {trial.lr}" * is_named
                line = Line(label, trial.family, _band(trial, x, y))
                panels.setdefault(panel or "", []).append(line)
        return draw_curves(panels, x.replace("_", " "), names[y], options.title or self._name)

    def write(self) -> None:
        for number, trial in enumerate(self._trials, 1):
            label = re.sub(r"[^\w.+-]+", "_", f"{number:02d}-{trial.method}-lr-{trial.lr}")[:100]
            for config, curve in zip(trial.configs, trial.curves, strict=True):
                events = Events(self.folder / "tensorboard" / label / f"seed-{config.seed}")
                for point in curve.points:
                    figures = {key: point[key] for key in self._figures + self._others}
                    events.scalars(point["steps"], figures | {"bytes_sent": point["bytes"]})
                events.close()
        for name, rows in (("curves", self.curves), ("results", self.results)):
            disk.write_text(
                self.folder / f"{name}.csv", csv_text([rows[0], *(r.values() for r in rows)])
            )
        disk.write_text(self.folder / "results.md", tables.markdown(self.results))
        disk.write_text(self.folder / "results.tex", tables.latex(self.results))
        figure = self.plot()
        for kind in ("png", "svg", "pdf"):
            with disk.replacing(self.folder / f"plot.{kind}") as file:
                file.write(picture_of(figure, kind, dpi=250))

    def _table(self) -> list[dict[str, Any]]:
        """Medians over the seeds, but mean accuracies. A cost is None unless most got there."""
        rows, known = [], {key for trial in self._trials for key in trial.curves[0].final}
        for trial in self._trials:
            row: dict[str, Any] = {"method": trial.method, "lr": trial.lr}
            for cost in self._costs:
                spent = [c.points[-1][cost] if c.reached else math.inf for c in trial.curves]
                middle = sorted(spent)[len(spent) // 2]
                row[f"{cost}_to_tolerance"] = None if middle == math.inf else middle
            for key in self._figures:
                row[key] = float(np.median([curve.points[-1][key] for curve in trial.curves]))
            row |= {"error": None} if "stationarity" in self._figures else {}
            for key in (key for key in _SCORES if key in known):
                own = [curve.final.get(key) or 0 for curve in trial.curves]
                row[key] = float(np.mean(own)) if key in trial.curves[0].final else None
            if "worst_agent_accuracy" in known and len(trial.curves) > 1:
                own = [curve.final.get("worst_agent_accuracy") or 0 for curve in trial.curves]
                row["spread_of_accuracy"] = float(np.std(own, ddof=1))
            if len(trial.curves) > 1:
                own = [curve.points[-1][self._metric] for curve in trial.curves]
                spread = float(np.std(own, ddof=1)) if max(own) < math.inf else math.inf
                row[f"spread_of_{self._metric}"] = spread
            row["rounds"] = max(curve.points[-1]["rounds"] for curve in trial.curves)
            row["bytes_sent"] = max(curve.points[-1]["bytes"] for curve in trial.curves)
            row["diverged"] = sum(curve.diverged for curve in trial.curves)
            rows.append(row)

        def rank(row: dict[str, Any]) -> tuple[float, ...]:
            """Validation rows decide where there are any. Test rows never do."""
            held_out = -(row.get("validation_accuracy") or 0), row.get("validation_loss") or 0
            steps = row["steps_to_tolerance"] or math.inf
            return row["diverged"], steps, *held_out, row[self._metric]

        for row, trial in zip(rows, self._trials, strict=True):
            rivals = [
                k for k, own in zip(rows, self._trials, strict=True) if own.rivals == trial.rivals
            ]
            row |= {"best": row is min(rivals, key=rank), "settings": trial.curves[0].settings}
            row |= trial.used | {"graph": trial.graph}
        return rows

    def at_the_edge(self) -> list[str]:
        """The methods whose best step is the least or the largest of three or more."""
        best = (row for row in self.results if row["best"])
        grids = (
            (b, [r["lr_used"] for r in self.results if r["method"] == b["method"]]) for b in best
        )
        return [b["method"] for b, own in grids if own[2:] and b["lr_used"] in (min(own), max(own))]


def _band(trial: Trial, x: str, y: str) -> np.ndarray:
    """The median and the range over the seeds, for as long as most of them ran."""
    curves = [np.array([[p[x], p[y]] for p in curve.points], float).T for curve in trial.curves]
    at = sorted(curves, key=lambda curve: curve.shape[1])[len(curves) // 2][0]
    values = np.array([np.interp(at, xs, np.minimum(ys, 1e30)) for xs, ys in curves])
    return np.array([at, np.median(values, 0), values.min(0), values.max(0)])
