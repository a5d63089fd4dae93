"""Gathers what a run's folder holds, and fills in the page."""

import csv
import json
from collections import Counter
from pathlib import Path
from typing import Any

from .._checks import needing
from ..config.checking import resolved
from ..config.files import read_config, to_yaml
from ..errors import InputError
from ..experiments.tables import cell_text
from ..files import disk
from ..runs.logs import read_metrics
from ..training.identity import flattened, shareable
from ..training.study.coefficients import RATIOS
from . import figures

_SCORES = {
    "test_accuracy": "accuracy",
    "test_auc": "area under the ROC curve",
    "test_c_index": "C-index",
    "test_perplexity": "perplexity",
    "test_loss": "loss",
    "error": "distance from the solution",
}
_CAUTIONS = ("not_converged", "slow_mixing", "stopped_early")


def write_report(folder: Path) -> Path:
    with needing("report", "torchdec report"):
        import jinja2

    try:
        summary = json.loads((folder / "summary.json").read_text())
        values = _values(folder, summary, flattened(read_config(folder / "config.yaml")))
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder} is not the whole folder of a finished run: {error!r}. Name the out of one."
        ) from error
    pages = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pages.globals |= {"cell": cell_text, "number": _number}
    text = pages.from_string(Path(__file__).with_name("page.html").read_text("utf-8")).render(
        values
    )
    with disk.writing(folder):
        disk.write_text(folder / "report.html", text)
    return folder / "report.html"


def _values(folder: Path, summary: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    record = json.loads(path.read_text()) if (path := folder / "data.json").exists() else {}
    metrics = read_metrics(folder / "metrics.csv")
    if is_private := "privacy.epsilon" in settings:  # its scores are exact, and stay at the site
        hidden = ("test_", "sites", "curves", "data_warnings")
        summary, metrics = {k: v for k, v in summary.items() if not k.startswith(hidden)}, []
    ratio, curves = RATIOS.get(settings.get("loss.name", "")), summary.get("curves") or {}
    description, sites = _lines(folder / "describe.csv"), summary.get("sites") or []
    if settings.get("secure"):  # only totals have left the site
        description, sites = [], []
    sent = Counter[tuple[str, str]]()
    for line in _lines(folder / "sent.csv"):
        if line["masked"] in ("yes", "no") and line["bytes"].isdecimal():  # else it was cut
            sent[line["kind"], line["masked"]] += int(line["bytes"])
    columns: dict[tuple[str, str], dict[str, Any]] = {}
    for line in description:
        columns.setdefault((line["column"], line["category"]), {})[line["site"]] = line
    return {
        "summary": summary,
        "record": record,
        "is_private": is_private,
        "loss": settings.get("loss.name"),
        "ratio": ratio,
        "scores": {key: text for key, text in _SCORES.items() if summary.get(key) is not None},
        "cautions": [summary[key] for key in _CAUTIONS if isinstance(summary.get(key), str)],
        "sites": sites,
        "columns": columns,
        "described": list(dict.fromkeys(line["site"] for line in description)),
        "forest": figures.forest(summary.get("coefficients") or [], ratio),
        "roc": curves and figures.roc(curves["roc"]),
        "calibration": curves and figures.calibration(curves["calibration"]),
        "course": figures.course(metrics),
        "sent": sorted(sent.items()),
        "settings": to_yaml(resolved(shareable(settings))),
    }


def _lines(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _number(value: Any, form: str = "#.3g") -> str:
    if value is None or value == "":
        return "–"
    is_whole = form == "#.3g" and 100 <= abs(float(value)) < 1e9
    return format(float(value), ",.0f" if is_whole else form).replace("-", "−")
