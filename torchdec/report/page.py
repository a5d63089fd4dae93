"""Gathers what a run's folder holds, and fills in the page."""

import csv
import json
from pathlib import Path
from typing import Any

from .._checks import needing
from ..config.files import read_config
from ..errors import InputError
from ..experiments.tables import cell_text, with_intervals
from ..files import disk
from ..runs.logs import read_metrics
from ..training.identity import flattened
from ..training.study.table import RATIOS
from . import figures, summary_text, tables
from .sent import sent_rows
from .settings import repeatable

_SCORES = {  # the most telling first
    "test_auc": "AUC",
    "test_c_index": "C-index",
    "test_observed_to_expected": "observed over expected events",
    "test_perplexity": "perplexity",
    "test_accuracy": "accuracy",
    "test_loss": "loss",
    "error": "distance from the solution",
}
_COUNTS = {
    "read_rows": "read",
    "dropped_rows": "dropped",
    "training_rows": "fitted",
    "events": "events in those",
    "validation_rows": "validation",
    "test_rows": "tested",
}
_CAUTIONS = ("not_converged", "slow_mixing", "stopped_early")
_OF_A_PRIVATE_RUN = {"steps", "agents", "seconds", "versions", "analysed", "sent_by", "absences"}
_OF_A_PRIVATE_RUN |= {"epsilon_spent", "delta", "privacy", "stopped_early", "missing"}
_OF_A_PRIVATE_RUN |= {"coefficients", "coefficient_terms", "coefficient_notes", "not_converged"}


def write_report(folder: Path) -> Path:
    with needing("report", "torchdec report"):
        import jinja2

    try:
        summary = json.loads((folder / "summary.json").read_text())
        values = _values(folder, summary, read_config(folder / "config.yaml"))
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder} is not the whole folder of a finished run: {error!r}. Name the out of one."
        ) from error
    pages = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pages.globals |= {"cell": cell_text, "number": tables.number}
    page = pages.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    with disk.writing(folder):
        disk.write_text(folder / "report.html", page.render(values))
    return folder / "report.html"


def _values(folder: Path, summary: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    record = json.loads(path.read_text()) if (path := folder / "data.json").exists() else {}
    metrics, settings = read_metrics(folder / "metrics.csv"), flattened(config)
    if is_private := "privacy.epsilon" in settings:  # its scores are exact, and stay at the site
        summary, metrics = {k: v for k, v in summary.items() if k in _OF_A_PRIVATE_RUN}, []
    ratio, curves = RATIOS.get(settings.get("loss.name", "")), summary.get("curves") or {}
    description, sites = _lines(folder / "describe.csv"), summary.get("sites") or []
    if is_secure := bool(settings.get("secure")):  # only totals have left the site
        description, sites = [], []
    counts, terms = summary.get("analysed") or {}, tables.terms(summary, bool(ratio))
    roles = {site["name"]: site["training_rows"] for site in counts.get("sites") or ()}
    return {
        "summary": summary,
        "scored": with_intervals(summary),
        "title": summary_text.title(record, settings),
        "opening": summary_text.opening(summary, record, settings),
        "is_private": is_private,
        "counts": counts,
        "counted": [
            key
            for key in _COUNTS
            if counts.get(key) or key == "dropped_rows" and counts.get("read_rows")
        ],
        "headings": _COUNTS,
        "ratio": ratio,
        "scores": {key: text for key, text in _SCORES.items() if summary.get(key) is not None},
        "cautions": [summary[key] for key in _CAUTIONS if isinstance(summary.get(key), str)],
        "sites": [with_intervals(site) for site in sites if site["test_rows"]],
        "validators": [name for name, rows in roles.items() if not rows],
        "described": tables.described(
            description, record.get("target") if counts.get("event") else None
        ),
        "is_partial": any(line.get("partial") and line["mean"] for line in description),
        "terms": terms,
        "forests": figures.forests(terms, ratio),
        "path": "penalty_path" in summary and figures.penalty_path(summary["penalty_path"]),
        "roc": curves and figures.roc(curves["roc"]),
        "calibration": "calibration_groups" in curves
        and figures.calibration(curves["calibration_groups"]),
        "course": figures.course(metrics),
        "sent": sent_rows(_lines(folder / "sent.csv"), is_secure),
        "is_secure": is_secure,
        "settings": repeatable(config, "newton_rounds" in summary),
    }


def _lines(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
