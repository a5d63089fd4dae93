"""A linear model with nothing set reaches the pooled solution, or says that it has not."""

import numpy as np
import pytest
import scipy.sparse as sp
from processes import summary

import torchdec as td
from torchdec.config import load_layers

LINEAR = ["train", "model=linear", "out=run"]


@pytest.mark.long
def test_many_rows_and_columns_train_and_an_empty_column_does_no_harm():
    x = np.random.default_rng(0).standard_normal((30_000, 100)) * (np.arange(100) > 0)
    run = td.train({"data": (x, x[:, 1] > 0), "model": "linear"}, "train.steps=40")
    assert run.summary["test_accuracy"] > 0.95
    assert 0.01 < float(run.summary["not_converged"].split("has ")[1].split("%")[0]) < 100


@pytest.mark.parametrize("solves", ["true", "false"])
@pytest.mark.long
def test_it_says_whether_it_got_there(cli, solves):
    words = [*LINEAR, f"train.objective_gap={solves}", "--overwrite"]
    assert "not converged" in cli(*words, "data=breast_cancer", "loss=logistic")[1]
    assert "not the pooled solution" in summary()["not_converged"] and summary()["lr"] != 0.02
    cli(*words, "data=diabetes", "loss=least_squares", "prox.weight=1")
    assert summary()["not_converged"] is None
    assert summary()["distance"] < 1e-3 if solves == "true" else summary()["distance"] is None


@pytest.mark.parametrize(
    "words",
    [["optimizer=dgd"], ["optimizer=adam"], ["compression=quantize"], ["outages.rate=0.001"]],
)
@pytest.mark.long
def test_where_no_momentum_can_be_derived_the_usual_one_runs(cli, words):
    assert cli(*LINEAR, "data=iris", "topology.directed=false", "train.steps=30", *words)[0] == 0


def test_a_few_long_rows_are_named_as_the_cause():
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.3, (400, 40)) * np.where(np.arange(400) % 100, 1, 300)[:, None]
    config = {"data": (sp.csr_array(counts), counts[:, 0] > 0), "model": "linear"}
    assert (
        "optimizer=adam"
        in td.train(config, "train.steps=50", "data.standardize=false").summary["not_converged"]
    )


@pytest.mark.long
def test_a_comparison_shows_what_ran_and_where_train_differs(cli):
    status, output = cli("compare", "compare.methods=[pg_extra_push]", "train.steps=5", "out=run")
    assert status == 0 and "train would add momentum 0.9" in output and "auto" not in output
    rows = td.compare(
        {"model": "linear", "compare": {"methods": ["pg_extra_push"]}, "data": "iris"},
        "train.steps=5",
    ).results
    assert (rows[0]["lr"], rows[0]["momentum"]) == ("auto", 0)
    assert f"lr={rows[0]['lr_used']:.4g}" in rows[0]["settings"]


@pytest.mark.parametrize(
    "overrides",
    [
        ["optimizer.lr=0.05", "optimizer=nids"],
        ["optimizer={lr: 0.05}", "optimizer=nids"],
        ["train.schedule.power=1", "train={schedule: diminishing}"],
        ["prox.radius=2", "prox=ball"],
    ],
)
def test_the_order_of_overrides_plays_no_part(overrides):
    one, other = (load_layers(None, words).config() for words in (overrides, overrides[::-1]))
    assert one == other
