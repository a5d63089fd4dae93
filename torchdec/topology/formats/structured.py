"""Formats that declare their nodes and their direction: GraphML, GML, Pajek and node-link JSON."""

import itertools
import json
import re
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ...errors import InputError
from ..arcs import check_size
from .listed import Listed, from_records, node_name


def graphml(text: str, path: Path, format: str | None) -> Listed:
    import networkx as nx

    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which can expand without end. Remove them.")
    if len(re.findall(r"<graph[\s>]", text)) > 1:
        raise InputError(f"{path} holds several graphs, or nested ones. Save one graph per file.")
    root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text))
    _spell_out(root)
    graph = nx.parse_graphml(ElementTree.tostring(root, "unicode"), force_multigraph=True)
    return _from_networkx(graph, {node: node_name(node) for node in graph}, path)


def _spell_out(root: ElementTree.Element) -> None:
    """Give each element its keys' defaults, and all edges one direction, as networkx needs."""
    if not root.tag.startswith("{"):
        root.set("xmlns", "http://graphml.graphdrawing.org/xmlns")
    for key in root.iterfind("{*}key"):
        kinds = [kind for kind in ("node", "edge") if key.get("for", "all") in (kind, "all")]
        for default, kind in itertools.product(key.findall("{*}default"), kinds):
            for element in root.iterfind(f".//{{*}}{kind}"):
                if default.text and all(data.get("key") != key.get("id") for data in element):
                    tag = key.tag.removesuffix("key") + "data"
                    ElementTree.SubElement(element, tag, key=key.get("id", "")).text = default.text
    for graph in root.iterfind("{*}graph"):
        usual, edges = str(graph.get("edgedefault") == "directed"), graph.findall("{*}edge")
        one_way = [edge.attrib.pop("directed", usual).lower() in ("true", "1") for edge in edges]
        if edges:
            graph.set("edgedefault", "directed" if any(one_way) else "undirected")
        for edge, is_arc in zip(edges, one_way, strict=True):
            if graph.get("edgedefault") == "directed" and not is_arc:
                back = ElementTree.SubElement(graph, edge.tag)
                back.attrib = {"source": edge.attrib["target"], "target": edge.attrib["source"]}
                back.extend(edge)


def gml(text: str, path: Path, format: str | None) -> Listed:
    import networkx as nx

    # networkx refuses parallel edges that are not declared, and text that is not ASCII.
    text = re.sub(r"(?m)^\s*multigraph\s+\d", "", text)
    opening = r'(?mi)^((\s*(creator|version)\s+("[^"]*"|\S+))*\s*graph\s*\[)'
    text = re.sub(opening, "graph [ multigraph 1 ", text, count=1)
    # It also reads 1e-05 as 1.
    number = r'"[^"]*"|(?<![\w.])(\d+)([eE][-+]?\d+)'
    text = re.sub(number, lambda found: f"{found[1]}.0{found[2]}" if found[1] else found[0], text)
    graph = nx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label=None)
    return _from_networkx(graph, _labels_if_distinct(dict(graph.nodes(data="label"))), path)


def node_link(text: str, path: Path, format: str | None) -> Listed:
    import networkx as nx

    data = json.loads(text)
    keys = [key for key in ("links", "edges") if key in data]
    if len(keys) != 1 or "nodes" not in data:
        raise InputError(f'{path} is not node-link JSON: it needs "nodes", and "links" or "edges".')
    if data.get("directed") not in (None, True, False):
        raise InputError(
            f'In {path}, "directed" is {data["directed"]!r}. Write true or false, bare.'
        )
    nodes = [node if isinstance(node, dict) else {"id": node} for node in data["nodes"]]
    if keys == ["links"] and _links_name_positions(data, nodes, path):
        ids = [node.get("id", position) for position, node in enumerate(nodes)]
        for link in data["links"]:
            link |= {end: ids[link[end]] for end in ("source", "target")}
    data |= {"nodes": nodes, "multigraph": True, "graph": {}}
    graph = nx.node_link_graph(data, edges=keys[0])
    if len(graph) != len(nodes):
        raise InputError(
            f"{path} declares {len(nodes)} nodes, but its ids and links name {len(graph)}. Give "
            "each node its own id, and use those ids in the links."
        )
    return _from_networkx(graph, {node: node_name(node) for node in graph}, path)


