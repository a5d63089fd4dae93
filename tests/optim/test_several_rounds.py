"""Several rounds of messages per gradient, and the graphs and rivals that go with them."""

import functools
import json

import networkx as nx
import numpy as np
import pytest
import torch
from processes import on_ranks, summary
from quadratics import DIRECTED, Quadratic, Run

import torchdec as td
from torchdec import optim

RING = td.topology.ring(16)


def steps_to(error, problem, method, graph, **options):
    run = Run(problem, method, graph, optim.auto_lr(method, graph, 1.0, **options), True, **options)
    solution = problem.solution(l1=True)
    for step in range(5, 3000, 5):
        if np.linalg.norm(run.steps(5) - solution, axis=1).max() < error * np.linalg.norm(solution):
            return step
    raise AssertionError(f"{method.__name__} did not get there on {graph}")


@pytest.mark.parametrize("agents", [40, pytest.param(200, marks=pytest.mark.long)])
@pytest.mark.parametrize("seed", range(5))
def test_automatic_rounds_take_at_most_twice_the_steps_of_all_reduce(agents, seed):
    problem = Quadratic(agents, rows=5, features=20, seed=seed)
    graph = td.topology.random(agents, directed=True, seed=seed)
    pooled = steps_to(1e-9, problem, optim.AllReduce, graph)
    assert steps_to(1e-9, problem, optim.NIDS, graph, rounds="auto") <= 2 * pooled


@pytest.mark.long
@pytest.mark.parametrize("rounds", [1, 2, 5, "auto"])
def test_the_automatic_step_is_stable_on_awkward_digraphs(rounds):
    chain = nx.DiGraph([(k, k + 1) for k in range(7)] + [(k, 0) for k in range(1, 8)])
    drawn = (td.topology.random(8, 9 + seed, directed=True, seed=seed) for seed in range(4))
    for graph in (td.Topology(chain), *drawn):
        assert steps_to(1e-5, Quadratic(8), optim.NIDS, graph, rounds=rounds)


@pytest.mark.parametrize("graph", [RING, td.topology.ring(16, directed=True)])
@pytest.mark.long
def test_float32_settles_with_8_rounds_and_stays(graph):
    problem = Quadratic(16)
    problem.x0[:] = problem.x0[0]  # rounding the first disagreement would leave a fixed offset
    run = Run(problem, optim.NIDS, graph, 0.02, dtype=torch.float32, rounds=8)
    assert problem.error(run.steps(2000)) < 1e-4
    correction = run.optimizer.state[run.x]["correction"]
    before = correction.sum(0)
    run.steps(1000)
    assert (correction.sum(0) - before).abs().max() < 1e-7  # a drift would move it


@pytest.mark.parametrize(
    ("graph", "rounds", "theta"),
    [
        (td.topology.exponential(16), 1, 0.41),
        (td.topology.exponential(16), 2, 0.65),
        (td.topology.ring(16, directed=True), 8, 0.30),
    ],
)
def test_automatic_theta(graph, rounds, theta):
    run = Run(Quadratic(16), optim.NIDS, graph, 0.1, rounds=rounds)
    assert run.optimizer.theta == pytest.approx(theta, abs=0.005)


def test_inspect_shows_the_fewest_rounds_that_leave_a_quarter(cli):
    facts = json.loads(cli("inspect", "topology={agents: 16, directed: false}", "--json")[1])
    values = np.linalg.eigvalsh(RING.weights.toarray())
    peaks = [np.polynomial.Chebyshev.basis(k, values[[0, -2]])(1) for k in range(1, 20)]
    rounds = next(k for k, peak in enumerate(peaks, 1) if 2 / (1 + peak) <= 0.25)
    assert (facts["auto_rounds"], facts["messages_per_step"]) == (rounds, 32 * rounds)
    run = Run(Quadratic(16), optim.NIDS, RING, 0.1, rounds="auto")
    run.steps(1)
    assert run.optimizer.bytes_sent == rounds * 32 * 4 * 8


