"""Describing the sites' tables, warning of one that is spoiled, and groups of rows."""

import io
import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from processes import command, on_ranks, summary
from sklearn import datasets

import torchdec as td
from torchdec.cli import main
from torchdec.config import load_layers
from torchdec.data.loaded import Request
from torchdec.data.options import Tables
from torchdec.data.statistics import Statistics
from torchdec.data.tables import load_tables
from torchdec.training.feature import SetUp
from torchdec.training.opening import new_job

OWN = ["topology.agents=4", "data.files={agent}.csv", "model=linear", "out=run", "train.steps=5"]


def patients(site, rows=150):
    rng = np.random.default_rng(site)
    age, weight = rng.normal(52 + 2 * site, 9, rows).round(), rng.normal(78, 13, rows).round(1)
    chol, sex = rng.normal(235, 45, rows).round(), rng.integers(2, size=rows)
    risk = (age - 55) / 6 + (chol - 235) / 30 + 3 * (sex - 0.5) + rng.logistic(size=rows)
    columns = {"age": age, "weight": weight, "chol": chol, "sex": sex}
    columns |= {"change": rng.normal(0, 1, rows).round(3), "ward": rng.choice(["a", "b"], rows)}
    return pd.DataFrame(columns | {"ill": 1 * (risk > 0)})


def write(tables):
    for site, table in enumerate(tables):
        table.to_csv(f"{site}.csv", index=False)


def warned(classify=True, **keys):
    network = td.Network(td.topology.ring(4))
    options = Tables(files=Path("{agent}.csv"), **{"missing": "fill"} | keys)
    with warnings.catch_warnings(action="ignore"):
        data = load_tables(
            options, network, Request(classify, torch.float32, 0, Statistics(network))
        )
    return {(own["site"], own["column"]) for own in data.warnings}


SPOILED = {
    "mmol for mg": (lambda t: t.assign(chol=t.chol / 38.67), ["chol"]),
    "pounds": (lambda t: t.assign(weight=t.weight * 2.2), ["weight"]),
    "percent": (lambda t: t.assign(change=t.change * 100), ["change"]),
    "1 and 2": (lambda t: t.assign(sex=t.sex + 1), ["sex"]),
    "reversed codes": (lambda t: t.assign(sex=1 - t.sex), ["sex"]),
    "other words": (lambda t: t.assign(ward=t.ward.map({"a": "x", "b": "y"})), ["ward"]),
    "all 0": (lambda t: t.assign(chol=0), ["chol"]),
    "some 0": (lambda t: t.assign(chol=t.chol.where(t.index % 6 > 0, 0)), ["chol"]),
    "999": (lambda t: t.assign(chol=t.chol.where(t.index % 9 > 0, 999)), ["chol"]),
    "one cell": (lambda t: t.assign(age=t.age.where(t.index != 3, 99999)), ["age"]),
    "swapped": (lambda t: t.assign(age=t.chol, chol=t.age), ["age", "chol"]),
    "missing": (lambda t: t.assign(weight=t.weight.where(t.index % 5 > 2)), ["weight"]),
    "reversed target": (lambda t: t.assign(ill=1 - t.ill), ["ill"]),
    "sorted apart": (lambda t: t.assign(ill=np.sort(t.ill)), ["ill"]),
    "appended twice": (lambda t: pd.concat([t, t]), [None]),
}


@pytest.mark.parametrize("way", SPOILED)
@pytest.mark.long
def test_a_spoiled_site_and_its_column_are_named_and_no_other(way):
    change, columns = SPOILED[way]
    for site in (0, 3):
        write([change(patients(k)) if k == site else patients(k) for k in range(4)])
        assert warned() == {(str(site), column) for column in columns}


def weak(site, rows=150):
    """13% have the event, which no column predicts."""
    rng = np.random.default_rng(site)
    return pd.DataFrame({"x": rng.normal(size=rows), "ill": 1 * (rng.random(rows) < 0.13)})


@pytest.mark.parametrize("change", [lambda y: 1 - y, lambda y: y + 1])
def test_a_target_that_one_site_codes_otherwise_is_named_without_any_predictor(change):
    write([weak(k).assign(ill=change(weak(k).ill)) if k == 2 else weak(k) for k in range(4)])
    assert warned() == {("2", "ill")}


