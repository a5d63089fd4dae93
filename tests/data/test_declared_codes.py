"""A column keeps the codes, labels, order and measure that its file declares."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import torch
from processes import ROOT

import torchdec as td
from torchdec.data.options import Tables
from torchdec.data.tables.reading import read_file

SMOKERS = pd.DataFrame(
    {"smokes": np.repeat([1.0, 0], 40), "y": np.repeat([1.0, 0] * 2, [30, 10, 10, 30])}
)
SMOKING = {0: "never", 1: "current", 2: "former"}


def write(name, table, labels=None, **keys):
    writer = getattr(pyreadstat, f"write_{name.partition('.')[2]}")
    writer(table, name, variable_value_labels=labels, **keys)


def fit(name, *words, loss="logistic"):
    source = "files" if "{" in name else "file"
    keys = {"data": {source: name, "target": "y", "test_fraction": 0}, "loss": loss}
    keys |= {"topology": {"name": "line", "agents": 2}, "model": "linear", "out": "run"}
    shutil.rmtree("run", ignore_errors=True)
    return td.train(keys | {"train": {"coefficients": True}}, *words)


def ratios(run):
    return {own["term"]: own["ratio"] for own in run.summary["coefficients"]}


def inputs():
    features = json.loads(Path("run/data.json").read_text())["features"]
    return [own.get("equals", own["column"]) for own in features]


def rows(count=90, seed=0, **columns):
    rng = np.random.default_rng(seed)
    drawn = {name: rng.permutation(np.resize(own, count)) * 1.0 for name, own in columns.items()}
    return pd.DataFrame(drawn | {"y": rng.integers(2, size=count) * 1.0})


@pytest.mark.parametrize("name", ["rows.dta", "rows.sav"])
def test_the_codes_say_which_class_is_the_event(name):
    write(name, SMOKERS, {"y": {0: "control", 1: "case"}})
    run = fit(name)
    assert ratios(run)["smokes"] == pytest.approx(9) and run.summary["analysed"]["event"] == "case"
    for event in ("Control", 0):
        assert ratios(fit(name, f"data.event={event}"))["smokes"] == pytest.approx(1 / 9)


def test_the_event_of_a_text_outcome_is_named_and_can_be_chosen(cli):
    SMOKERS.assign(y=SMOKERS.y.map({1: "Died", 0: "Survived"})).to_csv("rows.csv", index=False)
    assert ratios(fit("rows.csv", "data.event=Died"))["smokes"] == pytest.approx(9)
    status, output = cli("train", "run/config.yaml", "data.event=null", "out=plain")
    assert status == 0 and "Survived" in output
    with pytest.raises(td.InputError, match="'Dead', but the values of 'y' are Died, Survived"):
        fit("rows.csv", "data.event=Dead")


def test_sites_whose_codes_run_in_opposite_orders_must_name_the_event():
    write("0.dta", SMOKERS, {"y": {0: "control", 1: "case"}})
    write("1.dta", SMOKERS.assign(y=1 - SMOKERS.y), {"y": {1: "control", 0: "case"}})
    with pytest.raises(td.InputError, match="order them in different ways"):
        fit("{agent}.dta")
    assert ratios(fit("{agent}.dta", "data.event=case"))["smokes"] == pytest.approx(9)


@pytest.mark.parametrize("words", [("No", "Yes"), ("FALSE", "TRUE"), ("censored", "dead")])
def test_a_survival_event_may_be_words(words):
    table = rows(x=range(7), t=range(1, 60))
    table.to_csv("rows.csv", index=False)
    expected, cox = ratios(fit("rows.csv", "data.time=t", loss="cox")), ["data.time=t"]
    write("rows.dta", table, {"y": dict(enumerate(words))})
    assert ratios(fit("rows.dta", *cox, loss="cox")) == pytest.approx(expected)
    table.assign(y=table.y.map(dict(enumerate(words)))).to_csv("rows.csv", index=False)
    if words[1] == "dead":
        with pytest.raises(td.InputError, match="Name it in data.event"):
            fit("rows.csv", *cox, loss="cox")
        cox.append("data.event=dead")
    assert ratios(fit("rows.csv", *cox, loss="cox")) == pytest.approx(expected)


@pytest.mark.parametrize(
    "labels", [{1: "a", 2: "same", 3: "same"}, {1: "a", 2: "b"}, {1: "a", 2: "b", 3: ""}]
)
def test_a_nominal_column_has_a_level_for_each_code(labels):
    write("rows.sav", rows(g=[1, 2, 3]), {"g": labels}, variable_measure={"g": "nominal"})
    assert fit("rows.sav").summary["analysed"]["training_rows"] == 90
    assert len(set(inputs())) == 3


def test_a_label_for_a_gap_makes_no_categories():
    for site, scores in enumerate([range(11), [99]]):
        write(
            f"{site}.dta", rows(seed=site, score=scores, x=range(9)), {"score": {99: "not asked"}}
        )
    fit("{agent}.dta", "data.missing_values=[99]", "data.missing=fill")
    assert inputs() == ["score", "x"]


@pytest.mark.filterwarnings("ignore:.*stands for a gap")
@pytest.mark.filterwarnings("ignore::torchdec.errors.SiteWarning")
def test_nor_does_it_in_a_private_run():
    write("rows.dta", rows(900, age=[*range(40, 73), 999]), {"age": {999: "unknown"}})
    fit("rows.dta", "privacy.epsilon=50", "train.steps=2")
    assert inputs() == ["age"]


@pytest.mark.filterwarnings("ignore::torchdec.errors.SiteWarning")
def test_a_code_without_a_label_affects_only_its_own_cell():
    for site in range(2):
        table = rows(seed=site, smoking=[0, 1, 2])
        table.loc[0, "smoking"] = 3 * site
        write(f"{site}.dta", table, {"smoking": SMOKING})
    run = fit("{agent}.dta")
    assert inputs()[:3] == ["never", "current", "former"] and not {"0", "1"} & set(inputs())
    expected = td.predict(run, pd.DataFrame({"smoking": ["never", "current"]})).probabilities
    write("new.dta", pd.DataFrame({"smoking": [0.0, 1, 7]}), {"smoking": SMOKING})
    pd.DataFrame({"smoking": [0, 1, 7]}).to_csv("new.csv", index=False)
    for name in ("new.dta", "new.csv"):
        np.testing.assert_allclose(td.predict(run, name).probabilities[:2], expected)


@pytest.mark.parametrize("encoding", ["latin-1", "cp1252", "utf-8"])
def test_a_file_that_declares_its_encoding_is_read_in_that(encoding):
    write("rows.sav", pd.DataFrame({"town": ["Orléans"]}))
    assert read_file(Path("rows.sav"), Tables(encoding=encoding)).labels(0)[0] == "Orléans"


def test_a_quoted_cell_is_read_as_written():
    Path("rows.csv").write_text('note,y\n"a ""b"" , c" ,1\n"d",0\n')
    assert read_file(Path("rows.csv"), Tables()).labels(0).tolist() == ['a "b" , c', "d"]


def test_only_the_columns_that_are_listed_are_read():
    table = SMOKERS.assign(born=pd.Timestamp(2000, 1, 1), gaps=np.nan, name="x")
    table.to_parquet("0.parquet")
    table.drop(columns="name").assign(other=1).to_parquet("1.parquet")
    assert ratios(fit("{agent}.parquet", "data.columns=[smokes]"))["smokes"] == pytest.approx(9)
    with pytest.raises(td.InputError, match="smoke"):
        fit("{agent}.parquet", "data.columns=[smoke]")


def test_a_released_run_keeps_its_reading_of_labels(cli):
    """Its classes are case and control in that order, and its scaling counts validation rows."""
    shutil.copytree(ROOT / "tests/stored/format-1-rules-4", ".", dirs_exist_ok=True)
    expected = pd.read_csv("predictions.csv").iloc[:, 1:]
    np.testing.assert_allclose(td.predict("run", "0.dta").probabilities, expected, atol=1e-6)
    assert cli("report", "run")[0] == 0
    words = ["train", "run/config.yaml", "data.files={agent}.dta", "out=run", "train.steps=40"]
    assert cli(*words)[0] == 0
    ours, released = torch.load("run/model.pt"), torch.load("model-at-40.pt")
    torch.testing.assert_close(ours, released, rtol=0, atol=1e-12)
