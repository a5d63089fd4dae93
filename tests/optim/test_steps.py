import numpy as np
import pytest
import torch
from quadratics import Quadratic, Run

import torchdec as td
from torchdec import optim

pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")


def tight(agents):
    """Curvature L = 1 in every direction at every agent."""
    problem = Quadratic(agents, rows=3, features=3)
    problem.a = np.tile(np.eye(3), (agents, 1, 1))
    return problem


@pytest.mark.parametrize("graph", [td.topology.ring(6), td.topology.line(5).relaxed(-1.3)])
@pytest.mark.parametrize("method", [optim.EXTRA, optim.NIDS])
@pytest.mark.long
def test_the_published_bounds_are_sharp(method, graph):
    smallest = np.linalg.eigvalsh(graph.weights.toarray())[0]
    bound = 2 if method is optim.NIDS else (5 + 3 * smallest) / 4
    problem = tight(graph.size)
    assert problem.error(Run(problem, method, graph, 0.98 * bound).steps(5000)) < 1e-8
    assert problem.error(Run(problem, method, graph, 1.02 * bound).steps(3000)) > 1e3
    assert optim.auto_lr(method, graph, 1.0) == pytest.approx(0.75 * bound)


@pytest.mark.parametrize(("agents", "theta"), [(4, 0.1446), (8, 0.0380), (16, 0.0096)])
def test_automatic_theta_on_directed_rings(agents, theta):
    run = Run(Quadratic(agents), optim.ExtraPush, td.topology.ring(agents, directed=True), 0.1)
    assert run.optimizer.theta == pytest.approx(theta, abs=2e-3 * (agents == 4) + 1e-4)


def test_the_papers_theta_and_epsilon_warn_where_they_diverge():
    problem, ring = Quadratic(8), td.topology.ring(8, directed=True)
    for method, option in [(optim.ExtraPush, {"theta": 0.5}), (optim.DDSD, {"epsilon": 0.7})]:
        with pytest.warns(UserWarning, match="unstable"):
            assert problem.error(Run(problem, method, ring, 0.01, **option).steps(300)) > 1e3
    assert Run(problem, optim.DDSD, ring, 0.01).optimizer.epsilon == pytest.approx(0.044, abs=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:L1's weight has")
def test_automatic_settings_converge_on_random_digraphs():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        agents = int(rng.integers(3, 17))
        edges = int(rng.integers(agents, min(3 * agents, agents * (agents - 1)) + 1))
        graph, problem = (
            td.topology.random(agents, edges, directed=True, seed=seed),
            Quadratic(agents, seed=seed),
        )
        run = Run(
            problem, optim.PGExtraPush, graph, optim.auto_lr(optim.PGExtraPush, graph, 1.0), True
        )
        solution = problem.solution(l1=True)
        assert any(np.abs(run.steps(100) - solution).max() < 1e-6 for _ in range(300)), seed


def test_diminishing_steps():
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=2.0)
    scheduler, rates = optim.DiminishingLR(optimizer, power=1, offset=1), []
    for _ in range(3):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    assert rates == pytest.approx([1, 2 / 3, 1 / 2])


@pytest.mark.long
def test_a_large_graph_needs_no_dense_spectrum():
    graph = td.topology.random(3000, 9000, directed=True)
    problem = Quadratic(3000, rows=2, features=2)
    run = Run(problem, optim.ExtraPush, graph, optim.auto_lr(optim.ExtraPush, graph, 1.0))
    first, later = (problem.error(run.steps(count)) for count in (300, 900))
    assert 0 < run.optimizer.theta <= 0.5 and later < first
