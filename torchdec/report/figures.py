"""The report's plots, each as the address of an image that holds it whole."""

import base64
import io
import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from .tables import Term

_BLUE, _GREY = "#1f5fa8", "#888888"
_MOST_TERMS = 50


def forests(terms: list[Term], ratio: str | None) -> list[str]:
    """As many as it takes for each to fit on a sheet."""
    shown = [term for term in terms if term.shown[0] is not None and not term.is_intercept]
    return [_forest(shown[k : k + _MOST_TERMS], ratio) for k in range(0, len(shown), _MOST_TERMS)]


def _forest(terms: list[Term], ratio: str | None) -> str:
    middle, low, high = np.array([term.shown for term in terms], float).T
    axes = _axes(4.6, 0.8 + 0.17 * len(terms), f"{ratio} ratio" if ratio else "estimate", "")
    axes.axvline(1 if ratio else 0, color=_GREY, linewidth=1)
    axes.hlines(range(len(terms)), low, high, color=_BLUE)
    axes.plot(middle, range(len(terms)), "s", color=_BLUE, markersize=3.5)
    labels = [
        term.label if len(term.label) <= 30 else f"{term.label[:13]}…{term.label[-16:]}"
        for term in terms
    ]
    labels = [
        f"{own}, {term.detail}" if term.detail.startswith("per") else own
        for own, term in zip(labels, terms, strict=True)
    ]
    axes.set_yticks(range(len(terms)), labels, parse_math=False, fontsize=9)
    axes.set_ylim(len(terms) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    if ratio:
        axes.set_xscale("log")
        decades = np.ptp(np.log10(axes.get_xlim()))
        logarithmic = LogLocator(
            subs=(1, 2, 5) if decades < 2 else (1,), numticks=5 if decades >= 2 else None
        )
        axes.xaxis.set_major_locator(MaxNLocator(4, min_n_ticks=3) if decades < 1 else logarithmic)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.8g}"))
        axes.xaxis.set_minor_locator(NullLocator())
    return _address(axes)


def penalty_path(lines: list[dict[str, Any]]) -> str:
    axes = _axes(4.6, 3.2, "weight of the penalty", "cross-validated loss")
    weights, scores, errors = (
        np.array([own[k] for own in lines]) for k in ("weight", "score", "std_error")
    )
    best = next(k for k, own in enumerate(lines) if own["chosen"])
    axes.errorbar(weights, scores, errors, fmt=".-", color=_BLUE, ecolor="#b8cde6")
    axes.axvline(weights[best], color="#b3261e", linestyle="--", linewidth=1)
    axes.set_xscale("log")
    # Where small weights overfit badly, the rise would flatten all else.
    top = scores[best] + 3 * max(scores[0] - scores[best], errors[best])
    if (scores + errors).max() > top:
        axes.set_ylim((scores - errors)[scores <= top].min(), top)
    above = axes.secondary_xaxis("top")
    above.set_xticks(weights[::4], [str(own["terms"]) for own in lines[::4]])
    above.xaxis.set_minor_locator(NullLocator())
    above.set_xlabel("terms")
    return _address(axes)


def roc(points: list[list[float]]) -> str:
    axes = _square("false positive rate", "true positive rate")
    axes.plot(*([0, *own] for own in points), color=_BLUE)
    return _address(axes)


def calibration(groups: list[list[float]]) -> str:
    rows, positives, predicted = np.array(groups)
    top = min(1.15 * max(predicted.max(), (positives / rows).max()), 1)
    axes = _square("mean predicted chance", "observed share", top)
    axes.scatter(predicted, positives / rows, 30, _BLUE, clip_on=False)
    return _address(axes)


def course(metrics: list[tuple[int, dict[str, Any]]]) -> str | None:
    if len(metrics) < 2:
        return None
    axes = _axes(4.6, 2.8, "step", "loss")
    for key, label in [
        ("loss", "batches"),
        ("validation_loss", "validation rows"),
        ("test_loss", "test rows"),
    ]:
        if points := [(step, own[key]) for step, own in metrics if own.get(key) is not None]:
            axes.plot(*zip(*points, strict=True), marker="." * (len(points) < 30), label=label)
    if not axes.lines:
        return None
    axes.legend(frameon=False)
    return _address(axes)


def _square(across: str, up: str, top: float = 1.0) -> Any:
    axes = _axes(3.6, 3.4, across, up)
    axes.plot([0, 1], [0, 1], ":", color=_GREY)
    axes.set(xlim=(0, top), ylim=(0, 1.01 * top))
    return axes


def _axes(width: float, height: float, across: str, up: str) -> Any:
    axes = Figure((width, height), layout="constrained").subplots()
    axes.set(xlabel=across, ylabel=up)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _address(axes: Any) -> str:
    with warnings.catch_warnings(action="ignore"):  # that the font lacks a letter
        axes.figure.savefig(stream := io.BytesIO(), format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
