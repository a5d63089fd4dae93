"""Every method goes through the same tests."""

import copy
import functools
import io
import types
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np
import pytest
import recursions as printed
import torch
from processes import on_ranks
from quadratics import DIRECTED, UNDIRECTED, Quadratic, Run

import torchdec as td
from torchdec import optim

pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")


@dataclass
class Case:
    method: Any
    recursion: Any
    topology: Any
    l1: bool = False
    options: dict = field(default_factory=dict)
    limit: str = "exact"  # or "vanishing" if the step must, or "other" if tested by itself

    def run(self, lr=0.1, **more):
        if self.method is optim.OPAPC:  # it has its own
            more.pop("momentum", None)
        return Run(PROBLEM, self.method, self.topology, lr, self.l1, **self.options | more)


def with_rounds(rounds, theta=1):
    def recursion(p):
        if theta == 1:
            return printed.nids_with(p, printed.chebyshev(p.A, rounds), 1)
        mixing = printed.least_squares_polynomial(BALANCED.weights.toarray(), rounds)
        return printed.nids_with(p, mixing, theta)

    return lambda p, **options: recursion(p)


PROBLEM = Quadratic()
BALANCED = DIRECTED.with_weights("balanced")
UNBALANCED = td.topology.sequence(td.topology.failing_links(DIRECTED, 0.3)[k] for k in range(9))
THETA = {"theta": 0.2}
CASES = [
    Case(optim.EXTRA, printed.extra, UNDIRECTED),
    Case(optim.EXTRA, printed.extra, UNDIRECTED, options=THETA),
    Case(optim.PGEXTRA, printed.pg_extra, UNDIRECTED, True),
    Case(optim.PEXTRA, printed.p_extra, UNDIRECTED, True, limit="other"),
    Case(optim.NIDS, printed.nids, UNDIRECTED),
    Case(optim.NIDS, printed.nids, UNDIRECTED, True),
    Case(optim.NIDS, with_rounds(5), UNDIRECTED, True, {"rounds": 5}),
    Case(optim.NIDS, with_rounds(4, 0.6), BALANCED, True, {"rounds": 4, "theta": 0.6}),
    Case(optim.RelaySGD, printed.relay_sgd, td.topology.random(7, 6, seed=3), limit="other"),
    Case(optim.ExtraPush, printed.extra_push, DIRECTED, options=THETA),
    Case(optim.DEXTRA, printed.extra_push, DIRECTED, options=THETA),
    Case(optim.NormalizedExtraPush, printed.normalized_extra_push, DIRECTED, options=THETA),
    Case(optim.PGExtraPush, printed.pg_extra_push, DIRECTED, True, THETA),
    Case(optim.PExtraPush, printed.p_extra_push, DIRECTED, True, THETA, "other"),
    Case(optim.ADDOPT, printed.add_opt, DIRECTED),
    Case(optim.DIGing, printed.add_opt, UNDIRECTED),
    Case(optim.PushPull, printed.push_pull, DIRECTED),
    Case(optim.ADMM, printed.admm, UNDIRECTED, True, {"penalty": 0.3}),
    Case(optim.OPAPC, printed.opapc, UNDIRECTED, options={"strong_convexity": 0.01}),
    Case(optim.OPAPC, printed.opapc, UNDIRECTED, options={"strong_convexity": 0.02, "rounds": 5}),
    Case(optim.AllReduce, printed.all_reduce, DIRECTED),
    Case(optim.AllReduce, lambda p, rounds: printed.all_reduce(p), DIRECTED, options={"rounds": 2}),
    Case(optim.DDSD, printed.surplus, DIRECTED, False, {"epsilon": 0.1}, "vanishing"),
    Case(optim.DDPS, printed.surplus, DIRECTED, True, {"epsilon": 0.1}, "vanishing"),
    Case(optim.DGD, printed.dgd, UNDIRECTED, True, limit="vanishing"),
    Case(
        optim.DGD, printed.subgradient_push, UNDIRECTED, False, {"adapt_first": True}, "vanishing"
    ),
    Case(optim.SubgradientPush, printed.subgradient_push, DIRECTED, limit="vanishing"),
    Case(
        optim.SubgradientPush,
        printed.subgradient_push,
        DIRECTED,
        False,
        {"adapt_first": True},
        "vanishing",
    ),
    Case(optim.WeightBalancing, printed.weight_balancing, DIRECTED, limit="vanishing"),
    Case(optim.RowStochasticDGD, printed.row_stochastic_dgd, DIRECTED, limit="other"),
    Case(optim.DISTA, printed.dista, UNDIRECTED, True, {"q": 0.3}, "other"),
]


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.method.__name__)


