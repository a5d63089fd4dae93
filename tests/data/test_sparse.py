import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from processes import command, on_ranks
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Ridge

import torchdec as td

RNG = np.random.default_rng(0)
X = sp.csr_matrix(RNG.normal(size=(120, 30)) * (RNG.random((120, 30)) < 0.15))
Y = (X @ RNG.normal(size=(30, 3))).argmax(1)
RUN = {
    "topology": {"name": "ring", "agents": 4},
    "model": "linear",
    "optimizer": {"name": "nids", "lr": "auto"},
    "dtype": "float64",
    "train": {"steps": 30, "batch_size": 8},
}
OUT = (f"run{k}" for k in itertools.count())


def train(data, *overrides, **keys):
    return td.train(RUN | {"data": data, "out": next(OUT)} | keys, *overrides)


def weights(run):
    return torch.cat([p.detach().flatten() for p in run.model.parameters()])


@pytest.mark.parametrize("batch", [8, "full"])
@pytest.mark.parametrize(
    "model", [[], ["model=mlp", "optimizer.lr=0.1"], ["prox={name: l1, weight: 0.01}"]]
)
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchdec.errors.SiteWarning")
def test_sparse_and_dense_copies_give_the_same_weights(model, batch):
    dump_svmlight_file(X, Y, "table")
    sp.save_npz("table.npz", X.tocsc())
    np.savez("table.npz", **np.load("table.npz"), y=Y)
    sp.save_npz("joined.npz", sp.hstack([Y[:, None], X]))
    sources = [
        {"file": "table", "sparse": False},
        {"file": "table", "sparse": True},
        {"file": "table.npz"},
        {"file": "joined.npz", "target": 0},
        (X, Y),
    ]
    keys = ["data.standardize=false", f"train.batch_size={batch}", *model]
    dense, *others = (train(data, *keys) for data in sources)
    for run in others:
        assert "first_index" in json.loads((run.folder / "data.json").read_text())
        assert (weights(run) - weights(dense)).abs().max() < 1e-10
        for key in ("test_loss", "worst_agent_accuracy"):
            assert run.summary[key] == pytest.approx(dense.summary[key])


@pytest.mark.long
def test_the_optimum_is_that_of_the_columns_over_their_largest_entries():
    y = X @ np.arange(30.0) + 2
    keys = ["data.test_fraction=0", "optimizer.weight_decay=0.05", "optimizer.momentum=0"]
    run = train((X, y), *keys, loss="least_squares", train={"steps": 1500, "batch_size": "full"})
    scaled = np.column_stack([X.toarray() / abs(X.toarray()).max(0), np.ones(120)])
    exact = Ridge(0.05 * 120, fit_intercept=False).fit(scaled, y).coef_
    np.testing.assert_allclose(weights(run), exact, atol=1e-8)


@pytest.mark.long
def test_a_wide_file_stays_sparse_unasked_and_predicts():
    wide = sp.hstack([X, sp.csr_matrix((120, 200_000)), X], "csr")
    dump_svmlight_file(wide[:90], Y[:90], "train", zero_based=False)
    dump_svmlight_file(wide[90:], Y[90:], "test", zero_based=False)
    run = train({"file": "train", "test_file": "test"}, "topology.agents=2")
    assert len(json.loads((run.folder / "data.json").read_text())["scale"]) == 200_060
    assert td.predict(run.folder, "test").score["accuracy"] == run.summary["test_accuracy"] > 0.5


def test_own_models_get_dense_batches():
    model = torch.nn.Sequential(torch.nn.LayerNorm(30), torch.nn.Linear(30, 3))
    keys = ["optimizer.lr=0.1", "data.standardize=false"]
    sparse, dense = (train((x, Y), *keys, model=model) for x in (X, X.toarray()))
    torch.testing.assert_close(weights(sparse), weights(dense))
    with pytest.raises(td.InputError, match="batch_size"):
        train((X, Y), *keys, "train.batch_size=full", model=model)


def test_private_sparse_files_on_ranks_give_the_run_of_one_process():
    for agent in range(2):
        dump_svmlight_file(X[agent::2, : 20 + 10 * agent], Y[agent::2], f"{agent}.svm")
    words = "train data.files={agent}.svm data.sparse=true model=linear topology=line"
    words = [*words.split(), "topology.agents=2", "dtype=float64", "train.steps=20"]
    assert [status for status, _ in on_ranks(2, command, *words, "out=two")] == [0, 0]
    assert command(*words, "out=one")[0] == 0
    two, one = (torch.load(f"{out}/model.pt") for out in ("two", "one"))
    torch.testing.assert_close(two, one, atol=1e-12, rtol=0)


def test_refusals_name_the_cause():
    sp.save_npz("bare.npz", X)
    arrays = dict(np.load("bare.npz"))
    np.savez("wrong.npz", **arrays | {"indices": arrays["indices"] + 99}, y=Y)
    Path("gap").write_text("1 1:1\n0 2:nan\n")
    Path("plain.csv").write_text("a,y\n1,0\n2,1\n")
    for data, message in [
        ({"file": "bare.npz"}, "no target for each row"),
        ({"file": "wrong.npz"}, "cannot be read"),
        ({"file": "gap", "sparse": True}, "line 2, holds nan"),
        ({"file": "gap", "sparse": True, "drop": 1}, "data.drop needs a dense"),
        ({"file": "plain.csv", "sparse": True}, "data.sparse does not apply"),
    ]:
        with pytest.raises(td.InputError, match=message):
            train(data)


@pytest.mark.parametrize("x", [X, X.toarray()], ids=["sparse", "dense"])
def test_a_function_that_takes_train_gives_the_test_set(x):
    def data(train):
        return (x[:113], Y[:113]) if train else (x[113:], Y[113:])

    run = train(data, "data.standardize=false")
    right = run.model(torch.from_numpy(X[113:].toarray())).argmax(1).numpy() == Y[113:]
    assert run.summary["test_accuracy"] == right.mean()
