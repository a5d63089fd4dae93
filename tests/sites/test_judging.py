"""Sites' own files: the pooled model, each site's score, validation and class weights."""

import json
import os
import shutil
from pathlib import Path

import hospitals
import numpy as np
import pandas as pd
import pytest
import torch
from processes import ROOT, command, on_ranks, rank, summary
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.preprocessing import StandardScaler

import torchdec as td
from torchdec.targets.auc import pooled_auc

RUN = ["train", "topology.agents=4", "model=linear", "data.target=grade > 0", "out=run"]
FILES = "data.files=site{agent}/patients.csv"


@pytest.fixture
def tables():
    hospitals.write(tables := [hospitals.table(*pair) for pair in enumerate(hospitals.ROWS)])
    return tables


def encoded(table):
    wards = [table["ward"] == ward for ward in ("east", "north", "west")]
    return np.column_stack([table["age"], table["dose"], *wards]), table["grade"].to_numpy() > 0


def pooled_fit(train, **options):
    x, y = encoded(pd.concat(train))
    scaler = StandardScaler().fit(x)
    fitted = LogisticRegression(tol=1e-12, **options).fit(scaler.transform(x), y)
    return fitted, lambda table: fitted.predict_proba(scaler.transform(encoded(table)[0]))[:, 1]


def in_its_own_folder(*words):
    os.chdir(f"site{rank()}")
    return command(*words)


def test_four_sites_with_nothing_set_get_the_pooled_model_and_their_own_scores(tables):
    results = on_ranks(4, in_its_own_folder, *RUN, "data.files=patients.csv")
    train, test = hospitals.split(tables)
    _, risk = pooled_fit(train, C=1e4)
    for k, (status, output) in enumerate(results):
        assert status == 0 and "1500/1500" in output and "not converged" not in output, output
        assert summary(f"site{k}/run")["sites"] == summary("site0/run")["sites"]
    ours, everyone = summary("site3/run"), pd.concat(test)
    for k, (site, own) in enumerate(zip(ours["sites"], test, strict=True)):
        assert (site["name"], site["test_rows"]) == (str(k), len(own))
        assert site["test_accuracy"] == ((risk(own) > 0.5) == encoded(own)[1]).mean()
        assert site["test_loss"] == pytest.approx(log_loss(encoded(own)[1], risk(own)), rel=0.01)
    assert ours["test_auc"] == pytest.approx(
        roc_auc_score(encoded(everyone)[1], risk(everyone)), abs=0.002
    )
    scored = td.predict("site3/run", "site3/patients.csv").score["accuracy"]
    assert scored == ((risk(tables[3]) > 0.5) == encoded(tables[3])[1]).mean()


def test_test_files_class_weights_and_an_unshrunk_bias_are_scikit_learns(tables, cli):
    hospitals.write(test := [hospitals.table(k, 20 + k, seed=1) for k in range(4)], name="new.csv")
    words = ["data.test_files=site{agent}/new.csv", "loss=logistic", "loss.class_weights=balanced"]
    words += ["prox=null", "optimizer.weight_decay=0.02", "dtype=float64", "train.steps=800"]
    assert "decay_biases=false" in cli(*RUN, FILES, *words, "train.steps=1", "out=other")[1]
    assert on_ranks(2, command, *RUN, FILES, *words, "optimizer.decay_biases=false")[0][0] == 0
    theirs, risk = pooled_fit(tables, C=1 / (0.02 * sum(hospitals.ROWS)), class_weight="balanced")
    ours = torch.load("run/model.pt")
    np.testing.assert_allclose(ours["weight"], theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours["bias"], theirs.intercept_, atol=1e-5)
    assert [site["test_rows"] for site in summary()["sites"]] == [20, 21, 22, 23]
    assert [site["test_loss"] for site in summary()["sites"]] == pytest.approx(
        [log_loss(encoded(own)[1], risk(own)) for own in test], rel=1e-4
    )


@pytest.mark.long
def test_class_weights_by_label(tables, cli):
    words = ["loss={name: logistic, class_weights: {1: 3}}", "prox=null", "data.test_fraction=0"]
    assert cli(*RUN, FILES, *words, "dtype=float64")[0] == 0
    risk = pooled_fit(tables, C=1e9, class_weight={True: 3})[1]
    ours = td.predict("run", "site0/patients.csv").probabilities[:, 1]
    np.testing.assert_allclose(ours, risk(tables[0]), atol=1e-4)
    assert summary()["objective_gap"] < 1e-8 and summary()["sites"] is None


@pytest.mark.parametrize("spread", [1e-6, 1, 300])
@pytest.mark.parametrize("share", [0.02, 0.5])
def test_the_auc_of_histograms_is_that_of_the_rows(spread, share):
    positive = torch.rand(3000) < share
    scores = spread * (torch.randn(3000).double() + positive - 4)
    auc = pooled_auc(scores, positive, td.Network(td.topology.line(1)).ranks.sum_)
    assert auc == pytest.approx(roc_auc_score(positive, scores), abs=1e-12)
    binned = pooled_auc(scores, positive, lambda kind, own: 2 * own)  # as if at two like sites
    assert 0 < abs(binned - auc) < 1e-3