@pytest.mark.parametrize(("loss", "key"), [("poisson", "exposure"), ("cox", "time")])
def test_times_and_exposures_are_described_and_checked(loss, key):
    days = np.random.default_rng(0).uniform(100, 900, (4, 150))
    write([weak(k).assign(days=days[k] / (365 if k == 1 else 1)) for k in range(4)])
    found = td.describe(None, *OWN, f"loss={loss}", f"data.{key}=days", "data.target=ill")
    assert [(own["site"], own["column"]) for own in found.warnings] == [("1", "days")]
    assert line_of(found, "0", "days")["mean"] == pytest.approx(days[0].mean())


def line_of(found, site, column, category=None):
    wanted = site, column, category
    return next(v for v in found.lines if (v["site"], v["column"], v["category"]) == wanted)


def test_no_total_lacks_a_count_in_silence_and_no_small_count_follows_from_the_others():
    tables = [weak(k, 211).assign(diabetic="N") for k in range(4)]
    for table, count in zip(tables, [50, 3, 4, 4], strict=True):
        table.loc[: count - 1, "diabetic"] = "Y"
    write(tables)
    found = td.describe(None, *OWN, "data.target=ill")
    assert [line_of(found, "1", "diabetic", level)["rows"] for level in "NY"] == [None, None]
    total = line_of(found, "(all)", "diabetic", "Y")
    assert (total["rows"], total["partial"]) == (50, "yes")


def test_a_site_with_few_rows_of_some_values_does_not_lack_them():
    stages = [np.repeat(list("abcd"), [5, 3, 11, 3] if k == 0 else [30] * 4) for k in range(4)]
    write(
        [weak(k, len(own)).assign(stage=own)[["x", "stage", "ill"]] for k, own in enumerate(stages)]
    )
    assert not warned()


def test_what_holds_at_every_site_is_said_once_and_all_dropped_rows_are_counted(cli):
    gaps = {name: lambda t: t.x.where(t.index < 9) * 2 for name in "abc"}
    write([weak(k).assign(**gaps)[["x", *"abc", "ill"]] for k in range(4)])
    assert warned() == {("(all)", name) for name in "abc"}
    write([weak(k).assign(x=lambda t, k=k: t.x.where(t.index > k)) for k in range(7)])
    output = cli("train", *OWN, "topology.agents=7", "data.missing=drop")[1]
    assert summary()["analysed"]["dropped_rows"] == 28 and "28 " in output


def test_checks_that_are_skipped_say_so(monkeypatch):
    from torchdec.data.tables.checks import columns

    monkeypatch.setattr(columns, "_MOST_LINES", 20)
    write([patients(k) for k in range(4)])
    said = "it has 7 columns, and the limit for 4 sites is 5"
    assert said in td.train(None, *OWN).summary["data_warnings"][0]["message"]
    with pytest.raises(td.InputError, match=said):
        td.describe(None, *OWN)


def real_tables():
    for name in ("breast_cancer", "wine", "diabetes", "iris", "digits"):
        yield getattr(datasets, f"load_{name}")(as_frame=True).frame, name != "diabetes"


@pytest.mark.long
def test_clean_splits_of_real_tables_seldom_get_a_warning():
    alarms = []
    for (table, classify), count in zip(real_tables(), [10, 30, 27, 30, 3], strict=True):
        for seed in range(count):
            rows = table.sample(min(len(table), 600), random_state=seed)
            write([rows[site::4] for site in range(4)])
            alarms += filter(None, [warned(classify)])
    assert len(alarms) <= 5, alarms


@pytest.mark.long
def test_shards_that_are_sorted_by_label_on_purpose_get_none():
    for table, classify in real_tables():
        rows = table.sample(frac=1, random_state=0).sort_values("target", kind="stable")
        write([rows.iloc[own] for own in np.array_split(np.arange(len(rows)), 4)])
        assert not warned(classify)


