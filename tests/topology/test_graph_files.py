import json
import random
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from resaved import ENCODINGS

import torchdec as td

EDGES = "Köln,n9\nn9,n10\nn10,C#\nC#,Köln\nn9,C#\n"


def read(content, **options):
    Path("graph").write_bytes(content if isinstance(content, bytes) else content.encode())
    return td.topology.read("graph", **options)


def shape(graph):
    return list(graph.nodes), graph.directed, graph.weights.toarray().round(12).tolist()


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings(encoding):
    graph = read(ENCODINGS[encoding](EDGES))
    assert (list(graph.nodes), graph.edges) == (["C#", "Köln", "n9", "n10"], 5)


@pytest.mark.parametrize(
    "text",
    [
        *(EDGES.replace(",", separator) for separator in (" ", "\t", ";", " , ", "   ")),
        "Source,Target\n" + EDGES,
        "Links of 2024\n\nfrom;to\n" + EDGES.replace(",", ";"),
        "# a comment\n% another\n" + EDGES.replace("\n", " # why\n"),
        "4\n" + EDGES,
        EDGES.replace("\n", ",2.5\n"),
        EDGES.replace(",", " ").replace("\n", " 0,5\n"),
        EDGES.replace(",", " ").replace("\n", " {'weight': 3, 'x': 1}\n"),
        EDGES + "n9,Köln\nn9,n9\n",
        "id,target,source\n" + "".join(f"{k},{line}\n" for k, line in enumerate(EDGES.split())),
        "".join(reversed(EDGES.splitlines(keepends=True))),
    ],
)
def test_forms_of_an_edge_list(text):
    assert shape(read(text)) == shape(read(EDGES))


def write_node_link(graph, path):
    Path(path).write_text(json.dumps(nx.node_link_data(graph, edges="links")))


def write_edges(graph, path):
    lines = [f"{u} {v}" for u, v in graph.edges]
    random.Random(0).shuffle(lines)
    Path(path).write_text("\n".join(["# Directed graph"] * graph.is_directed() + lines))


def to_file(save):
    def write(graph, path):
        with open(path, "wb") as file:
            save(file, nx.to_numpy_array(graph, sorted(graph)))

    return write


WRITERS = {
    "graphml": nx.write_graphml,
    "gml": nx.write_gml,
    "pajek": nx.write_pajek,
    "json": write_node_link,
    "edges": write_edges,
    "npy": to_file(np.save),
    "csv": to_file(lambda file, a: np.savetxt(file, a, "%d", ",")),
    "mtx": to_file(lambda file, a: scipy.io.mmwrite(file, scipy.sparse.coo_array(a))),
}


@pytest.mark.parametrize("format", WRITERS)
@given(agents=st.integers(6, 14), directed=st.booleans(), seed=st.integers(0, 999))
@pytest.mark.long
def test_graphs_round_trip(format, agents, directed, seed):
    graph = td.topology.random(agents, directed=directed, seed=seed)
    shuffled = type(graph.graph)(sorted(graph.graph.edges, key=lambda edge: hash((seed, *edge))))
    WRITERS[format](shuffled, "graph")
    assert shape(td.topology.read("graph"))[1:] == shape(graph)[1:]


@pytest.mark.parametrize("save", [np.save, lambda f, a: np.savetxt(f, a, "%.7f", ";")])
def test_a_mixing_matrix_keeps_its_weights_and_direction(save):
    weights = td.topology.random(5, 8, directed=True).weights.toarray()
    with open("graph", "wb") as file:
        save(file, weights)
    np.testing.assert_allclose(td.topology.read("graph").weights.toarray(), weights, atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "weight,a,b\n1,1,2\n1,2,3\n1,3,1\n1,1,2\n",
        ",a,b\n0,1,2\n1,2,3\n2,3,1\n3,1,2\n",
        "0,1,2\n0,1,1\n1,0,1\n1,1,0\n",
        "3\n0 1 1\n1 0 1\n1 1 0\n",
        "0 1 #first\n1 2\n2 0 #last one\n",
    ],
)
def test_forms_of_a_triangle(text):
    assert shape(read(text))[1:] == shape(td.topology.ring(3))[1:]


def test_an_array_of_edges():
    np.save("graph.npy", [[0, 1], [1, 2], [2, 3]])
    assert shape(td.topology.read("graph.npy")) == shape(td.topology.line(4))


def test_a_labelled_matrix():
    graph = read(",b,a,c\nb,0,1,0\na,0,0,1\nc,1,0,0\n")
    assert sorted(graph.graph.edges) == [("a", "c"), ("b", "a"), ("c", "b")]


