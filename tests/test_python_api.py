"""`td.train` and `td.compare`, with names and with live objects."""

import importlib
import os
import random
import signal
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from processes import on_ranks
from torch import nn

import torchdec as td

RNG = np.random.default_rng(0)
X = RNG.standard_normal((120, 3))
Y = X @ [1.0, -2.0, 0.0] + 0.5
CENTRES = torch.arange(12.0).double().view(4, 3)


@pytest.mark.long
def test_python_and_the_command_give_the_same_bits_and_leave_no_trace(cli):
    def state():
        own = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        return own, list(sys.path), signal.getsignal(signal.SIGINT), dict(os.environ)

    for library in ("sklearn", "torch._dynamo"):  # these set variables as they load
        importlib.import_module(library)
    words, before = ["train.steps=20", "model.layers=1"], state()
    run = td.train("digits_transformer", *words)
    assert state() == before
    assert cli("train", "digits_transformer", *words, "out=other")[0] == 0
    torch.testing.assert_close(run.model.state_dict(), torch.load("other/model.pt"), rtol=0, atol=0)
    assert run.summary["steps"] == run.metrics[-1]["step"] == 20
    assert td.train("digits_transformer", *words).folder == run.folder


def live_run(loss=None):
    torch.manual_seed(1)
    model = nn.Linear(3, 1)
    before = model.weight.clone()
    run = td.train(
        {
            "dtype": "float64",
            "topology": nx.cycle_graph(4),
            "data": {"name": (X, Y), "standardize": False},
            "model": model,
            "loss": loss or "least_squares",
            "prox": td.prox.L1(1e-9),
            "optimizer": {"name": td.optim.NIDS, "lr": 0.2},
            "train": {"steps": 200, "batch_size": "full", "schedule": "constant"},
        }
    )
    assert torch.equal(model.weight, before)
    return run.model.weight.detach()


@pytest.mark.parametrize(
    "loss",
    [
        None,
        nn.MSELoss(),
        lambda out, y: (out[:, 0] - y) ** 2,
        lambda out, y: ((out - y) ** 2).mean(),
    ],
)
def test_a_dict_may_hold_live_objects(loss):
    np.testing.assert_allclose(live_run(loss), [[1, -2, 0]], atol=1e-6)


def test_it_works_on_several_ranks():
    for weight in on_ranks(2, live_run):
        np.testing.assert_allclose(weight, [[1, -2, 0]], atol=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Since the run in")
def test_a_live_classifier_predicts_and_another_object_is_another_run():
    config = {
        "model": nn.Linear(3, 2),
        "loss": nn.CrossEntropyLoss(),
        "train": {"steps": 150},
        "out": "run",
    }
    labels = np.where(Y > 0, "yes", "no")
    run = td.train(config | {"data": (X, labels)})
    np.savetxt("new.csv", X[:20], delimiter=",")
    assert (td.predict(run, "new.csv").values == labels[:20]).mean() >= 0.9
    with pytest.raises(td.InputError, match="model=it"):
        td.predict("run", "new.csv")
    with pytest.raises(td.InputError, match="other settings"):
        td.train(config | {"data": (-X, labels)})
    tensors = torch.utils.data.TensorDataset(torch.tensor(X), torch.tensor(Y > 0).long())
    assert td.train(config | {"data": tensors, "out": "other"}).summary["test_accuracy"] > 0.8


def own_objective(local):
    def whole(x):
        return (x - CENTRES).square().sum(1)

    def part(x, agents):
        return (x - CENTRES[agents]).square().sum(1)

    problem = {"name": part if local else whole, "solution": CENTRES.mean(0) - 0.5}
    config = {"problem": problem, "topology": {"agents": 4}, "prox": td.prox.L1(1.0)}
    return td.train(config, "train.steps=400").summary["error"]


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.long
def test_an_own_objective_needs_no_tuning(local):
    assert max(own_objective(local), *on_ranks(2, own_objective, local)) < 1e-8


@pytest.mark.filterwarnings("error:Converting a tensor")
def test_an_own_objective_draws_no_warning_from_torch(request):
    torch.set_warn_always(True)
    request.addfinalizer(lambda: torch.set_warn_always(False))
    assert own_objective(local=False) < 1e-8


def test_an_own_objective_and_loss_from_files(cli):
    Path("own.py").write_text(
        "def bowl(x, depth=1.0): return depth * (x - 2).square().sum(1)\n"
        "def total(x): return x.sum()\n"
        "def absolute(out, y): return (out - y).abs()\n"
    )
    words = ["train", "train.steps=50", "out=run", "--overwrite"]
    assert cli(*words, "problem={name: own.py:bowl, features: 2, depth: 3}")[0] == 0
    np.testing.assert_allclose(torch.load("run/model.pt")["x"], 2, atol=1e-6)
    assert (
        "a loss for each of the 8 rows"
        in cli(*words, "problem={name: own.py:total, features: 2}")[1]
    )
    assert cli(*words, "data=diabetes", "loss=own.py:absolute")[0] == 0


def test_the_ready_configs_are_listed_and_copied_out(cli):
    assert "papers/li_yan_1" in cli("configs")[1]
    assert cli("configs", "digits_transformer", "mine")[0] == 0
    assert cli("train", "mine/digits_transformer.yaml", "train.steps=1")[0] == 0
    Path("mine/transformer.py").write_text("mine")
    assert cli("configs", "digits_transformer", "mine")[0] == 2
    assert "Did you mean 'papers/li_yan_1'" in cli("compare", "papers/liyan_1x")[1]


def test_a_live_function_with_an_inner_one_has_the_same_name_on_every_rank():
    from torchdec.config.live import name_of

    copies = [eval("lambda xs: sorted([x for x in xs], key=lambda x: -x)", {}) for _ in range(2)]
    assert name_of(copies[0]) == name_of(copies[1])
