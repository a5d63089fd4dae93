"""Eight convex problems on 8 agents, for `solving.py`. Each comes with CVXPY's statement of it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

import torchdec as td

AGENTS = 8


@dataclass
class Problem:
    """`loss` and each term's function take the stacked x."""

    solution: np.ndarray
    loss: Any
    prox: Any = None
    terms: list = field(default_factory=list)
    central: Any = None  # CVXPY's problem, unless it is smooth
    lipschitz: float = 0.0


def times(a, x):
    return (a @ x[..., None])[..., 0]


def dealt(a, b, is_sorted=True):
    """The rows in equal shards, by default sorted by their target."""
    order = np.argsort(b, kind="stable") if is_sorted else np.arange(len(b))
    order = order[: len(b) // AGENTS * AGENTS].reshape(AGENTS, -1)
    return torch.tensor(a[order]), torch.tensor(b[order])


def solved(x, value, constraints=()):
    problem = cp.Problem(cp.Minimize(value), list(constraints))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    return {"solution": x.value.copy(), "central": problem}


def largest_curvature(a):
    return float(torch.linalg.matrix_norm(a, 2).max()) ** 2


def exponential():
    b = torch.tensor(np.random.default_rng(0).uniform(1, 20, (AGENTS, 5)))
    solution = b.mean(0).log().numpy()
    return Problem(solution, lambda x: (x.exp() - b * x).sum(1), lipschitz=float(b.mean(0).max()))


def logistic(path, every, ridge):
    a, b = datasets.load_svmlight_file(str(path))
    a, b = dealt(a.toarray()[::every], np.where(b == b.max(), 1.0, -1.0)[::every])
    model = LogisticRegression(
        C=1 / (ridge * b.numel()), fit_intercept=False, solver="newton-cholesky", tol=1e-14
    )
    model.fit(a.flatten(0, 1).numpy(), b.flatten().numpy())

    def loss(x):
        losses = torch.nn.functional.softplus(-b * times(a, x), threshold=50)
        return losses.mean(1) + ridge / 2 * x.square().sum(1)

    return Problem(model.coef_[0], loss, lipschitz=largest_curvature(a) / b.shape[1] / 4 + ridge)


def least_squares(rows, truth, noise):
    rng = np.random.default_rng(0)
    a = torch.tensor(rng.normal(size=(AGENTS, rows, len(truth))) / np.sqrt(rows))
    b = a @ torch.tensor(truth) + noise * torch.tensor(rng.normal(size=(AGENTS, rows)))
    x = cp.Variable(len(truth))
    value = cp.sum_squares(a.flatten(0, 1).numpy() @ x - b.flatten().numpy()) / 2
    parts = {"loss": lambda x: (times(a, x) - b).square().sum(1) / 2}
    return x, value, parts | {"lipschitz": largest_curvature(a)}


def lasso():
    truth = np.random.default_rng(1).normal(size=256) * (np.arange(256) % 16 == 0)
    x, value, parts = least_squares(12, truth, 0.01)
    return Problem(
        **solved(x, value + AGENTS * 0.005 * cp.norm1(x)), **parts, prox=td.prox.L1(0.005)
    )


def total_variation():
    x, value, parts = least_squares(10, np.repeat([0.0, 2.0, -1.0, 1.0], 10), 0.1)
    terms = [(td.prox.L1(0.03), lambda x: x.diff(dim=1))]
    return Problem(**solved(x, value + AGENTS * 0.03 * cp.tv(x)), **parts, terms=terms)


def half_spaces():
    rng = np.random.default_rng(1)
    x, value, parts = least_squares(10, rng.normal(size=20), 0.1)
    normals, limits = rng.normal(size=(AGENTS, 6, 20)), rng.uniform(0.1, 1, (AGENTS, 6))
    within = [normals.reshape(-1, 20) @ x <= limits.ravel()]
    normals = torch.tensor(normals)
    terms = [(td.prox.Box(upper=limits), lambda x: times(normals, x))]
    return Problem(**solved(x, value, within), **parts, terms=terms)


def standardized(load):
    a, b = load(return_X_y=True)
    return np.column_stack([(a - a.mean(0)) / a.std(0), np.ones(len(a))]), b


def svm():
    a, b = standardized(datasets.load_breast_cancer)
    (a, b), x = dealt(a, 2.0 * b - 1), cp.Variable(a.shape[1])
    margins = (a * b[..., None]).flatten(0, 1).numpy() @ x
    value = cp.sum(cp.pos(1 - margins)) / b.shape[1] + AGENTS * 0.01 / 2 * cp.sum_squares(x)
    terms = [(td.prox.Hinge(1 / b.shape[1]), lambda x: 1 - b * times(a, x))]
    return Problem(**solved(x, value), loss=lambda x: 0.01 / 2 * x.square().sum(1), terms=terms)


def least_deviations():
    a, b = standardized(datasets.load_diabetes)
    (a, b), x = dealt(a, b, is_sorted=False), cp.Variable(a.shape[1])
    value = cp.norm1(a.flatten(0, 1).numpy() @ x - b.flatten().numpy())
    terms = [(td.prox.L1(1.0), lambda x: times(a, x) - b)]
    return Problem(**solved(x, value), loss=lambda x: 0 * x.sum(1), terms=terms)


def problems(libsvm: Path | None):
    """Two of them need LIBSVM's files `mushrooms` and `a1a` in a folder."""
    found = {"exp(x) − b x": exponential}
    if libsvm:
        found["Logistic, mushrooms"] = lambda: logistic(libsvm / "mushrooms", 4, 1e-5)
        found["Logistic, a1a"] = lambda: logistic(libsvm / "a1a", 1, 1e-4)
    found |= {"Lasso": lasso, "Total variation": total_variation, "Half-spaces": half_spaces}
    return found | {"SVM": svm, "Least deviations": least_deviations}
