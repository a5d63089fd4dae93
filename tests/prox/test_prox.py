import cvxpy as cp
import numpy as np
import pytest
import torch

import torchdec as td
from torchdec import prox

RNG = np.random.default_rng(0)
V, POINTS = RNG.standard_normal((2, 3, 4, 3)) * 2
WEIGHTS, STEPS = np.array([0.3, 1.0, 2.0]), np.array([0.5, 1.5, 0.2])
W, P = torch.tensor(WEIGHTS), torch.tensor(POINTS)

# An operator, and for agent i its term or its list of constraints.
CONVEX = [
    (prox.L1(W), lambda x, i: WEIGHTS[i] * cp.sum(cp.abs(x))),
    (prox.Hinge(W), lambda x, i: WEIGHTS[i] * cp.sum(cp.pos(x))),
    (prox.SquaredL2(W), lambda x, i: WEIGHTS[i] / 2 * cp.sum_squares(x)),
    (
        prox.ElasticNet(W, 0.4),
        lambda x, i: WEIGHTS[i] * cp.sum(cp.abs(x)) + 0.2 * cp.sum_squares(x),
    ),
    (prox.Distance(P, W), lambda x, i: WEIGHTS[i] * cp.norm(x - POINTS[i], "fro")),
    (prox.GroupLasso(W), lambda x, i: WEIGHTS[i] * cp.sum(cp.norm(x, axis=1))),
    (prox.GroupLasso(W, dim=1), lambda x, i: WEIGHTS[i] * cp.sum(cp.norm(x, axis=0))),
    (prox.NuclearNorm(W), lambda x, i: WEIGHTS[i] * cp.normNuc(x)),
    (prox.Box(-W, 0.5), lambda x, i: [x >= -WEIGHTS[i], x <= 0.5]),
    (prox.NonNegative(), lambda x, i: [x >= 0]),
    (prox.Ball(W, P[0]), lambda x, i: [cp.norm(x - POINTS[0], "fro") <= WEIGHTS[i]]),
    (prox.L1Ball(10 * W), lambda x, i: [cp.sum(cp.abs(x)) <= 10 * WEIGHTS[i]]),
    (prox.Simplex(W), lambda x, i: [x >= 0, cp.sum(x) == WEIGHTS[i]]),
    (prox.HalfSpace(P, -W), lambda x, i: [cp.sum(cp.multiply(POINTS[i], x)) <= -WEIGHTS[i]]),
    (prox.Hyperplane(P, W), lambda x, i: [cp.sum(cp.multiply(POINTS[i], x)) == WEIGHTS[i]]),
]


def mcp(s, w):
    return np.where(s <= 3 * w, w * s - s**2 / 6, 1.5 * w**2)


def scad(s, w):
    middle = (2 * 3.7 * w * s - s**2 - w**2) / (2 * 2.7)
    return np.where(s <= w, w * s, np.where(s <= 3.7 * w, middle, 4.7 * w**2 / 2))


NONCONVEX = [
    (prox.L0(W), lambda s, w: w * (s != 0)),
    *((prox.Lq(W, q), lambda s, w, q=q: w * s**q) for q in (0.05, 0.3, 1 / 2, 2 / 3, 0.95, 1)),
    (prox.MCP(W, 3), mcp),
    (prox.SCAD(W, 3.7), scad),
]


def each(cases):
    return pytest.mark.parametrize(
        ("operator", "term"), cases, ids=[type(c[0]).__name__ for c in cases]
    )


def test_every_operator_is_checked():
    assert {type(operator).__name__ for operator, _ in CONVEX + NONCONVEX} == set(prox.__all__)


@each(CONVEX)
@pytest.mark.parametrize("scale", [1, 0])
def test_convex_operators_match_cvxpy(operator, term, scale):
    result = operator(torch.tensor(V * scale), torch.tensor(STEPS).view(3, 1, 1))
    for i in range(3):
        x = cp.Variable((4, 3))
        own = term(x, i)
        penalty, constraints = (0, own) if isinstance(own, list) else (own, [])
        objective = STEPS[i] * penalty + cp.sum_squares(x - V[i] * scale) / 2
        cp.Problem(cp.Minimize(objective), constraints).solve(
            cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10
        )
        np.testing.assert_allclose(result[i], x.value, atol=2e-5)
        x.value = result[i].numpy()
        assert operator.value(result)[i].item() == pytest.approx(getattr(penalty, "value", 0))


@each(NONCONVEX)
@pytest.mark.parametrize("stretch", [1, 8])
def test_nonconvex_operators_find_the_global_minimizer(operator, term, stretch):
    v, steps = np.tile(np.linspace(-9, 9, 61), (3, 1)), STEPS * stretch
    result = operator(torch.tensor(v), torch.tensor(steps)[:, None])
    grid = np.append(np.linspace(-9, 9, 36_001), 0)[:, None]
    for i, x in enumerate(result.numpy()):
        best, own = (
            steps[i] * term(abs(at), WEIGHTS[i]) + (at - v[i]) ** 2 / 2 for at in (grid, x)
        )
        assert (own <= best.min(0) + 1e-12).all()
        assert operator.value(result)[i].item() == pytest.approx(term(abs(x), WEIGHTS[i]).sum())


@each(CONVEX[:7] + NONCONVEX)
def test_a_penalty_does_nothing_at_step_zero(operator, term):
    v = torch.tensor(V).index_fill(1, torch.tensor([0]), 0).float()
    torch.testing.assert_close(operator(v, 0.0), v)


def test_a_point_outside_a_set_has_an_infinite_value():
    assert prox.Ball(1).value(torch.tensor([[0.5, 0], [2, 0]])).tolist() == [0, np.inf]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: prox.L1(-1), "weight.*-1"),
        (lambda: prox.Lq(1, 1.5), "q.*1.5"),
        (lambda: prox.Box(2, 1), "empty"),
        (lambda: prox.Box(upper=W)(torch.zeros(3, 3), 1.0), "one per agent or one per entry"),
        (lambda: prox.L1(W)(torch.zeros(2, 4), 1.0), "3 entries.*2 agents"),
        (lambda: prox.Distance(torch.zeros(5))(torch.zeros(2, 4), 1.0), r"\[5\].*\[4\]"),
        (lambda: prox.HalfSpace(torch.zeros(4), 1)(torch.zeros(2, 4), 1.0), "zero"),
        (lambda: prox.NuclearNorm(1)(torch.zeros(2, 4), 1.0), "matrix"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(td.InputError, match=message):
        build()