def paper_setting(topology, l1, alpha=0.1):
    """Dense weights by their textbook rules, from the graph alone."""
    links = nx.to_numpy_array(topology.graph).T
    eye = np.eye(len(links))
    if topology.directed:
        column, row = ((links + eye) / (links + eye).sum(k, keepdims=True) for k in (0, 1))
    else:
        shares = links / (1 + np.maximum.outer(links.sum(0), links.sum(0)))
        column = row = shares + np.diag(1 - shares.sum(1))
    weights = PROBLEM.weights[:, None] * l1

    def prox(v, step):
        return np.sign(v) * np.maximum(np.abs(v) - step * weights, 0)

    shared = {"x0": PROBLEM.x0, "grad": PROBLEM.grad, "prox": prox, "alpha": alpha}
    return types.SimpleNamespace(A=column, R=row, links=links, at=lambda k: column, **shared)


def assert_follows(run, recursion):
    for _, expected in zip(range(60), recursion, strict=False):
        np.testing.assert_allclose(run.steps(1), expected, rtol=0, atol=1e-10)


def test_the_table_has_every_method():
    exported = (getattr(optim, name) for name in optim.__all__)
    methods = {m for m in exported if optim.DecentralizedOptimizer in getattr(m, "__mro__", ())[1:]}
    own_files = {optim.Adam, optim.LocalAdam, optim.DiLoCo, optim.RobustGossip}
    assert {case.method for case in CASES} | own_files == methods


@each(CASES)
def test_iterates_are_the_printed_recursion(case):
    setting = paper_setting(case.topology, case.l1)
    assert_follows(case.run(), case.recursion(setting, **case.options))


OWN_STEPS = np.geomspace(0.05, 1.5, 7)


def nids_with_own_steps():
    network = td.Network(UNDIRECTED, timeout=60)
    return Run(PROBLEM, optim.NIDS, network, torch.tensor(OWN_STEPS[network.local]), True)


def iterates_with_own_steps():
    return nids_with_own_steps().steps(20)


def test_nids_takes_a_step_per_agent():
    setting, run = paper_setting(UNDIRECTED, True), nids_with_own_steps()
    assert_follows(run, printed.nids_with_own_steps(setting, OWN_STEPS[:, None]))
    assert run.settles(lambda x: PROBLEM.error(x, l1=True) < 1e-9, 6000)
    for ranks in (3, 7):
        spread = np.concatenate(on_ranks(ranks, iterates_with_own_steps))
        np.testing.assert_allclose(spread, iterates_with_own_steps(), atol=1e-12)
    with pytest.raises(td.InputError, match="a step per agent.*NIDS"):
        Run(PROBLEM, optim.EXTRA, UNDIRECTED, torch.tensor(OWN_STEPS))


@pytest.mark.long
def test_a_badly_scaled_shard_does_not_slow_the_others():
    problem = Quadratic(20, rows=2)
    problem.a[0] *= 30
    steps, graph = 1.5 / np.linalg.norm(problem.a, 2, axis=(1, 2)) ** 2, td.topology.random(20)
    own = torch.tensor(np.minimum(steps, np.median(steps)))
    errors = [
        problem.error(Run(problem, optim.NIDS, graph, lr).steps(4000)) for lr in (own, steps[0])
    ]
    assert errors[0] < 1e-8 and errors[1] > 1e-2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "weight_decay or strong_convexity"),
        ({"weight_decay": 0.1, "momentum": 0.9}, "own momentum"),
        ({"weight_decay": 0.1, "l1": True}, "a prox"),
    ],
)
def test_what_opapc_refuses(options, message):
    with pytest.raises(td.InputError, match=message):
        Run(PROBLEM, optim.OPAPC, UNDIRECTED, 0.1, **options)


