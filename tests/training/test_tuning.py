"""`lr: auto` and `momentum: auto`, and what a run says when it has not converged."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from processes import ROOT, command, on_ranks, summary
from sklearn.linear_model import ElasticNet, LogisticRegression

FULL = [
    "train",
    "dtype=float64",
    "data={file: rare.csv, test_fraction: 0, standardize: false}",
    "model=linear",
    "optimizer.lr=auto",
    "optimizer.momentum=0",
    "train={batch_size: full, schedule: constant, steps: 1500}",
    "out=run",
]


@pytest.fixture
def table():
    """Columns whose scales differ 10,000-fold."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((240, 5)) * [100, 1, 1, 0.01, 0]
    y = (x @ [0.01, 1, 0, 100, 0] + rng.logistic(size=240) > 0).astype(int)
    np.savetxt(
        "rare.csv", np.column_stack([x, y]), delimiter=",", header="a,b,c,d,e,y", comments=""
    )
    return x, y


@pytest.mark.parametrize(
    "method", [["topology=exponential"], ["optimizer.name=nids", "topology.directed=false"]]
)
@pytest.mark.long
def test_a_step_per_column_finds_the_same_optimum(cli, table, method):
    penalty = ["loss=least_squares", "prox.weight=0.001", "optimizer.weight_decay=null"]
    status, output = cli(*FULL, *method, *penalty, "data.partition=dirichlet", "data.alpha=5")
    assert status == 0 and "a step per column" in output and "not converged" not in output
    assert ("a step per agent" in output) == ("optimizer.name=nids" in method)
    theirs = ElasticNet(0.001, l1_ratio=1, tol=1e-14).fit(*table)
    np.testing.assert_allclose(torch.load("run/model.pt")["weight"][0], theirs.coef_, atol=1e-6)


def test_steps_per_column_and_agent_do_not_depend_on_the_placement(cli, table):
    words = [*FULL, "optimizer.name=nids", "topology.directed=false", "train.steps=20"]
    cli(*words, "out=alone")
    on_ranks(2, command, *words, "train.steps=10")
    on_ranks(3, command, *words)
    torch.testing.assert_close(torch.load("run/model.pt"), torch.load("alone/model.pt"))


@pytest.mark.long
def test_opapc_from_a_config_finds_the_pooled_logistic_regression(cli, table):
    words = ["optimizer={name: opapc, weight_decay: 1e-3}", "topology=torus", "prox=null"]
    words += ["loss=logistic", "model.bias=false", "data.standardize=true"]
    assert cli(*FULL, *words)[0] == 0
    x, y = table
    x = (x - x.mean(0)) / np.where(x.std(0), x.std(0), 1)
    theirs = LogisticRegression(
        C=1e3 / 240, fit_intercept=False, tol=1e-12, solver="newton-cholesky"
    )
    np.testing.assert_allclose(
        torch.load("run/model.pt")["weight"], theirs.fit(x, y).coef_, atol=1e-6
    )


@pytest.mark.parametrize(
    "setting",
    [
        ["problem={name: least_squares, rows: 2, features: 42, ridge: 1e-3}"],
        ["problem={name: logistic, rows: 2, features: 30, ridge: 3e-3, l1: 1e-3}"],
        [
            "problem={name: logistic, rows: 2, features: 30, ridge: 3e-3}",
            "optimizer.name=nids",
            "topology.directed=false",
        ],
    ],
)
@pytest.mark.long
def test_automatic_momentum_takes_a_fraction_of_the_steps(cli, setting):
    words = ["train", "topology={name: random, agents: 16}", "train.tolerance=1e-6", *setting]
    words += ["train.checkpoint_every=100000"]
    assert cli(*words, "optimizer.momentum=auto", "train.steps=12000", "out=run")[0] == 0
    assert summary()["error"] <= 1e-6
    cli(*words, f"train.steps={3 * summary()['steps']}", "out=plain")
    assert summary("plain")["error"] > 1e-6


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "known only for problems and linear models"),
        (["problem=compressed_sensing"], "weight_decay or a ridge"),
        (["problem=lasso", "optimizer=ddsd"], "no rule for its momentum"),
    ],
)
def test_automatic_momentum_says_what_it_lacks(cli, words, message):
    status, output = cli("train", *words, "optimizer.momentum=auto")
    assert status == 2 and message in output


@pytest.mark.parametrize(
    ("task", "sign"),
    [(["model=linear"], "gradient"), ([], "training loss"), (["problem=lasso"], "error")],
)
def test_a_run_that_ends_far_from_converged_says_so(cli, task, sign):
    status, output = cli("train", *task, "optimizer.lr=1e-5", "train.steps=20", "out=run")
    assert status == 0 and "not converged" in output and sign in summary()["not_converged"]


@pytest.mark.parametrize("default_folder", [False, True])
@pytest.mark.long
def test_a_released_run_keeps_its_weights_and_its_step(cli, default_folder):
    words = ["train", "dtype=float64", "data=iris", "model=linear", "optimizer.lr=auto"]
    words += ["topology={name: random, agents: 6, edges: 9, seed: 1}", "train.schedule=constant"]
    folder = Path("runs/default-05305082" if default_folder else "run")
    shutil.copytree(ROOT / "tests/stored/format-1-auto", folder)
    if default_folder:
        assert "finished" in cli(*words, "train.steps=20")[1]
    for steps in (30, 40):
        assert cli(*words, f"train.steps={steps}", f"out={folder}")[0] == 0
    ours, released = (torch.load(folder / name) for name in ("model.pt", "model-at-40.pt"))
    torch.testing.assert_close(ours, released, rtol=0, atol=1e-12)
    assert "gets balanced" in cli(*words, "train.steps=2", f"out={folder}", "--overwrite")[1]