def test_attributes_are_weights_only_when_asked():
    text = "source,target,w\n0,1,0.1\n1,2,0.25\n"
    assert read(text).weights[0, 1] == pytest.approx(1 / 3)
    assert read(text, edge_attribute="W").weights.toarray()[1].tolist() == [0.1, 0.65, 0.25]


def test_direction():
    cycle = "0 1\n1 2\n2 0\n"
    assert not read(cycle).directed and read(cycle, directed=True).directed
    assert sorted(read(cycle, directed=True).graph.edges) == [(0, 1), (1, 2), (2, 0)]
    assert read("*Vertices 2\n*Edges\n1 2\n", directed=True).edges == 2
    assert not read("# bi-directed links\n" + cycle).directed
    assert read("source,target,directed\n0,1,true\n1,0,true\n").directed
    assert not read("# Undirected graph\n" + cycle).directed
    assert read("Source,Target,Type\n0,1,Directed\n1,0,Directed\n").directed
    assert not read('*Vertices 3\n1 "a"\n*Arcs\n*Edges\n1 2\n2 3\n').directed
    assert read("*Vertices 3\n*Arcs\n1 2\n*Edges\n2 3\n").edges == 3


def test_names_that_are_nearly_alike_warn():
    with pytest.warns(UserWarning, match="'Bonn', 'BONN.'"):
        read("Bonn,Oslo\nOslo,BONN.\n")


