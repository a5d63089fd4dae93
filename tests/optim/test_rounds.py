"""Momentum on the rounds between local steps."""

import numpy as np
import pytest
from quadratics import DIRECTED, Quadratic, Run

import torchdec as td
from torchdec import optim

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
