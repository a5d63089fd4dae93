import cvxpy as cp
import numpy as np
import pytest
import torch

from torchdec.problems import PROBLEMS
from torchdec.problems.problem import LocalProblem

AGENTS = 5


def residuals(p, x):
    return np.concatenate(p.a) @ x - p.b.ravel()


def squares(p, x):
    return cp.sum_squares(residuals(p, x)) / 2 + AGENTS * p.ridge / 2 * cp.sum_squares(x)


def logistic(p, x):
    margins = cp.multiply(p.b.ravel(), np.concatenate(p.a) @ x)
    return cp.sum(cp.logistic(-margins)) + AGENTS * p.ridge / 2 * cp.sum_squares(x)


def half_spaces(p, x):
    sets = p.term(slice(None))
    return [sets.normal.data.numpy() @ x <= sets.offset.data.numpy()]


CASES = [
    ("least_squares", {"ridge": 0.1}, squares, None),
    ("least_squares", {}, squares, None),
    ("huber", {"noise": 3}, lambda p, x: cp.sum(cp.huber(residuals(p, x), 2)) / 2, None),
    ("logistic", {}, logistic, None),
    (
        "logistic",
        {"l1": 1.0, "ridge": 0, "features": 8},
        lambda p, x: logistic(p, x) + 5 * cp.norm1(x),
        None,
    ),
    (
        "logistic",
        {"radius": 0.5, "ridge": 0, "features": 80},
        logistic,
        lambda p, x: [cp.norm(x) <= 0.5],
    ),
    ("logistic", {"radius": 50, "ridge": 0}, logistic, None),
    ("lasso", {}, lambda p, x: squares(p, x) + 0.05 * cp.norm1(x), None),
    ("compressed_sensing", {}, lambda p, x: squares(p, x) + 0.05 * cp.norm1(x), None),
    ("geometric_median", {}, lambda p, x: sum(cp.norm(x - y) for y in p.start), None),
    (
        "residual_norms",
        {},
        lambda p, x: sum(cp.norm(a @ x - b) for a, b in zip(p.a, p.b, strict=True)),
        None,
    ),
    ("quadratic_program", {"features": 8}, squares, half_spaces),
]


@pytest.mark.parametrize(("name", "options", "objective", "constraints"), CASES)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_solutions_match_cvxpy(name, options, objective, constraints):
    problem = PROBLEMS[name](AGENTS, np.random.default_rng(1), **options)
    x = cp.Variable(len(problem.solution))
    program = cp.Problem(
        cp.Minimize(objective(problem, x)), constraints(problem, x) if constraints else []
    )
    program.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    np.testing.assert_allclose(problem.solution, x.value, atol=5e-5)


@pytest.mark.parametrize("name", sorted(set(PROBLEMS) - {"geometric_median"}))
def test_closed_form_gradients_match_autograd(name):
    problem = PROBLEMS[name](AGENTS, np.random.default_rng(1))
    x = (5 * torch.randn(2, problem.start.shape[1], dtype=torch.float64)).requires_grad_()
    local = LocalProblem(problem, range(1, 3), x)
    local.smooth_value(x).sum().backward()
    torch.testing.assert_close(local.gradient(x.detach()), x.grad)


def test_shared_constraints_are_projected_on_together():
    own, shared = (
        PROBLEMS["quadratic_program"](AGENTS, np.random.default_rng(1), 8, flag)
        for flag in (False, True)
    )
    v, x = torch.randn(1, 8, dtype=torch.float64), cp.Variable(8)
    cp.Problem(cp.Minimize(cp.sum_squares(x - v[0].numpy())), half_spaces(own, x)).solve(
        cp.CLARABEL
    )
    np.testing.assert_allclose(shared.term(slice(1))(v, 0.0)[0], x.value, atol=1e-6)
