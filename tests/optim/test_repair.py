"""After agents leave or return, each method ends on the optimum of those present."""

import copy
import csv
import functools

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from processes import summary
from quadratics import DIRECTED, UNDIRECTED, Quadratic, Run

import torchdec as td
from torchdec import optim
from torchdec.topology.present_graph import bridged

pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")

PROBLEM = Quadratic()
ALL, SOME = np.ones(7, bool), np.array([0, 1, 1, 0, 1, 1, 1], bool)


@given(st.integers(2, 20), st.booleans(), st.integers(0, 10**6))
def test_a_bridged_graph_stays_strongly_connected(agents, directed, seed):
    graph, rng = (
        td.topology.random(agents, directed=directed, seed=seed),
        np.random.default_rng(seed),
    )
    present = (rng.random(agents) < 0.6) | (np.arange(agents) == seed % agents)
    compact, spread = bridged(graph, present)
    assert nx.is_strongly_connected(compact.graph.to_directed()) and compact.size == present.sum()
    assert all(present[u] and present[v] for u, v in spread.graph.edges)
    assert all(
        spread.graph.has_edge(u, v) for u, v in graph.graph.edges if present[u] and present[v]
    )


def error_among(present, x, l1):
    part = copy.copy(PROBLEM)
    part.a, part.b, part.weights = (t[present] for t in (PROBLEM.a, PROBLEM.b, PROBLEM.weights))
    return part.error(x[present], l1)


@pytest.mark.parametrize(
    ("method", "graph", "lr", "options"),
    [
        (optim.PGExtraPush, DIRECTED, 0.2, {"l1": True, "momentum": 0.3}),
        (optim.NormalizedExtraPush, DIRECTED, 0.2, {}),
        (optim.PGEXTRA, UNDIRECTED, 0.4, {"l1": True, "local_steps": 2}),
        (optim.NIDS, UNDIRECTED, torch.linspace(0.4, 1, 7), {"l1": True}),
        (optim.NIDS, DIRECTED, 0.5, {"rounds": "auto", "l1": True}),
        (optim.NIDS, UNDIRECTED, 0.5, {"rounds": 3, "compression": optim.Quantize(4)}),
        (optim.NIDS, UNDIRECTED, 0.5, {"compression": optim.Quantize(4)}),
        (optim.ADDOPT, DIRECTED, 0.1, {}),
        (optim.PushPull, DIRECTED, 0.1, {}),
        (optim.Adam, DIRECTED, 0.02, {}),
        (optim.SubgradientPush, DIRECTED, 0.02, {}),
    ],
)
@pytest.mark.long
def test_the_optimum_follows_who_is_present(method, graph, lr, options):
    run = Run(PROBLEM, method, td.Network(graph, elastic=True), lr, **options)
    run.steps(50)
    for present in (SOME, ALL):
        run.network.membership.change(present, SOME)
        bound = 0.03 if method is optim.SubgradientPush else 1e-7  # it is not exact
        error = functools.partial(error_among, present, l1=options.get("l1", False))
        assert run.settles(lambda x, error=error, bound=bound: error(x) < bound, 1000)
        assert run.network.alive == np.flatnonzero(present).tolist()


def test_a_method_without_a_repair_is_refused():
    with pytest.raises(td.InputError, match="ADMM is not sound with agents that leave.*NIDS"):
        Run(PROBLEM, optim.ADMM, td.Network(UNDIRECTED, elastic=True), 0.1)


def test_outages_from_a_config(cli):
    words = ["train", "problem=least_squares", "topology={name: random, agents: 30}", "out=run"]
    assert cli(*words, "outages.schedule=[[0, 5, 200], [7, 20, 150]]", "train.steps=900")[0] == 0
    assert summary()["error"] < 1e-8 and summary()["missing"] == []
    words += [
        "--overwrite",
        "train.steps=100",
        "outages={rate: 0.01, length: 20, schedule: [[4, 3, null]]}",
    ]
    assert cli(*words)[0] == 0 and 4 in summary()["missing"]
    with open("run/metrics.csv") as file:
        present = [int(row["agents_present"]) for row in csv.DictReader(file)]
    assert np.mean(present[2:]) == pytest.approx(29 * 0.99**20, abs=3) and summary()["error"] < 0.2
