"""`torchdec train`: what it learns, and what it leaves in its folder."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from processes import command, on_ranks, python, summary, torchrun
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.linear_model import Lasso, LogisticRegression
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from torchdec.data.partitions import hold_out

EXACT = [
    "dtype=float64",
    "topology.directed=false",
    "optimizer.name=nids",
    "optimizer.lr=auto",
    "optimizer.momentum=0.5",
    "model=linear",
    "data.test_fraction=0",
    "train.batch_size=full",
    "train.schedule=constant",
    "train.steps=40000",
    "train.tolerance=1e-11",
    "train.checkpoint_every=40000",
    "out=run",
]


@pytest.mark.long
def test_the_built_in_job(cli):
    status, output = cli("train")
    (folder,) = Path("runs").glob("default-*")
    result = summary(folder)
    assert status == 0 and "worst agent accuracy" in output
    assert result["worst_agent_accuracy"] >= 0.95
    assert (result["steps"], result["agents"], result["resumed_from"]) == (1500, 8, 0)
    assert result["bytes_sent"] == 1500 * 8 * 4810 * 4
    events = EventAccumulator(str(folder)).Reload()
    wanted = {
        "loss",
        "test_accuracy",
        "worst_agent_accuracy",
        "consensus_error",
        "sparsity",
        "lr",
        "bytes_sent",
    }
    assert wanted <= set(events.Tags()["scalars"]) and events.Tags()["images"] == ["graph"]
    assert events.Scalars("test_accuracy")[-1].value == pytest.approx(result["test_accuracy"])

    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    model.load_state_dict(torch.load(folder / "model.pt"))
    digits, scaling = load_digits(), json.loads((folder / "data.json").read_text())
    _, test = hold_out(np.arange(1797), 0.2, 0)
    guesses = model(
        torch.tensor((digits.data[test] - scaling["mean"]) / scaling["scale"]).float()
    ).argmax(1)
    assert (guesses.numpy() == digits.target[test]).mean() == result["test_accuracy"]


def test_the_built_in_job_under_torchrun(cli):
    words = ["train", "train.steps=60", "--overwrite"]
    status, output = torchrun(2, "-m", "torchdec", *words, "out=run")
    assert status == 0 and output.count("test accuracy") == 1, output
    assert cli(*words, "out=here")[0] == 0
    torch.testing.assert_close(torch.load("run/model.pt"), torch.load("here/model.pt"))


def standardized(x):
    return (x - x.mean(0)) / x.std(0)


def test_a_lasso_with_an_intercept_matches_scikit_learn(cli):
    assert cli("train", *EXACT, "data.name=diabetes", "loss=least_squares", "prox.weight=1")[0] == 0
    x, y = load_diabetes(return_X_y=True)
    theirs, ours = Lasso(1.0, tol=1e-14).fit(standardized(x), y), torch.load("run/model.pt")
    np.testing.assert_allclose(ours["weight"][0], theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours["bias"], theirs.intercept_, atol=1e-6)
    assert summary()["sparsity"] == (theirs.coef_ == 0).mean() > 0 and summary()["steps"] < 40_000


@pytest.mark.long
def test_very_unequal_shards_give_the_pooled_logistic_regression(cli):
    changes = [
        "data.name=breast_cancer",
        "data.partition=dirichlet",
        "data.alpha=0.5",
        "model.bias=false",
    ]
    assert (
        cli(
            "train",
            *EXACT,
            *changes,
            "loss=logistic",
            "prox=elastic_net",
            "prox.l1=0",
            "prox.l2=0.1",
        )[0]
        == 0
    )
    x, y = load_breast_cancer(return_X_y=True)
    theirs = LogisticRegression(
        C=10 / len(y), fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    np.testing.assert_allclose(
        torch.load("run/model.pt")["weight"], theirs.fit(standardized(x), y).coef_, atol=1e-6
    )


@pytest.mark.parametrize(
    "task",
    [
        ["data.partition=dirichlet", "train.clip_grad_norm=1"],
        ["problem=quadratic_program", "problem.features=5"],
        ["optimizer=add_opt", "topology.message_loss=0.2", "model=linear", "optimizer.lr=auto"],
    ],
)
def test_results_do_not_depend_on_the_placement(cli, task):
    words = ["train", "dtype=float64", "train.steps=30", *task]
    cli(*words, "out=alone")
    (status, output), *others = on_ranks(3, command, *words, "out=run")
    assert status == 0 and others == [(0, "")] * 2, output
    torch.testing.assert_close(
        torch.load("run/model.pt"), torch.load("alone/model.pt"), rtol=0, atol=1e-10
    )
    for key in ("train_loss", "worst_agent_accuracy", "error", "consensus_error", "bytes_sent"):
        assert summary()[key] == pytest.approx(summary("alone")[key])


def test_the_saved_config_runs_again(cli):
    cli(
        "train",
        "train.epochs=2",
        "optimizer.local_optimizer=adamw",
        "optimizer.momentum=0",
        "out=run",
    )
    assert summary()["steps"] == 12
    assert "finished" in cli("train", "run/config.yaml")[1]
    assert cli("train", "run/config.yaml", "out=again")[0] == 0
    torch.testing.assert_close(
        torch.load("run/model.pt"), torch.load("again/model.pt"), rtol=0, atol=0
    )


def test_a_problem_stops_at_its_tolerance(cli):
    assert (
        cli("train", "problem=lasso", "train.tolerance=1e-6", "train.steps=9000", "out=run")[0] == 0
    )
    with open("run/metrics.csv") as file:
        errors = [float(row["error"]) for row in csv.DictReader(file)]
    assert errors[-1] <= 1e-6 < errors[-2]


@pytest.mark.parametrize("task", [["problem=lasso", "optimizer.lr=9/L"], ["optimizer.lr=1e4"]])
def test_divergence_stops_at_once(cli, task):
    status, output = cli("train", *task, "out=run")
    assert status == 1 and "smaller optimizer.lr" in output
    assert int(output.split("diverged at step ")[1].split(":")[0]) < 30
    assert not Path("run/summary.json").exists()


def test_a_nan_on_one_rank_ends_the_job_with_that_cause():
    Path("net.py").write_text(
        "import os, torch\n"
        "class Net(torch.nn.Linear):\n"
        "    calls = 0\n"
        "    def forward(self, x):\n"
        "        self.calls += self.training\n"
        "        bad = self.calls > 20 and os.environ['RANK'] == '2'\n"
        "        return super().forward(x) * (torch.nan if bad else 1)\n"
    )
    for status, output in on_ranks(3, command, "train", "model.name=net.py:Net", "timeout=30"):
        assert status == 1 and "the loss of agent 6 is NaN" in output


@pytest.mark.long
def test_bfloat16_learns(cli):
    assert cli("train", "dtype=bfloat16", "train.steps=150", "out=run")[0] == 0
    assert summary()["test_accuracy"] > 0.8


def test_imports_stay_light_and_a_missing_library_gives_its_install_line():
    heavy = {"lightning", "transformers", "accelerate", "pandas", "torchvision", "tensorboard"}
    heavy |= {"sklearn", "matplotlib"}
    script = (
        "import random, sys, torchdec as td\n"
        "state = random.getstate()\n"
        "import torchdec.cli\n"
        "assert 'torch' not in sys.modules\n"
        "[getattr(td, name) for name in td.__all__]\n"
        "assert random.getstate() == state\n"
        f"assert not {heavy} & set(sys.modules)\n"
        "for name in ('lightning', 'transformers', 'accelerate'):\n"
        "    sys.modules[name] = None\n"
        "    try: getattr(td, name)\n"
        "    except ImportError as error: print(error)\n"
        "torchdec.cli.main(['train', '--help'])"
    )
    status, output = python("-c", script)
    assert status == 0 and "--overwrite" in output, output
    assert re.findall(r"pip install (\w+)", output) == ["lightning", "transformers", "accelerate"]


def write_model_with_a_helper(folder, factor):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "scale_of_net.py").write_text(f"FACTOR = {factor}\n")
    Path(folder, "net.py").write_text(
        "import torch\nimport scale_of_net\n\n\nclass Net(torch.nn.Linear):\n"
        "    def forward(self, x):\n        return scale_of_net.FACTOR * super().forward(x)\n"
    )


def test_a_helper_module_that_differs_is_named():
    words = ["train", "model=code{rank}/net.py:Net", "train.steps=2", "out=run"]
    write_model_with_a_helper("code0", 1), write_model_with_a_helper("code1", 1)
    assert not any("not the same" in output for _, output in on_ranks(2, command, *words))
    write_model_with_a_helper("code1", 22)
    assert "is not the same here as on rank 1" in " ".join(
        on_ranks(2, command, *words)[0][1].split()
    )
    write_model_with_a_helper("code0", 22)
    assert "the code that model imports changed" in " ".join(
        on_ranks(2, command, *words)[0][1].split()
    )
