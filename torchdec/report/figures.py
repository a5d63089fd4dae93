"""The report's plots, each as the address of an image that holds it whole."""

import base64
import io
import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

_BLUE, _GREY = "#1f5fa8", "#888888"


def forest(lines: list[dict[str, Any]], ratio: str | None) -> str | None:
    keys = ("ratio", "ratio_low", "ratio_high") if ratio else ("estimate", "low", "high")
    shown = [k for k in lines if k[keys[0]] is not None and not k["term"].startswith("intercept")]
    if not shown:
        return None
    middle, low, high = (np.array([own[key] for own in shown], float) for key in keys)
    axes = _axes(6.4, 0.9 + 0.24 * len(shown), f"{ratio} ratio" if ratio else "estimate", "")
    axes.axvline(1 if ratio else 0, color=_GREY, linewidth=1)
    axes.hlines(range(len(shown)), low, high, color=_BLUE)
    axes.plot(middle, range(len(shown)), "s", color=_BLUE, markersize=4)
    axes.set_yticks(range(len(shown)), [own["term"][:45] for own in shown], parse_math=False)
    axes.set_ylim(len(shown) - 0.5, -0.5)
    if ratio:
        axes.set_xscale("log")
        is_narrow = np.ptp(np.log10(axes.get_xlim())) < 2.5
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    return _address(axes)


def roc(points: list[list[float]]) -> str:
    axes = _square("false positive rate", "true positive rate")
    axes.plot(*([0, *own] for own in points), color=_BLUE)
    return _address(axes)


def calibration(bins: list[list[int]]) -> str:
    rows, positives = np.array(bins)
    axes, tenths = _square("predicted chance", "observed share"), np.flatnonzero(rows)
    sizes = 10 + 120 * rows[tenths] / rows.max()
    axes.scatter((tenths + 0.5) / 10, positives[tenths] / rows[tenths], sizes, _BLUE, clip_on=False)
    return _address(axes)


def course(metrics: list[tuple[int, dict[str, Any]]]) -> str | None:
    if len(metrics) < 2:
        return None
    axes = _axes(6.4, 3, "step", "loss")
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


def _square(across: str, up: str) -> Any:
    axes = _axes(3.6, 3.4, across, up)
    axes.plot([0, 1], [0, 1], ":", color=_GREY)
    axes.set(xlim=(0, 1), ylim=(0, 1.01))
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