def test_describe_gives_pandas_figures_in_one_process_and_on_four(cli):
    tables = [patients(site) for site in range(4)]
    tables[2] = tables[2].assign(chol=0, weight=tables[2].weight.where(tables[2].index < 4))
    tables[1].loc[:2, "ward"] = "c"
    tables[3].loc[:9, "ward"] = "c"
    write(tables)
    here = td.describe(None, *OWN)
    for status, output in on_ranks(4, command, "describe", *OWN, "out=site{rank}"):
        assert status == 0 and "At site 2, the column 'chol'" in output
    assert {own["column"] for own in here.warnings} == {"chol", "weight"}
    for path in (here.folder, "site3/described"):
        lines = pd.read_csv(f"{path}/describe.csv", dtype={"site": str})
        for site, table in [("(all)", pd.concat(tables)), *enumerate(tables)]:
            own = lines[(lines.site == str(site)) & lines.category.isna()].set_index("column")
            np.testing.assert_allclose(own.missing, table.isna().mean())
            numbers = table[["age", "chol", "sex"]]
            np.testing.assert_allclose(own["mean"][numbers.columns], numbers.mean())
            np.testing.assert_allclose(own.deviation[numbers.columns], numbers.std())
        shares = lines[lines.category == "c"].set_index("site").share
        assert np.isnan(shares["1"]) and shares["3"] == pytest.approx(10 / 150)
        assert lines[(lines.site == "2") & (lines.column == "weight")]["mean"].isna().all()
    status, output = cli("train", *OWN, "data.missing=fill")
    assert output.startswith("warning: At site 2") and summary()["data_warnings"] == here.warnings


@pytest.mark.filterwarnings("ignore::torchdec.errors.SiteWarning")
def test_a_private_run_checks_each_site_alone():
    write([SPOILED[way][0](patients(k)) for k, way in enumerate(["one cell", "pounds"] * 2)])
    with pytest.warns(UserWarning, match="0.csv, line 5, column 'age': check the value 99999"):
        run = td.train(None, *OWN, "privacy.epsilon=5")
    assert {own["column"] for own in run.summary["data_warnings"]} == {"age"}
    assert not Path("run/describe.csv").exists()


def test_missing_values_of_one_column():
    write([patients(k).assign(chol=lambda t: t.chol.where(t.index % 3 > 0, 0)) for k in range(4)])
    lines = td.describe(None, *OWN, "data.missing_values={chol: [0]}").lines
    assert {own["column"]: own["missing"] for own in lines if own["missing"]} == {
        "chol": pytest.approx(1 / 3)
    }
    with pytest.raises(td.InputError, match="Did you mean 'chol'"):
        td.describe(None, *OWN, "data.missing_values={choll: [0]}")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(ill=t.ill.map({0: "no", 1: "yes"})), "'ill' as 0, 1 and as no, yes"),
        (lambda t: t.assign(sex=t.sex == 1), "one coding"),
        (lambda t: t.assign(age=t.age.where(t.index != 3, 1e300)), "line 5, column 'age'"),
    ],
)
def test_two_codings_and_absurd_cells_are_refused(change, message):
    write([change(patients(k)) if k > 1 else patients(k) for k in range(4)])
    with pytest.raises(td.InputError, match=message):
        td.train(None, *OWN)


