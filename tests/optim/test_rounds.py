"""Momentum on the rounds between local steps."""

import numpy as np
import pytest
import torch
from quadratics import DIRECTED, Quadratic, Run

import torchdec as td
from torchdec import optim

pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")

CIRCULANT = td.topology.exponential(7)


@pytest.mark.parametrize(("round_lr", "eta", "kappa"), [(None, 0.6, 1.0), (0.3, 0.3, 1.3)])
def test_the_rounds_follow_their_rule(round_lr, eta, kappa):
    problem, lr, beta, theta, length = Quadratic(), 0.1, 0.6, 0.2, 3
    options = {"local_steps": length, "round_momentum": beta, "round_lr": round_lr}
    run = Run(problem, optim.ExtraPush, CIRCULANT, lr, theta=theta, **options)
    a = (np.eye(7) + sum(np.roll(np.eye(7), hop, axis=0) for hop in (1, 2, 4))) / 4
    x, y, u = problem.x0, 0, 0
    for round_ in range(8):
        start = x
        for _ in range(length):
            pull, x = a @ x - x, x + y - lr * problem.grad(x)
        u = beta * u + eta * (x - start + kappa * pull) if round_ else 0
        x, y = x + pull + u, y + theta / length * pull
        np.testing.assert_allclose(run.steps(length), x, atol=1e-12)


@pytest.mark.parametrize(
    ("graph", "beta", "round_lr"),
    [(CIRCULANT, 0.7, None), (CIRCULANT, 0.9, 0.4), (DIRECTED, 0.8, 0.2)],
)
@pytest.mark.long
def test_the_solution_stays(graph, beta, round_lr):
    options = {"local_steps": 5, "round_momentum": beta, "round_lr": round_lr}
    lr = optim.auto_lr(optim.PGExtraPush, graph, 1.0, **options)
    run = Run(Quadratic(), optim.PGExtraPush, graph, lr, True, **options)
    assert Quadratic().error(run.steps(3000), l1=True) < 1e-8


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (td.topology.ring(16, True), {"round_momentum": 0.9}, "unstable on this graph"),
        (td.topology.exponential(16), {"round_momentum": 0.9}, "a round_lr of at most"),
        (CIRCULANT, {"round_lr": 0.5}, "needs a round_momentum"),
        (CIRCULANT, {"round_momentum": 0.5, "round_lr": 0}, "round_lr"),
    ],
)
def test_unsuitable_settings_are_refused(graph, options, message):
    with pytest.raises(td.InputError, match=message):
        Run(Quadratic(graph.size), optim.ExtraPush, graph, 0.1, **options)


@pytest.mark.parametrize(
    ("graph", "beta", "round_lr"),
    [
        (td.topology.ring(8), 0.5, 0.5),
        (td.topology.exponential(8), 0.2, 0.6),
        (td.topology.exponential(16), 0.3, np.float32(0.3)),
        (td.topology.exponential(16), 0.5, None),
    ],
)
def test_the_automatic_step_is_stable_where_all_agents_have_the_full_curvature(
    graph, beta, round_lr
):
    options = {"round_momentum": beta, "round_lr": round_lr}
    problem = Quadratic(graph.size, rows=4)
    problem.a[:] = np.eye(4)
    lr = optim.auto_lr(optim.ExtraPush, graph, 1.0, **options)
    assert problem.error(Run(problem, optim.ExtraPush, graph, lr, **options).steps(1000)) < 1e-8


def test_a_parameter_that_joins_later_does_not_count_its_value_as_progress():
    run = Run(Quadratic(), optim.ExtraPush, CIRCULANT, 0.05, round_momentum=0.9, round_lr=0.4)
    run.steps(4)
    late = run.network.parameter(torch.full((7, 2), 100.0, dtype=torch.float64))
    run.optimizer.add_param_group({"params": [late]})
    run.steps(4)
    assert (late == 100).all()