def test_opapc_keeps_the_solution_when_its_step_changes():
    run = Run(PROBLEM, optim.OPAPC, UNDIRECTED, 1.0, strong_convexity=0.05)
    run.steps(1000)
    for lr in (0.0, 0.1, 1.0):
        run.optimizer.param_groups[0]["lr"] = lr
        assert PROBLEM.error(run.steps(2)) < 1e-9


def test_extra_takes_a_second_matrix():
    setting = paper_setting(UNDIRECTED, False)
    shares = setting.A * setting.links * (0.3 + 0.03 * np.add.outer(range(7), range(7)))
    second = shares + np.diag(1 - shares.sum(1))
    run = Run(PROBLEM, optim.EXTRA, UNDIRECTED, 0.1, second_matrix=second)
    assert_follows(run, printed.extra(setting, second=second))


@pytest.mark.parametrize(
    ("method", "recursion", "graphs"),
    [
        (optim.DGD, printed.subgradient_push, td.topology.random_matchings(7, seed=3)),
        (optim.SubgradientPush, printed.subgradient_push, UNBALANCED),
        (optim.ADDOPT, printed.add_opt, td.topology.one_peer_exponential(7)),
    ],
)
def test_changing_graphs_advance_once_a_step(method, recursion, graphs):
    setting = paper_setting(DIRECTED, False)
    setting.at = lambda k: graphs[k].weights.toarray()
    assert_follows(Run(PROBLEM, method, graphs, 0.1), recursion(setting))


@each([case for case in CASES if case.limit == "exact"])
@pytest.mark.long
def test_exact_methods_reach_the_optimum_with_the_automatic_step(case):
    lr = optim.auto_lr(case.method, case.topology, 1.0, prox=case.l1 or None, **case.options)
    assert case.run(lr).settles(lambda x: PROBLEM.error(x, case.l1) < 1e-9, 1500)


@each([case for case in CASES if case.limit == "vanishing"])
@pytest.mark.long
def test_other_methods_near_the_optimum_as_the_step_diminishes(case):
    run = case.run(0.4)
    scheduler = optim.DiminishingLR(run.optimizer)
    early, late = (PROBLEM.error(run.steps(n, scheduler), case.l1) for n in (500, 7500))
    assert late < 0.02 and late < early / 3


@pytest.mark.parametrize(
    ("method", "graph"), [(optim.PEXTRA, UNDIRECTED), (optim.PExtraPush, DIRECTED)]
)
def test_gradient_free_methods_find_the_median(method, graph):
    points = torch.tensor([[0.0], [9], [2], [30], [-4], [5], [6]], dtype=torch.float64)
    run = Run(Quadratic(features=1), method, graph, 1.0, prox=td.prox.Distance(points))
    assert run.settles(lambda x: np.abs(x - 5).max() < 1e-9, 3000)


@pytest.mark.long
def test_row_stochastic_dgd_minimizes_the_wrong_sum():
    left = np.linalg.matrix_power(paper_setting(DIRECTED, False).R, 4096)[0] ** 0.5
    biased = copy.copy(PROBLEM)
    biased.a, biased.b = PROBLEM.a * left[:, None, None], PROBLEM.b * left[:, None]
    x = Run(PROBLEM, optim.RowStochasticDGD, DIRECTED, 0.003).steps(12_000)
    assert biased.error(x) < 0.005 and PROBLEM.error(x) > 5 * biased.error(x)