def _links_name_positions(data: dict[str, Any], nodes: list[dict[str, Any]], path: Path) -> bool:
    """networkx 1 and D3 name a link's ends by their places in "nodes", and not by their ids."""
    ids = [node.get("id", position) for position, node in enumerate(nodes)]
    links = [(link["source"], link["target"]) for link in data["links"]]
    ends = [end for link in links for end in link]
    if not all(type(end) is int and 0 <= end < len(ids) for end in ends):
        return False
    place = {node: position for position, node in enumerate(ids) if type(node) in (int, float)}
    if not set(ends) <= set(place) or isinstance(data.get("graph"), list):  # a list until 1.9
        return True
    by_id = [(place[source], place[target]) for source, target in links]
    as_edge = tuple if data.get("directed") else frozenset

    def in_networkx_order(pairs: list[tuple[int, int]]) -> bool:
        """It lists links node by node, and an undirected one under the earlier of its nodes."""
        sources = [source for source, _ in pairs]
        forward = data.get("directed") or all(source <= target for source, target in pairs)
        return "multigraph" in data and bool(forward) and sources == sorted(sources)

    if set(map(as_edge, by_id)) == set(map(as_edge, links)) or not in_networkx_order(links):
        return False
    positions = not in_networkx_order(by_id)
    warnings.warn(
        f"The links of {path} may name nodes by id or, as networkx 1 does, by position, and are "
        f'read by {"position" if positions else "id"}. To say ids, rename "links" to "edges". To '
        'say positions, write "graph": [].',
        stacklevel=2,
    )
    return positions


def pajek(text: str, path: Path, format: str | None) -> Listed:
    """Read here because networkx takes the direction from the first section, even an empty one."""
    section, count, row, first_mode = "", 0, 0, 0
    blocks = list(re.finditer(r"(?im)^[ \t]*\*network\b(.*)", text))
    if blocks[1:]:
        text, title = text[: blocks[1].start()], blocks[0][1].strip() or "unnamed"
        warnings.warn(
            f"{path} holds {len(blocks)} networks, and the first ({title}) is read. For another, "
            "save it as a file of its own.",
            stacklevel=2,
        )
    labels: dict[int, Any] = {}
    found: dict[str, list[tuple[int, int, dict[str, Any]]]] = {"*arcs": [], "*edges": []}
    for number, line in enumerate(text.split("\n"), 1):
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        if not cells or cells[0].startswith("%"):
            continue
        if cells[0].startswith("*"):
            section = cells[0].lower()
            if section in ("*partition", "*vector"):
                break
            if section == "*vertices":
                if count:
                    raise InputError(f"{path}, line {number}, begins a second network. Keep one.")
                count = check_size(int(cells[1]))
                first_mode = int(cells[2]) if cells[2:] and cells[2].isdecimal() else 0
            row = 0
        elif section == "*vertices":
            labels[int(cells[0])] = cells[1] if len(cells) > 1 else cells[0]
        elif section in found:
            weight = {"weight": cells[2]} if len(cells) > 2 else {}
            found[section].append((int(cells[0]), int(cells[1]), weight))
        elif section.removesuffix("list") in found:
            found[section[:-4]] += [(int(cells[0]), int(cell), {}) for cell in cells[1:]]
        elif section == "*matrix":
            row += 1
            offset = (
                first_mode if len(cells) == count - first_mode else 0
            )  # two modes: a row by the others
            if len(cells) + offset != count:
                raise InputError(
                    f"{path}, line {number}: a row of the matrix has {len(cells)} entries, not "
                    f"{count - first_mode}. Mend it."
                )
            entries = enumerate(cells, offset + 1)
            found["*edges" if offset else "*arcs"] += [
                (row, k, {"weight": c}) for k, c in entries if float(c)
            ]
        else:
            raise InputError(f"{path}, line {number}: Pajek has no section {section!r}. Remove it.")
    arcs, edges = found["*arcs"], found["*edges"]
    edges = edges + arcs + ([(v, u, weight) for u, v, weight in edges] if arcs else [])
    for vertex in (end for edge in edges for end in edge[:2] if not 1 <= end <= count):
        raise InputError(f"{path} declares {count} vertices but uses vertex {vertex}. Mend either.")
    labels = {vertex: labels.get(vertex, vertex) for vertex in range(1, count + 1)}
    names = _labels_if_distinct(labels)
    edges_by_name = [(names[u], names[v], weight) for u, v, weight in edges]
    listed = from_records(list(names.values()), edges_by_name, directed=bool(arcs))
    listed.labels = {names[vertex]: label for vertex, label in labels.items()}
    return listed


def _labels_if_distinct(labels: dict[Any, Any]) -> dict[Any, Hashable]:
    """In GML and Pajek, an id is only a position, and the label is the node's name."""
    names = {node: node_name(node if label is None else label) for node, label in labels.items()}
    return names if len(set(names.values())) == len(names) else {n: node_name(n) for n in labels}


def _from_networkx(graph: Any, names: dict[Any, Hashable], path: Path) -> Listed:
    if len(set(names.values())) < len(names):
        raise InputError(f"{path} has two ids that spell one number, like 1 and 1.0. Rename one.")
    edges = [(names[u], names[v], data) for u, v, data in graph.edges(data=True)]
    listed = from_records(list(names.values()), edges, graph.is_directed())
    for node, data in graph.nodes(data=True):
        if (label := data.get("label", data.get("name", ""))) != "":
            listed.labels[names[node]] = str(label)
    return listed