def test_an_owner_column_names_the_sites_and_a_quantity_has_a_loss(tables, cli):
    named = [table.assign(site=name) for table, name in zip(tables, "abcd", strict=True)]
    pd.concat(named).to_csv("all.csv", index=False)
    words = [*RUN, "data.target=dose", "loss=least_squares", "train.steps=20"]
    cli(*words, "data.file=all.csv", "data.agent_column=site")
    cli(*words, FILES, "out=own")
    assert [site.pop("name") for site in summary()["sites"]] == list("abcd")
    for one, other in zip(summary()["sites"], summary("own")["sites"], strict=True):
        assert one.keys() == {"name", "test_rows", "test_loss"}
        assert one["test_loss"] == pytest.approx(other["test_loss"])


OVERFITS = [
    *RUN,
    FILES,
    "model=mlp",
    "model.hidden=[64, 64]",
    "optimizer=adam",
    "optimizer.lr=0.01",
]
OVERFITS += ["data.validation_fraction=0.3", "dtype=float64"]
OVERFITS += ["train={steps: 600, eval_every: 10, schedule: constant}"]


def test_the_best_model_is_kept_and_patience_stops_the_run(tables):
    run = td.train(None, *OVERFITS[1:], "train.patience=3")
    losses = {row["step"]: row["validation_loss"] for row in run.metrics}
    best = min(losses, key=losses.get)
    assert (run.summary["best_step"], run.summary["steps"]) == (best, best + 30) != (570, 600)
    assert run.summary["validation_loss"] == losses[best] < losses[best + 30]
    short = td.train(None, *OVERFITS[1:], f"train.steps={best}", "out=short")
    torch.testing.assert_close(run.model.state_dict(), short.model.state_dict(), rtol=0, atol=0)
    assert run.summary["sites"] == short.summary["sites"]
    for ranks, steps in [(2, best + 10), (4, 600)]:  # the record survives a resume
        on_ranks(ranks, command, *OVERFITS, "train.patience=3", f"train.steps={steps}", "out=again")
    assert summary("again")["steps"] == best + 30
    torch.testing.assert_close(torch.load("again/model.pt"), run.model.state_dict())


@pytest.mark.long
def test_rare_values_count_as_other_unless_named_elsewhere_or_declared(tables, cli):
    tables[0].loc[:3, "ward"], tables[2].loc[:4, "ward"] = "attic", "cellar"
    tables[1].loc[:0, "ward"] = "cellar"
    hospitals.write(tables)

    def wards(*words):
        output = cli(*RUN, FILES, "train.steps=5", "--overwrite", *words)[1]
        features = json.loads(Path("run/data.json").read_text())["features"]
        return [feature["equals"] for feature in features[2:]], "attic" in output

    named = ["cellar", "east", "north", "west"]
    assert wards("data.categories={ward: [attic]}") == (["attic", *named], False)
    assert wards("data.min_count=4") == (["attic", *named], False)
    assert wards() == ([*named, "other"], True)
    new = pd.DataFrame({"age": 50, "dose": 1, "ward": ["attic", "other", "roof", "east"]})
    *others, east = td.predict("run", new).probabilities[:, 0]
    assert len(set(others)) == 1 and east not in others


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["train.patience=2"], "data.validation_fraction"),
        (["data.validation_fraction=0.001"], "holds out no row"),
        (["data.test_files=t{agent}.csv", "data.test_file=t.csv"], "no data.test_file"),
        (["data.files=site0/patients.csv"], "must hold {agent}"),
        (["data.min_count=500"], "data.categories"),
        (["data.target=ward > 0"], "'east' is not a number"),
        (["loss.class_weights={ill: 2}"], "the classes are '0', '1'"),
        (["loss={name: least_squares, class_weights: balanced}"], "one class for each row"),
    ],
)
def test_refusals(tables, cli, words, message):
    status, output = cli(*RUN, FILES, *words)
    assert status == 2 and message in output


def test_a_class_that_only_held_out_rows_have_gets_a_warning(cli):
    table = hospitals.table(0, 50)
    table.loc[hospitals.hold_out(np.arange(50), 0.2, 0)[1][0], "grade"] = 7
    table.to_csv("one.csv", index=False)
    words = ["train", "data.file=one.csv", "train.steps=1"]
    assert "Only held-out rows have the classes '7'" in cli(*words)[1]
    assert "held-out" not in cli(*words, "data.test_fraction=0")[1]


def test_a_released_run_keeps_its_rare_values_its_reading_and_its_step(cli):
    """Its Parquet files have an index, categorical numbers, a ward called NA and rare values."""
    shutil.copytree(ROOT / "tests/stored/format-1-rules-2", ".", dirs_exist_ok=True)
    words = ["train", "data.files={agent}.parquet", "data.missing=fill", "topology.agents=2"]
    words += ["model=linear", "dtype=float64", "train.schedule=constant", "out=run"]
    np.testing.assert_allclose(
        td.predict("run", "0.parquet").probabilities,
        pd.read_csv("predictions.csv").iloc[:, 1:],
        atol=1e-6,
    )
    assert "finished" in cli("train", "run/config.yaml")[1]
    assert on_ranks(2, command, *words, "train.steps=40")[0][0] == 0
    ours, released = torch.load("run/model.pt"), torch.load("model-at-40.pt")
    torch.testing.assert_close(ours, released, rtol=0, atol=1e-12)
    assert cli(*words, "train.steps=2", "--overwrite")[0] == 0
    assert torch.load("run/model.pt")["weight"].shape != released["weight"].shape
