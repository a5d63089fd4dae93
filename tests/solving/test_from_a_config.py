"""A user's own problem in a config: solved, guarded, checked and compared."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from processes import command, on_ranks, summary
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import torchdec as td

RING = {"name": "ring", "agents": 4}
TARGETS = torch.tensor([1.0, 2, 6, 16], dtype=torch.float64)
BENDS = torch.tensor([1.0, 5, 0.2, 2], dtype=torch.float64)
CODE = """
import torch
B = torch.tensor([[1.0, 3], [2, 2], [6, 1], [3, 2]], dtype=torch.float64)

def squares(x, agents):
    return (x - B[agents]).square().sum(1) / 2

def total(x, scale):
    return scale * x.sum(1)
"""
BUDGET = [
    "topology={name: ring, agents: 4, directed: true}",
    "problem={name: 'own.py:squares', features: 2}",
    "problem.terms=[{prox: {name: box, upper: 6}, of: {name: 'own.py:total', scale: 2}}]",
    "out=run",
]


def run(objective, *words, **sections):
    config = {"problem": {"name": objective, "features": 1}, "topology": RING}
    return td.train(config | sections, *words)


def unlike_quadratics(x):
    return BENDS * (x[:, 0] - TARGETS).square() / 2


def test_terms_are_solved_on_two_processes_and_need_the_solver():
    Path("own.py").write_text(CODE)
    with pytest.raises(td.InputError, match="train.solve"):
        td.train(None, *BUDGET)
    on_ranks(2, command, "train", *BUDGET, "train.solve=true")
    np.testing.assert_allclose(torch.load("run/model.pt")["x"], [2, 1], atol=1e-6)
    found = summary()
    assert found["not_converged"] is None and found["train_loss"] == pytest.approx(3.0)
    assert max(found[name] for name in ("stationarity", "disagreement", "violation")) <= 1e-8
    assert "Sums of a solver" in Path("run/sent.csv").read_text()
    assert td.train("run/config.yaml").summary == found  # the stored config names the same run


def test_a_linear_model_is_solved_to_scikit_learns_optimum():
    a, b = load_breast_cancer(return_X_y=True)
    a = (a - a.mean(0)) / a.std(0)
    np.savetxt("rows.csv", np.column_stack([a, b]), delimiter=",")
    data = {"file": "rows.csv", "target": -1, "test_fraction": 0, "standardize": False}
    keys = {"name": "nids", "weight_decay": 0.01, "decay_biases": False}
    found = td.train(
        {"data": data, "loss": "logistic", "optimizer": keys, "train": {"solve": True}}
    )
    best = LogisticRegression(C=100 / len(a), solver="newton-cholesky", tol=1e-14).fit(a, b)
    np.testing.assert_allclose(found.model.weight.detach(), best.coef_, atol=1e-6)
    assert found.summary["not_converged"] is None


@pytest.mark.parametrize(
    "word, said",
    [
        ("train.batch_size=8", "Leave out train.batch_size"),
        ("optimizer.lr=0.1", "Leave out optimizer.lr"),
        ("model=mlp", "linear model"),
        ("optimizer=dgd", "cannot be driven"),
        ("topology.message_loss=0.1", "not sound"),
    ],
)
def test_solving_is_refused_with_noise_or_a_step(word, said):
    with pytest.raises(td.InputError, match=said):
        td.train(None, "train.solve=true", word)


def test_an_objective_keeps_its_own_argument_called_terms():
    problem = {"name": lambda x, terms: (x[:, 0] - sum(terms)).square(), "features": 1}
    found = run(None, "train.steps=200", problem=problem | {"terms": [1, 2]})
    assert found.model["x"].item() == pytest.approx(3)


@pytest.mark.parametrize("method", ["nids", "pg_extra_push", "add_opt"])
def test_the_automatic_step_falls_as_the_curvature_rises(method):
    found = run(lambda x: (x.exp() - 10 * x).sum(1), f"optimizer={method}", "train.steps=600")
    assert found.model["x"].item() == pytest.approx(math.log(10), abs=1e-7)
    assert found.summary["not_converged"] is None and found.summary["stationarity"] < 1e-6


def test_a_hinge_is_said_not_to_be_smooth():
    found = run(lambda x: ((1 - 2 * x).relu() + 0.005 * x.square()).sum(1), "train.steps=500")
    assert "smooth" in found.summary["not_converged"] and "Term" in found.summary["not_converged"]


@pytest.mark.parametrize("solve", [False, True])
@pytest.mark.parametrize("radius", [1.0, 9.0])
def test_balls_with_no_common_point_are_said_to_contradict(solve, radius):
    prox = td.prox.Ball(radius, TARGETS[:, None])
    found = run(unlike_quadratics, f"train={{solve: {solve}, steps: 1000}}", prox=prox).summary
    assert found["not_converged"] is None if radius == 9 else "contradict" in found["not_converged"]


def test_a_biased_method_is_not_called_converged():
    found = run(unlike_quadratics, "optimizer={name: dgd, lr: 0.1}", "train.steps=500")
    x = found.model["x"].item()
    slopes = BENDS * (x - TARGETS)
    share = slopes.mean().abs() / slopes.square().mean().sqrt()
    assert found.summary["stationarity"] == pytest.approx(share) and found.summary["not_converged"]


def test_a_plain_function_as_the_prox_is_said_to_be_left_out(capsys):
    run(unlike_quadratics, "train.steps=5", prox=lambda v, step: v / (1 + step))
    assert "leaves out its penalty" in " ".join(capsys.readouterr().out.split())


def test_a_comparison_has_one_reference_and_the_problems_name():
    methods = [
        {"name": "dgd", "lr": 0.1},
        {"name": "nids"},
        {"label": "solved", "name": "nids", "train": {"solve": True}},
    ]
    config = {"problem": {"name": unlike_quadratics, "features": 1}, "topology": RING}
    found = td.compare(
        config | {"train": {"steps": 300}, "compare": {"methods": methods, "seeds": 1}}
    )
    errors = {row["method"]: row["error"] for row in found.results}
    best, mixing = float(BENDS @ TARGETS / BENDS.sum()), td.topology.ring(4).weights.toarray()
    rest = np.linalg.solve(
        np.eye(4) - mixing + 0.1 * np.diag(BENDS), 0.1 * (BENDS * TARGETS).numpy()
    )
    assert errors["dgd"] == pytest.approx(np.linalg.norm(rest - best) / (2 * best), rel=1e-4)
    assert max(errors["nids"], errors["solved"]) < 1e-8
    assert found.plot().axes[0].get_title() == "unlike_quadratics"


def test_with_many_optima_no_figure_is_called_error():
    words = ["problem={name: lq_regression, rows: 9, features: 6, nonzeros: 2}", "train.steps=20"]
    (row,) = td.compare({"compare": {"methods": ["nids"]}}, *words).results
    assert row["error"] is None and row["stationarity"] > 0