def test_a_large_digraph_gets_plain_powers_or_a_refusal():
    graph = td.topology.random(1200, 4800, directed=True)
    assert steps_to(1e-6, Quadratic(1200), optim.NIDS, graph, rounds="auto") < 100
    with pytest.raises(td.InputError, match="too large.*16"):
        optim.auto_lr(optim.NIDS, graph, 1.0, rounds=17)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        (optim.NIDS, {"rounds": 0}, "rounds"),
        (optim.Adam, {"rounds": "many"}, "rounds"),
        (optim.NIDS, {"rounds": 1000}, "at most 256"),
        (optim.NIDS, {"rounds": 2, "compression": optim.Quantize(2)}, "too coarse"),
        (optim.AllReduce, {"rounds": 3}, "1, 2"),
        (optim.RelaySGD, {}, "undirected"),
    ],
)
def test_refusals(method, options, words):
    with pytest.raises(td.InputError, match=words):
        Run(Quadratic(), method, DIRECTED, 0.1, **options)


@pytest.mark.parametrize("graph", [td.topology.ring(7), DIRECTED])
@pytest.mark.long
def test_adam_with_rounds_reaches_the_optimum(graph):
    run = Run(problem := Quadratic(), optim.Adam, graph, 0.05, True, rounds=4)
    x = run.steps(800, torch.optim.lr_scheduler.CosineAnnealingLR(run.optimizer, 800))
    assert problem.error(x, l1=True) < 1e-6


@pytest.mark.long
def test_a_run_that_mixes_too_slowly_for_its_step_says_so(cli):
    words = ["train", "optimizer={name: nids, lr: 0.1}", "topology={agents: 24, directed: false}"]
    words += ["train.steps=150", "model.hidden=16"]
    assert "mixes too slowly" in cli(*words, "out=run")[1]
    assert "optimizer.rounds=11" in summary()["slow_mixing"]
    assert "mixes too slowly" not in cli(*words, "optimizer.rounds=11")[1]


def test_the_new_keys_count_as_absent_in_a_run_that_lacks_them(cli):
    for name in ("nids", "adam", "allreduce"):
        cli("train", f"optimizer={name}", "topology.directed=false", "train.steps=1", f"out={name}")
        with open(f"{name}/run.json") as file:
            assert not {"optimizer.rounds", "optimizer.theta"} & set(json.load(file)["settings"])


def summed(rounds):
    run = Run(Quadratic(), optim.AllReduce, DIRECTED, 0.3, rounds=rounds)
    return run.steps(5), run.optimizer.bytes_sent


def test_all_reduce_gives_the_same_bits_in_one_round_as_in_two():
    direct, sliced = (on_ranks(5, summed, rounds)[-1] for rounds in (1, 2))
    assert (direct[0] == sliced[0]).all()
    assert (direct[1], sliced[1]) == (5 * 7 * 6 * 32, 5 * 2 * 6 * 32)


def test_relay_sgd_is_exact_on_a_graph_with_cycles_and_in_float32():
    run = Run(problem := Quadratic(), optim.RelaySGD, td.topology.ring(7), 0.3, dtype=torch.float32)
    assert problem.error(run.steps(2000)) < 1e-5
    assert run.optimizer.bytes_sent == 2000 * 12 * 16  # a tree's arcs alone


def test_the_hypercube_is_networkx_s():
    assert nx.is_isomorphic(td.topology.hypercube(16).graph, nx.hypercube_graph(4))
    with pytest.raises(td.InputError, match="8 or 16"):
        td.topology.hypercube(12)


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.long
def test_base_graphs_keep_the_papers_theorem(degree):
    """The exact mean, within the degree, in at most 2 log_{k+1} n + 2 rounds."""
    for n in range(1, 41):
        graphs = td.topology.base(n, degree).rounds.samples
        product = functools.reduce(lambda a, b: b @ a, (g.weights.toarray() for g in graphs))
        np.testing.assert_allclose(product, 1 / n, atol=1e-14)
        assert len(graphs) <= 2 * np.log(n) / np.log(degree + 1) + 2
        assert max(own for g in graphs for _, own in g.graph.degree) <= degree


def test_base_2_graphs_have_the_papers_lengths():
    assert [td.topology.base(n).rounds.period for n in (5, 6, 8)] == [5, 4, 3]


@pytest.mark.parametrize("agents", [2, 3, 4])
def test_auto_takes_one_round_on_a_complete_graph(agents):
    run = Run(Quadratic(agents), td.optim.NIDS, td.topology.complete(agents), 0.1, rounds="auto")
    assert run.optimizer.rounds == 1
