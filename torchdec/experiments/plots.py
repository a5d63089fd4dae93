"""Plots of a comparison."""

import textwrap
from typing import Any, NamedTuple

import numpy as np

from .._checks import printable

_DASHES = ("-", "--", ":", "-.")
_MARKERS = "osD^v<>"
_PANELS_IN_A_ROW = 3


class Line(NamedTuple):
    label: str
    family: str  # lines of one family share a colour
    rows: np.ndarray  # x, median, lowest and highest


def draw_curves(panels: dict[str, list[Line]], x: str, y: str, title: str) -> Any:
    """One panel is as wide as a paper's column. Markers tell the lines apart in grey print."""
    from matplotlib.figure import Figure

    lines = [line for own in panels.values() for line in own]
    styles, across = _styles(lines), min(len(panels), _PANELS_IN_A_ROW)
    down, columns = -(-len(panels) // across), (2 if max(map(len, styles)) <= 24 else 1) * across
    size = (1.3 + 2.2 * across, 0.5 + 2 * down + 0.14 * -(-len(styles) // columns))
    figure, drawn = Figure(size, layout="constrained"), {}
    for place, (name, own) in enumerate(panels.items()):
        axes = figure.add_subplot(down, across, place + 1, sharey=figure.axes[0] if place else None)
        for label, _, (at, median, low, high) in own:
            (drawn[label],) = axes.plot(at, median, lw=1, mfc="white", mew=0.8, **styles[label])
            axes.fill_between(at, low, high, color=styles[label]["color"], alpha=0.12, lw=0)
        axes.set_xscale("log" if x == "bytes" else "linear")
        axes.set_xlabel(x, size=8)
        axes.set_ylabel("" if place % across else y, size=8)
        axes.tick_params(which="both", labelsize=7, labelleft=not place % across)
        axes.set_title(textwrap.fill(printable(name or title), 48), size=8, parse_math=False)
        axes.grid(alpha=0.25, lw=0.5)
    (_show_scores if y.endswith(("accuracy", "AUC")) else _show_decay)(axes, lines)
    if "" not in panels:
        figure.suptitle(printable(title), size=9, parse_math=False)
    layout: Any = {"loc": "outside lower center", "ncols": columns, "labelspacing": 0.3}
    legend = figure.legend(
        drawn.values(), ["-"] * len(drawn), fontsize=7, frameon=False, handlelength=3.2, **layout
    )
    for text, label in zip(legend.get_texts(), drawn, strict=True):
        text.set(text=printable(label), parse_math=False)
    return figure


def _styles(lines: list[Line]) -> dict[str, dict[str, Any]]:
    """A colour for each method and dashes for its variants. A lone method's variants get both."""
    families = {line.label: line.family for line in lines}
    order, styles = list(dict.fromkeys(families.values())), {}
    for number, (label, family) in enumerate(families.items()):
        variant = list(families.values())[:number].count(family)
        styles[label] = {
            "color": f"C{(order.index(family) if order[1:] else variant) % 10}",
            "ls": _DASHES[variant % len(_DASHES)],
            "marker": _MARKERS[number % len(_MARKERS)],
            "markevery": (0.03 * (number % 5), 0.17),
            "ms": 3.5,
        }
    return styles


def _show_decay(axes: Any, lines: list[Line]) -> None:
    values = np.concatenate([line.rows[1] for line in lines])
    values = values[np.isfinite(values) & (values > 0)]
    if len(values):  # a curve that diverges leaves the picture
        first = max(float(np.nan_to_num(line.rows[1, 0], posinf=0)) for line in lines)
        top = min(values.max() * 2, max(first, values.min()) * 100)
        axes.set(yscale="log", ylim=(values.min() / 2, top))


def _show_scores(axes: Any, lines: list[Line]) -> None:
    """The first steps would take most of the height, and tell least."""
    from matplotlib.ticker import PercentFormatter

    values = np.concatenate([line.rows[1] for line in lines])
    low = min(np.quantile(values, 0.15), *(line.rows[1, -1] for line in lines))
    margin = max(0.06 * (values.max() - low), 0.005)
    axes.set_ylim(low - margin, values.max() + margin)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
