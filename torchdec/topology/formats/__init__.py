"""Graph files."""

import re
from os import PathLike
from pathlib import Path

from ..._checks import choose
from ...errors import InputError
from ...files.foreign_formats import refuse_foreign
from ...files.text import decode, read_bytes, warn_of_twins
from ..graph import Topology
from . import delimited, dot, matrices, structured
from .listed import Listed

_MAX_BYTES = 2**29
_KINDS = "an edge list, GraphML, GML, DOT, Pajek, node-link JSON or a matrix"
_FORMATS = ("edges", "adjacency", "mixing")
_STRUCTURED = {
    r"\s*%%MatrixMarket": matrices.matrix_market,
    r"(?s)\s*(?=<[?!g])(?!.{0,500}<(gexf|html))": structured.graphml,
    r"\s*[{]": structured.node_link,
    r"(\s*%.*\n)*\s*\*(network|vertices)": structured.pajek,
    r'(\s*(#.*\n|(creator|version)\s+("[^"]*"|.*\n|\S+\s)))*\s*graph\s*\[': structured.gml,
    r'(\s*((#|//).*\n|/\*(?s:.*?)\*/))*+\s*(strict\s+)?(di)?graph\b\s*("[^"]*"|[^\s{]+)?\s*'
    r"((//.*|/\*.*?\*/)\s*)?[{]": dot.dot,
}


def read(
    path: str | PathLike[str],
    *,
    directed: bool | None = None,
    edge_attribute: str | None = None,
    format: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
) -> Topology:
    """The graph in an edge list, GraphML, GML, DOT, Pajek, node-link JSON or matrix file.

    The content tells the format. The graph may be in several parts, which `Network` refuses:
    see `Topology.largest_component`.

    Args:
        path: The file, which may be compressed.
        directed: Overrides the file. An edge list that does not say is undirected.
        edge_attribute: The attribute or column that holds each edge's mixing weight. An edge
            list's unnamed third column, and a matrix's entries, are called "weight".
        format: "edges", "adjacency" or "mixing", for a table that could be more than one.
        header: Whether an edge list's first line is a header, where that is unclear.
        encoding: The code page of a file that is neither UTF-8 nor UTF-16.
    """
    path = Path(path)
    format = format and choose("graph format", format, _FORMATS)
    data = read_bytes(path, _MAX_BYTES)
    if data.startswith(b"\x93NUMPY"):
        listed = matrices.npy(data, path, format)
    else:
        listed = _parse(decode(data, path, encoding, _KINDS), path, format, header)
    if not listed.nodes:
        raise InputError(f"{path} holds no nodes or edges. Check the path.")
    warn_of_twins(listed.nodes, str(path))
    return listed.topology(path, directed, edge_attribute)


def _parse(text: str, path: Path, format: str | None, header: bool | None) -> Listed:
    for opening, parse in _STRUCTURED.items():
        if re.match(opening, re.sub(r"\s*\n\s*", "\n", text[:20_000]), re.IGNORECASE):
            try:
                return parse(text.lstrip(), path, format)
            except InputError:
                raise
            except Exception as error:  # each parser has its own kinds
                kind = parse.__name__.replace("_", " ")
                raise InputError(
                    f"{path} begins like a {kind} file, but cannot be read as one: {error!r}. "
                    "Mend it, or export the graph again."
                ) from error
    if format is None:
        refuse_foreign(text, path, _KINDS)
    return delimited.parse(text, path, format, header)
