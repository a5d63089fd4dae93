"""Balanced weights, and the limits of graphs too large for a dense spectrum."""

import json
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import summary
from quadratics import Quadratic, Run

import torchdec as td
from torchdec import optim
from torchdec.optim.methods.extra_rule import theta_limit
from torchdec.optim.tuning.analysis import Analysis
from torchdec.topology import balancing

LEAST_SQUARES = [
    "train",
    "problem={name: least_squares, rows: 5, features: 20}",
    "train.steps=4000",
    "train.tolerance=1e-8",
    "train.checkpoint_every=4000",
    "out=run",
]


def chain(agents):
    """Each agent sends to the next, and to the first."""
    return nx.DiGraph([(k, k + 1) for k in range(agents - 1)] + [(k, 0) for k in range(1, agents)])


def radio(agents=50):
    rng = np.random.default_rng(0)
    places, ranges = rng.random((agents, 2)), rng.uniform(0.15, 0.45, (agents, 1))
    return nx.DiGraph(np.linalg.norm(places[:, None] - places, axis=2) < ranges)


def ring_with_a_chord():
    return nx.DiGraph([*nx.cycle_graph(40, nx.DiGraph).edges, (0, 20), (1, 30)])


def assert_doubly_stochastic_on(graph, balanced):
    weights = balanced.weights.toarray()
    np.testing.assert_allclose([weights.sum(0), weights.sum(1)], 1, rtol=0, atol=1e-14)
    assert weights.min() >= 0 and ((weights > 0) == (graph.weights.toarray() > 0)).all()


@given(st.integers(1, 40), st.booleans(), st.integers(0, 10**6))
def test_balanced_weights_are_doubly_stochastic_on_the_same_arcs(agents, directed, seed):
    graph = td.topology.random(agents, directed=directed, seed=seed)
    assert_doubly_stochastic_on(graph, graph.with_weights("balanced"))


def test_they_are_exact_even_if_sinkhorn_has_not_settled(monkeypatch):
    monkeypatch.setattr(balancing, "_MOST_ROUNDS", 3)
    assert_doubly_stochastic_on(td.Topology(chain(400)), td.Topology(chain(400), "balanced"))


@pytest.mark.parametrize(
    "graph",
    [f"name: {__file__}:chain, agents: 30", f"name: {__file__}:radio", "name: random, agents: 200"],
    ids=["chain", "radio", "random"],
)
@pytest.mark.long
def test_the_trainer_solves_lopsided_digraphs_untuned(cli, graph):
    status, output = cli(*LEAST_SQUARES, f"topology={{{graph}}}")
    assert status == 0 and summary()["error"] <= 1e-8 and "gets balanced weights" in output
    assert "weights: balanced" in Path("run/config.yaml").read_text()
    assert "finished" in cli("train", "run/config.yaml")[1]


def test_weights_stay_where_balancing_would_be_slower(cli):
    words = [f"topology.name={__file__}:ring_with_a_chord", "train.steps=1"]
    assert "keeps out_degree weights" in cli(*LEAST_SQUARES, *words)[1]
    gains = json.loads(cli("inspect", "--json", *words)[1])["balancing"]
    assert gains["balanced"]["spectral_gap"] < gains["out_degree"]["spectral_gap"]


def test_inspect_shows_what_balancing_gains(cli):
    nx.write_graphml(chain(12), "chain.graphml")
    gains = json.loads(cli("inspect", "--json", "chain.graphml")[1])["balancing"]
    limit = np.linalg.matrix_power(td.Topology(chain(12)).weights.toarray(), 1024).sum(1)
    assert gains["out_degree"]["smallest_push_sum_weight"] == pytest.approx(limit.min())
    steps = [own["pg_extra_push_step_limit"] for own in gains.values()]
    assert steps[1] > 100 * steps[0]
    assert "gets balanced weights" in cli("inspect", "chain.graphml")[1]


def test_a_script_keeps_its_default_and_is_told_the_remedy():
    graph, problem = td.Topology(chain(8)), Quadratic(8)
    with pytest.warns(UserWarning, match=r'lopsided.*with_weights\("balanced"\)'):
        Run(problem, optim.PGExtraPush, graph, 0.01)
    with warnings.catch_warnings(action="error"):
        for rule in ("balanced", "out_degree"):
            Run(problem, optim.PGExtraPush, graph.with_weights(rule), 0.01)
    assert (graph.weights != graph.with_weights("out_degree").weights).nnz == 0


@pytest.mark.parametrize(
    ("edges", "weights"), [(1200, "balanced"), (2200, "balanced"), (8000, "out_degree")]
)
@pytest.mark.long
def test_sparse_solvers_find_the_binding_eigenvalue(edges, weights):
    graph = td.topology.random(1100, edges, directed=True).with_weights(weights)
    delta = 1 - np.linalg.eigvals(graph.weights.toarray())
    delta = delta[np.abs(delta) > 1e-9]

    def radius(theta):
        root = np.sqrt(delta**2 - 4 * theta * delta)
        return np.abs([1 - (delta + root) / 2, 1 - (delta - root) / 2]).max()

    limit = theta_limit(Analysis.of(graph))
    assert radius(0.98 * limit) < 1 < radius(1.02 * limit)


def test_the_step_of_a_large_lopsided_graph_is_the_true_limit():
    graph, eye = td.topology.random(200, directed=True), np.eye(200)
    mixing, theta = graph.weights.toarray(), theta_limit(Analysis.of(graph)) / 2
    weight = np.linalg.matrix_power(mixing, 4096).sum(1)

    def radius(step):  # of the paper's two-step recursion in z, with curvature 1
        second, gain = theta * eye + (1 - theta) * mixing, np.diag(step / weight)
        return np.abs(
            np.linalg.eigvals(np.block([[eye + mixing - gain, gain - second], [eye, 0 * eye]]))
        ).max()

    limit = optim.auto_lr(optim.ExtraPush, graph, 1.0) / 0.75
    assert radius(0.95 * limit) < 1 + 1e-9 and radius(1.05 * limit) > 1 + 1e-3
