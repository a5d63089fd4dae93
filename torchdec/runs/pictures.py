"""PNG pictures of graphs."""

import io
import warnings
from typing import Any

import numpy as np

from .._checks import printable
from ..topology import Topology

_MOST_DRAWN_NODES = 300
_MOST_DRAWN_ARCS = 2000
_MOST_NAMED_NODES = 60
_MOST_ARROWS = 200


def draw_graph(topology: Topology) -> bytes:
    """Nodes and links, or for a large graph the pattern of its matrix."""
    import networkx as nx

    figure, axes = new_figure(5.5, 5.5)
    figure.set_layout_engine("none")  # which would draw it twice
    axes.set_position((0.11, 0.08, 0.84, 0.85))
    arcs = topology.mixing.arcs
    axes.set_title(repr(topology).removeprefix("Topology(").removesuffix(")"))
    if topology.size > _MOST_DRAWN_NODES or len(arcs) > _MOST_DRAWN_ARCS:
        bins, sides = min(topology.size, 200), [(0, topology.size)] * 2
        counts = np.histogram2d(arcs.receivers, arcs.senders, bins, sides)[0]
        axes.imshow(np.log1p(counts), cmap="Blues", extent=(0, topology.size, topology.size, 0))
        axes.set(xlabel="sender", ylabel="receiver")
        return picture_of(figure)
    graph = nx.empty_graph(topology.size)
    graph.add_edges_from(zip(arcs.senders.tolist(), arcs.receivers.tolist(), strict=True))
    layout = nx.kamada_kawai_layout if topology.connected else lambda g: nx.spring_layout(g, seed=0)
    points = np.array(list(layout(graph).values()))
    starts, ends = points[arcs.senders], points[arcs.receivers]
    if topology.directed and len(arcs) <= _MOST_ARROWS:
        style = {"arrowstyle": "-|>", "color": "0.45", "shrinkA": 8, "shrinkB": 8}
        for start, end in zip(starts, ends, strict=True):
            axes.annotate("", end, start, arrowprops=style, zorder=1)
    else:
        axes.plot(
            *np.stack([starts, ends, starts * np.nan], 1).reshape(-1, 2).T, color="0.6", lw=0.8
        )
    named = topology.size <= _MOST_NAMED_NODES
    axes.scatter(*points.T, s=220 if named else 16, color="#9ecae1", zorder=2)
    for node, point in zip(topology.nodes if named else [], points, strict=False):
        axes.text(*point, printable(node)[:24], ha="center", va="center", size=8, parse_math=False)
    axes.set_axis_off()
    return picture_of(figure)


def new_figure(width: float, height: float) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure((width, height), layout="constrained")
    return figure, figure.add_subplot()


def picture_of(figure: Any, kind: str = "png", dpi: int = 100) -> bytes:
    with warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks
        figure.savefig(stream := io.BytesIO(), format=kind, dpi=dpi)
    figure.set_layout_engine("none")  # another format of it keeps this layout
    return stream.getvalue()