def test_nothing_is_dropped():
    assert read("5\n0 1\n1 2\n").size == read("0 1\n1 2\n3\n4\n").size == 5
    assert list(read("a #b\n#b c\n#c a\n# a c\nc a\n").nodes) == ["#b", "a", "c"]
    gml = (
        'graph [\nnode [ id 0 label "A" ] node [ id 1 label "A" ]\n'
        + "edge [ source 0 target 1 ]\n" * 2
        + "]"
    )
    assert (list(read(gml).nodes), read(gml).edges) == (["A (0)", "A (1)"], 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no nodes"),
        ("5 4\n1 2\n1 3\n1 4\n1 5\n", "line 1.*header"),
        ("0 1 4\n1 0 2\n2 1 3\n3 2 4\n4 3 0\n", "neighbours"),
        ("0: 1\n1: 2\n2: 0\n", "neighbours"),
        ("x,y,z\n1,1,2\n1,2,3\n", "source and target"),
        ('{"directed": "false", "nodes": [1], "links": []}', "true or false"),
        ("0.5,0.5\n0.25,0.5\n0,0.5\n", "not a square matrix"),
        ("0 1 2 3\n1 2\n", "line 1"),
        ("Rome Paris\nNew York Paris\nParis Rome\n", "line 2.*quotes"),
        ("city,other\na,b\nb,c\n", "line 1.*header"),
        ("2\n0 1\n1 2\n", "declares 2 nodes"),
        ("2000000000\n0 1\n", "limit"),
        ("0 2 3\n2 0 1\n3 1 0\n", "format"),
        ("0.33,0.33,0.33\n" * 3, "sums to 0.99"),
        (
            "%%MatrixMarket matrix coordinate pattern general\n2000000000 2000000000 1\n1 2\n",
            "limit",
        ),
        ('<?xml version="1.0"?><!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
        ("<graphml><graph>", "graphml"),
        ('{"nodes": [{"id": "a"}], "links": [{"source": "a", "target": "b"}]}', "declares 1"),
        (b"\x1f\x8b\x08\x00", "damaged"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(td.InputError, match=message):
        read(text)


def test_a_graph_in_parts_is_described_but_not_trained_on(cli):
    Path("g.txt").write_text("a b\nb [red]c\nb a\nd e\n")
    status, output = cli("inspect", "--json", "g.txt")
    assert status == 0 and (json.loads(output)["connected"], json.loads(output)["parts"]) == (
        False,
        [3, 2],
    )
    status, output = cli("train", "topology.file=g.txt")
    assert status == 2 and "sizes 3, 2" in output and "largest_component" in output
    status, output = cli(
        "train", "topology.file=g.txt", "topology.largest_component=true", "train.steps=1"
    )
    assert status == 0 and "[red]c" in output and "undirected" in output


def test_inspect_a_config(cli):
    Path("run.yaml").write_text("topology: {name: ring, agents: 8, directed: true}")
    facts = json.loads(cli("inspect", "run.yaml", "--json")[1])
    assert facts["spectral_gap"] == pytest.approx(1 - np.cos(np.pi / 8))
    assert "pg_extra_push" in facts["methods"] and "extra" not in facts["methods"]
    status, output = cli("inspect", "run.yaml", "topology.directed=false", "--draw", "ring.png")
    assert (
        status == 0 and "opapc" in output and Path("ring.png").read_bytes().startswith(b"\x89PNG")
    )


def test_names_stay_text_in_csv_and_pictures(cli):
    Path("g.csv").write_text("=1+1,$\\bad$\n$\\bad$,\x1b[2J\n")
    status, output = cli("train", "topology.file=g.csv", "train.steps=1", "out=run")
    assert status == 0 and "\x1b" not in output and "'=1+1" in Path("run/agents.csv").read_text()


def arcs(graph):
    receivers, senders = graph.weights.nonzero()
    pairs = zip(senders, receivers, strict=True)
    return sorted(f"{graph.nodes[s]}{graph.nodes[r]}" for s, r in pairs if s != r)


GRAPHML = (
    '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><key id="w" for="edge" '
    'attr.name="weight" attr.type="double"><default>0.25</default></key>'
    '<graph edgedefault="undirected"><node id="a"/><node id="b"/><node id="c"/>'
    '<edge source="a" target="b" directed="1"/><edge source="b" target="c"/></graph></graphml>'
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('digraph g { a -> b -> c; c -> a [label="x"]; }', "ab bc ca"),
        (
            '/* x */ strict Graph "g" {\nrankdir=LR; node [shape=box]\n"a":n -- {b c} // -- d\n}',
            "ab ac ba ca",
        ),
        (
            'digraph{subgraph s {edge [dir=both] a->b} b->c [label="a -> }" w=<<b>x</b>>]}',
            "ab ba bc",
        ),
        ('Creator "x" graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 ] ]', "12 21"),
        ("*Vertices 5 2\n*Matrix\n1 1 0\n0 1 1\n", "13 14 24 25 31 41 42 52"),
        (GRAPHML, "ab bc cb"),
        (GRAPHML.replace(' xmlns="http://graphml.graphdrawing.org/xmlns"', ""), "ab bc cb"),
    ],
)
def test_arcs_are_as_the_format_defines_them(text, expected):
    assert arcs(read(text)) == expected.split()


@pytest.mark.parametrize(
    ("text", "weight"),
    [
        (GRAPHML, 0.25),
        ("graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 weight 1e-05 ] ]", 1e-5),
        ("graph { edge [weight=.125]; a -- b }", 0.125),
    ],
)
def test_weights_from_defaults_and_exponents(text, weight):
    assert read(text, edge_attribute="weight").weights[1, 0] == weight


def test_of_two_pajek_networks_the_first_is_read_and_named():
    text = "*Network One\n*Vertices 2\n*Arcs\n1 2\n*Network Two\n*Vertices 3\n*Arcs\n3 1\n"
    with pytest.warns(UserWarning, match=r"the first \(One\)"):
        assert arcs(read(text)) == ["12"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("digraph {\na -- b }", "line 2: DOT needs"),
        ("digraph { a -> b", "nothing more"),
        ("digraph { a -> b } digraph { c -> d }", "one graph"),
        ('<?xml version="1.0"?><gexf></gexf>', "looks like GEXF"),
        ("c a graph\np edge 3 2\ne 1 2\ne 2 3\n", "looks like a DIMACS"),
        ("graph TD\nA --> B\n", "looks like a Mermaid"),
        ("[[0, 1], [1, 2]]", "looks like JSON"),
    ],
)
def test_no_graph_is_read_as_another_format(text, message):
    with pytest.raises(td.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("ids", "links", "about", "edges", "warning"),
    [
        ([2, 0, 3, 1], [(0, 1), (1, 2), (2, 3)], [], [(0, 2), (0, 3), (1, 3)], None),
        ([2, 0, 3, 1], [(0, 1), (1, 2), (2, 3)], {}, [(0, 2), (0, 3), (1, 3)], "read by position"),
        (["c", "a", "d", "b"], [(0, 1), (1, 2), (2, 3)], {}, [(0, 2), (0, 3), (1, 3)], None),
        ([2, 0, 3, 1], [(2, 0), (0, 3), (3, 1)], {}, [(0, 2), (0, 3), (1, 3)], None),
        ([0, 1, 3, 2], [(0, 1), (0, 2), (1, 3)], {}, [(0, 1), (0, 2), (1, 3)], "read by id"),
    ],
)
def test_links_name_ids_or_positions(ids, links, about, edges, warning):
    content = {
        "directed": False,
        "multigraph": False,
        "graph": about,
        "nodes": [{"id": node} for node in ids],
        "links": [{"source": source, "target": target} for source, target in links],
    }
    with warnings.catch_warnings(record=True, action="always") as caught:
        weights = read(json.dumps(content)).weights.toarray()
    assert np.argwhere(np.triu(weights, 1)).tolist() == [list(edge) for edge in edges]
    assert [warning in str(one.message) for one in caught] == [True] * bool(warning)