@pytest.mark.long
def test_dista_nears_the_optimum_as_it_cools():
    runs = (Run(PROBLEM, optim.DISTA, UNDIRECTED, 1.0, True, q=q) for q in (0.1, 0.01))
    warm, cool = (PROBLEM.error(run.steps(4000), l1=True) for run in runs)
    assert cool < 0.02 and cool < warm / 5


def test_all_reduce_is_exact_with_a_different_prox_at_each_agent():
    assert PROBLEM.error(Run(PROBLEM, optim.AllReduce, DIRECTED, 1.0, True).steps(500), True) < 1e-9


@functools.cache
def all_iterates():
    runs = [case.run(momentum=0.5) for case in CASES]
    return [(run.steps(25), run.optimizer.bytes_sent) for run in runs]


@pytest.mark.parametrize("ranks", [1, 3, 7])
def test_real_processes_equal_the_simulation(ranks):
    spread = zip(*on_ranks(ranks, all_iterates), strict=True)
    for case, (x, sent), parts in zip(CASES, all_iterates(), spread, strict=True):
        joined = np.concatenate([rows for rows, _ in parts])
        np.testing.assert_allclose(joined, x, rtol=0, atol=1e-12, err_msg=case.method.__name__)
        assert {count for _, count in parts} == {sent}


@each(CASES)
@pytest.mark.parametrize("done", [0, 1, 5])
def test_state_resumes_bit_for_bit(case, done):
    first, second = (case.run(momentum=0.5, dtype=torch.float32) for _ in range(2))
    first.steps(done)
    second.steps(2)
    torch.save([first.x.detach(), first.optimizer.state_dict()], file := io.BytesIO())
    x, state = torch.load(io.BytesIO(file.getvalue()))
    second.x.data.copy_(x)
    second.optimizer.load_state_dict(state)
    np.testing.assert_array_equal(second.steps(6), first.steps(6))
    assert second.optimizer.bytes_sent == first.optimizer.bytes_sent


@each(CASES)
@pytest.mark.long
def test_one_agent_is_plain_descent(case):
    problem = Quadratic(agents=1)
    if case.method in (optim.PEXTRA, optim.PExtraPush):
        problem.solution = lambda l1: problem.x0[0]
    needed = case.options if case.method is optim.OPAPC else {}
    run = Run(problem, case.method, td.topology.ring(1), 1.0, **needed)
    assert run.settles(lambda x: problem.error(x) < 1e-6, 2500)


@pytest.mark.parametrize(
    ("method", "graph"),
    [
        (optim.EXTRA, UNDIRECTED),
        (optim.NIDS, UNDIRECTED),
        (optim.ExtraPush, DIRECTED),
        (optim.ADDOPT, DIRECTED),
    ],
)
@pytest.mark.long
def test_float32_does_not_drift(method, graph):
    assert (
        PROBLEM.error(Run(PROBLEM, method, graph, 0.02, dtype=torch.float32).steps(10_000)) < 1e-4
    )


@pytest.mark.parametrize("agents", [8, 16])
@pytest.mark.long
def test_pg_extra_push_solves_a_lasso_on_directed_rings(agents):
    problem, ring = Quadratic(agents), td.topology.ring(agents, directed=True)
    run = Run(problem, optim.PGExtraPush, ring, optim.auto_lr(optim.PGExtraPush, ring, 1.0), True)
    assert run.settles(lambda x: np.abs(x - problem.solution(l1=True)).max() < 1e-7, 1000 * agents)


@pytest.mark.parametrize(
    ("method", "graph"), [(optim.NIDS, UNDIRECTED), (optim.PGExtraPush, DIRECTED)]
)
def test_momentum_and_a_changing_step_keep_the_solution(method, graph):
    run = Run(PROBLEM, method, graph, 0.05, True, momentum=0.8)
    assert PROBLEM.error(run.steps(1500), l1=True) < 1e-9
    for lr in (0.01, 0.0, 0.04):
        run.optimizer.param_groups[0]["lr"] = lr
        assert PROBLEM.error(run.steps(2), l1=True) < 1e-9