@pytest.mark.parametrize("source", ["data.file=all.csv", "data.files={agent}.csv"])
@pytest.mark.long
def test_with_groups_labels_that_are_noise_score_at_chance(source):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(400, 12))).add_prefix("x").rename_axis("patient")
    table = table.assign(y=rng.integers(2, size=400)).reset_index().loc[np.arange(1600) // 4]
    write([table[400 * k : 400 * k + 400] for k in range(4)])
    table.to_csv("all.csv", index=False)
    words = ["topology=complete", "topology.agents=4", source, "data.partition=iid", "prox=null"]
    words += ["optimizer={name: adam, lr: 0.03}", "train.steps=300"]
    with pytest.warns(UserWarning, match="name it in data.group"):
        by_row = td.train(None, *words, "data.drop=patient").summary
    by_group = td.train(None, *words, "data.group=patient")
    assert by_row["test_accuracy"] > 0.85 and abs(by_group.summary["test_accuracy"] - 0.5) < 0.12
    config = load_layers(None, [*words, "data.group=patient", "data.validation_fraction=0.2"])
    data = new_job(SetUp(config.config())).task.data
    parts = [
        part.take(torch.arange(len(part)))[0] for part in (data.train, data.validation, data.test)
    ]
    assert sum(len(x.unique(dim=0)) for x in parts) == 400  # so no patient is in two of them
    assert "patient" not in str(json.loads((by_group.folder / "data.json").read_text())["features"])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchdec.errors.SiteWarning")
def test_a_group_counts_once_for_min_count_and_as_one_row_under_privacy():
    tables = [patients(k).assign(patient=np.arange(150) // 10) for k in range(4)]
    tables[0].loc[:9, "ward"] = "attic"
    write([table[["patient", "age", "ward", "ill"]] for table in tables])
    lines = td.describe(None, *OWN, "data.group=patient").lines
    assert "attic" not in {own["category"] for own in lines}
    words = [
        "data.group=patient",
        "privacy.epsilon=5",
        "data.categories={ward: [a, b], ill: [0, 1]}",
    ]
    run = td.train(None, *OWN, *words, "train.batch_size=4")
    assert [site["test_rows"] for site in run.summary["sites"]] == [3] * 4


def test_a_telephone_number_gets_a_warning():
    write([patients(k).assign(age=np.arange(150) * 7919 % 9973 + 6155550000) for k in range(4)])
    with pytest.warns(UserWarning, match="'age' looks like a telephone"):
        td.train(None, *OWN)


@pytest.mark.long
def test_memory_follows_the_file_and_not_its_categories(monkeypatch):
    from torchdec.data.tables import inputs

    write([patients(k).assign(ward=[f"w{n % 25}" for n in range(150)]) for k in range(4)])
    whole = td.train(None, *OWN).model.weight
    monkeypatch.setattr(inputs, "_MOST_EXPANDED", 1000)
    compact = td.train(None, *OWN, "out=compact", "data.memory_limit_gb=5e-5").model.weight
    torch.testing.assert_close(compact, whole)


FAULTY = """
import os, torch
class Faulty(torch.nn.Linear):
    def __init__(self, in_features, out_features, factor, steps):
        super().__init__(in_features, out_features)
        self.factor, self.steps = float(factor), steps
    def forward(self, x):
        out = super().forward(x)
        if out.requires_grad and os.environ["RANK"] == "2":
            out.register_hook(self.spoil)
        return out
    def spoil(self, gradient):
        os.environ["CALLS"] = str(calls := int(os.environ.get("CALLS", 0)) + 1)
        return gradient * (self.factor if 10 <= calls < 10 + self.steps else 1)
"""


def all_faulty_runs():
    results, words = [], ["train", *OWN, "train.steps=200", "model=faulty.py:Faulty", "timeout=30"]
    for out, factor, steps in [("nan", "nan", 1), ("long", 1e6, 1), ("lasting", "nan", 99)]:
        os.environ["CALLS"] = "0"
        keys = f"model.factor='{factor}'", f"model.steps={steps}", f"out={out}"
        results.append(command(*words, *keys))
    return results


def test_a_bad_gradient_stays_at_its_site_which_is_named():
    write(map(patients, range(4)))
    Path("faulty.py").write_text(FAULTY)
    results = on_ranks(4, all_faulty_runs)
    for out in ("nan", "long"):
        assert summary(out)["bad_gradients"] == {"2": 1} and summary(out)["test_accuracy"] > 0.78
    assert "was left out at site 2" in results[0][0][1]
    assert all(own[2][0] == 1 and "gradients of site 2 were" in own[2][1] for own in results)


def test_names_that_the_terminal_cannot_show_are_escaped(monkeypatch):
    Path("rows.csv").write_text("age,ward\n" + "".join(f"{k},süd\n{k},nord\n" for k in range(20)))
    monkeypatch.setattr("sys.stdout", shown := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["describe", "data.file=rows.csv", "data.target=ward", "out=run"]) == 0
    shown.flush()
    assert rb"s\xfcd" in shown.buffer.getvalue()


def test_under_privacy_the_name_of_one_group_does_not_move_the_others():
    models, words = [], ["data.target=y", "data.group=id", "data.categories={y: [0, 1]}"]
    words += ["privacy={epsilon: 5, simulation_key: 0}", "train.steps=2", "topology.agents=2"]
    for first in "az":
        ids = [first if k < 2 else f"p{k // 2}" for k in range(200)]
        table = pd.DataFrame({"id": ids, "x": np.sin(np.arange(200)), "y": np.arange(200) % 3 % 2})
        table.to_csv("rows.csv", index=False)
        run = td.train(None, "data.file=rows.csv", *words, "model=linear", f"out={first}")
        models.append(run.model.weight.tolist())
    assert models[0] == models[1]
