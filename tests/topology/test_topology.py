import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdec as td
from torchdec import topology


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (topology.ring(5), nx.cycle_graph(5)),
        (topology.ring(5, directed=True), nx.cycle_graph(5, nx.DiGraph)),
        (topology.line(4), nx.path_graph(4)),
        (topology.star(5), nx.star_graph(4)),
        (topology.complete(4), nx.complete_graph(4)),
        (topology.grid(2, 3), nx.grid_2d_graph(2, 3)),
        (topology.torus(3, 4), nx.grid_2d_graph(3, 4, periodic=True)),
        (topology.exponential(9, directed=False), nx.circulant_graph(9, [1, 2, 4, 8])),
    ],
)
def test_generators_match_networkx(ours, theirs):
    np.testing.assert_array_equal(ours.weights.toarray(), td.Topology(theirs).weights.toarray())
    assert ours.edges == theirs.number_of_edges()


@given(st.integers(2, 25), st.booleans(), st.integers(0, 10**6))
def test_random_graphs_are_connected_with_stochastic_weights(agents, directed, seed):
    graph = topology.random(agents, directed=directed, seed=seed)
    assert nx.is_strongly_connected(graph.graph.to_directed())
    weights = graph.weights.toarray()
    np.testing.assert_allclose(weights.sum(0), 1)
    moduli = np.sort(np.abs(np.linalg.eigvals(weights)))
    assert graph.spectral_gap == pytest.approx(1 - moduli[-2], abs=1e-6)
    rows = torch.randn(agents, 3, dtype=torch.float64)
    np.testing.assert_allclose(td.Network(graph).mix(rows), weights @ rows.numpy(), atol=1e-14)


def test_an_arc_points_from_sender_to_receiver():
    graph = td.Topology(nx.DiGraph([("b", "a"), ("a", "c"), ("c", "b"), ("a", "b")]))
    expected = [[1 / 3, 1 / 2, 0], [1 / 3, 1 / 2, 1 / 2], [1 / 3, 0, 1 / 2]]
    np.testing.assert_allclose(graph.weights.toarray(), expected)
    np.testing.assert_allclose(td.Topology.from_matrix(expected).weights.toarray(), expected)


@pytest.mark.parametrize(
    ("rule", "hub", "leaf"),
    [
        ("metropolis", 1 / 4, 1 / 3),
        ("lazy_metropolis", 1 / 8, 1 / 6),
        ("laplacian", 1 / 4, 1 / 4),
        ("constant", 0.01, 0.01),
    ],
)
def test_weight_rules(rule, hub, leaf):
    weights = td.Topology(nx.Graph([(0, 1), (0, 2), (0, 3), (3, 4)]), rule).weights
    assert (weights[0, 1], weights[3, 4]) == pytest.approx((hub, leaf))


def test_relaxed_weights_reach_the_eigenvalue():
    weights = topology.line(6).relaxed(-1.6).weights.toarray()
    assert np.linalg.eigvalsh(weights)[[0, -1]] == pytest.approx([-1.6, 1])


@pytest.mark.parametrize(
    "graph", [topology.random(1200, 4000, directed=True), topology.grid(35, 35)]
)
@pytest.mark.long
def test_the_estimated_gap_of_a_large_graph_is_close(graph):
    moduli = np.sort(np.abs(np.linalg.eigvals(graph.weights.toarray())))
    assert graph.spectral_gap == pytest.approx(1 - moduli[-2], rel=0.1)


def test_failing_links_fail_at_their_rate_and_stay_stochastic():
    graphs = topology.failing_links(topology.complete(10), 0.3, seed=1)
    assert np.mean([graphs[k].edges for k in range(200)]) == pytest.approx(0.7 * 45, rel=0.03)
    for axis in (0, 1):
        np.testing.assert_allclose(graphs[5].weights.sum(axis), 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: td.Topology(nx.Graph([(0, 1), (2, 3), (3, 4)])), "sizes 3, 2.*largest_component"),
        (lambda: td.Topology(nx.path_graph(3, nx.DiGraph)), "not strongly connected"),
        (lambda: td.Topology.from_matrix([[0.5, 0.4], [0.4, 0.5]]), "sums to 0.9"),
        (lambda: td.Topology(nx.cycle_graph(3, nx.DiGraph), "metropolis"), "undirected"),
        (lambda: td.Topology(nx.path_graph(3), "metropolys"), "Did you mean 'metropolis'"),
        (lambda: topology.ring(0), "at least 1"),
        (lambda: topology.ring(10**9), "limit"),
        (lambda: topology.complete(10**6), "limit"),
        (lambda: topology.random(5, 2), "4 to 10 edges"),
        (lambda: topology.sequence([nx.empty_graph(3)]), "union"),
    ],
)
def test_bad_graphs(build, message):
    with pytest.raises(td.InputError, match=message):
        build()
