"""Studies whose columns or design are awkward, against statsmodels and closed forms."""

import shutil

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from lifelines.utils import concordance_index
from scipy.special import expit

import torchdec as td
from torchdec.targets.concordance import ordered_pairs
from torchdec.training.study import newton

pytestmark = pytest.mark.filterwarnings("ignore::torchdec.errors.SiteWarning")


def fit(table, loss, *words, agents=2):
    """The table is dealt out, unless it has the column "site"."""
    table.to_csv("rows.csv", index=False)
    data = {"file": "rows.csv", "target": "y", "test_fraction": 0}
    data |= {"agent_column": "site"} if "site" in table else {}
    data |= {"time": "t"} if loss == "cox" else {}
    keys = {"topology": {"name": "line", "agents": agents}, "data": data, "loss": loss}
    shutil.rmtree("run", ignore_errors=True)
    run = td.train(keys | {"model": "linear", "out": "run"}, "train.coefficients=true", *words)
    found = pd.DataFrame(run.summary["coefficients"]).set_index("term").astype(float)
    return run, found, " ".join(run.summary["coefficient_notes"])


def patients(rows=200, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(rows)
    return pd.DataFrame({"x": x, "y": 1 * (x + rng.logistic(size=rows) > 0)}), rng


def assert_agrees(found, expected, term="x", place=0):
    estimate, error = np.asarray(expected.params)[place], np.asarray(expected.bse)[place]
    assert found.loc[term, ["estimate", "std_error"]].tolist() == pytest.approx([estimate, error])


def test_a_survival_table_that_is_dealt_out_is_fitted_as_one():
    table, rng = patients()
    table["t"] = rng.exponential(np.exp(-table.x)).round(1) + 0.1
    expected = sm.PHReg(table.t, table[["x"]], table.y, ties="efron").fit()
    for seed in (0, 1):
        assert_agrees(fit(table, "cox", f"seed={seed}", agents=8)[1], expected)


def test_and_an_optimizer_says_that_the_deal_makes_strata(cli):
    patients()[0].assign(t=range(1, 201)).to_csv("rows.csv", index=False)
    words = ["data={file: rows.csv, target: y, time: t}", "model=linear", "loss=cox"]
    assert "is a stratum" in " ".join(cli("train", *words, "train.steps=2")[1].split())


@pytest.mark.parametrize("words", [[], ["prox={name: l1, weight: 1e-9}", "train.steps=300"]])
def test_a_site_that_only_tests_gets_the_mean_intercept(words):
    table, rng = patients(600)
    table = table.assign(y=1 * (table.x + rng.logistic(size=600) > 2), site=np.arange(600) % 3)
    words = [*words, "model.site_intercepts=true", "data.test_sites=[2]"]
    run, found, notes = fit(table, "logistic", *words, agents=3)
    mean = found.estimate[["intercept of 0", "intercept of 1"]].mean()
    risk = td.predict(run, pd.DataFrame({"x": [0.0]}), "site=2").probabilities[0, 1]
    assert risk == pytest.approx(expit(mean), abs=1e-3) and risk < 0.2
    assert "mean of the others' intercepts" in notes


def test_without_a_bias_the_levels_stand_for_it():
    table = patients()[0].assign(g=["a", "b"] * 100)
    table["y"] = table.x + np.where(table.g == "a", 5, 7)
    found = fit(table, "least_squares", "model.bias=false", "data.standardize=false")[1]
    assert found.estimate.to_dict() == pytest.approx({"x": 1, "g=a": 5, "g=b": 7})


def test_one_exposed_row_without_the_event_is_separation():
    table = patients(12_000)[0]
    table["exposed"] = 1 * (table.index == table.y.argmin())
    _, found, notes = fit(table, "logistic")
    assert "No finite estimate exists for exposed:" in notes
    rest = table[table.exposed == 0]
    assert_agrees(found, sm.Logit(rest.y, rest[["x"]].assign(one=1)).fit(disp=0))


def test_a_wild_marker_and_a_huge_rate_ratio_have_their_estimates():
    table, rng = patients()
    table = table.assign(x=1 + table.x / 5, y=1, t=rng.exponential(np.exp(-table.x)))
    table.loc[table.t.argmin(), "x"] = 3000
    rest = table[table.x < 3000]  # the first death is then certain, and tells nothing
    assert_agrees(fit(table, "cox")[1], sm.PHReg(rest.t, rest[["x"]], rest.y).fit())
    counts = pd.DataFrame({"x": [0, 1] * 20, "y": [1, 5_000_000] * 20})
    assert fit(counts, "poisson")[1].ratio["x"] == pytest.approx(5e6)


def test_running_out_of_rounds_is_not_called_separation(monkeypatch):
    monkeypatch.setattr(newton, "MOST_ROUNDS", 2)
    run, found, notes = fit(patients()[0], "logistic")
    assert "did not converge" in run.summary["not_converged"] and "finite" not in notes
    assert found.estimate.isna().all()


@pytest.mark.parametrize("standardize", [False, True])
def test_columns_that_are_far_from_zero_are_no_constants(standardize):
    table, rng = patients()
    expected = sm.Logit(table.y, table[["x"]].assign(one=1)).fit(disp=0)
    words = [f"data.standardize={standardize}"]
    assert_agrees(fit(table.assign(x=table.x + 1e7), "logistic", *words)[1], expected)
    year = rng.integers(2005, 2021, len(table))
    powers = {f"year{k}": year**k for k in (1, 2, 3)}
    centred = pd.DataFrame({k: (year - 2012.0) ** k for k in range(4)}).assign(x=table.x)
    found = fit(table.assign(**powers), "logistic", *words)[1]
    assert_agrees(found, sm.Logit(table.y, centred).fit(disp=0), "year3", 3)


def test_a_lasso_with_site_intercepts_is_converged_and_complete():
    table, rng = patients(300)
    site = np.arange(300) % 3
    table = table.assign(y=1 * (table.x + 1.5 * site + rng.logistic(size=300) > 1), site=site)
    words = ["model.site_intercepts=true", "prox={name: l1, weight: 0.02}", "dtype=float64"]
    run, found, _ = fit(table, "logistic", *words, "data.standardize=false", agents=3)
    slope, intercepts = cp.Variable(), cp.Variable(3)
    margins = cp.multiply(1 - 2 * table.y.to_numpy(), slope * table.x.to_numpy() + intercepts[site])
    cp.Problem(cp.Minimize(cp.mean(cp.logistic(margins)) + 0.02 * cp.abs(slope))).solve()
    np.testing.assert_allclose(found.estimate, [*intercepts.value, slope.value], atol=1e-3)
    assert run.summary["not_converged"] is None


@pytest.mark.draws(5)
def test_the_pairs_that_sorting_counts_are_those_of_lifelines(seed):
    rng = np.random.default_rng(seed)
    time, score = rng.integers(1, rng.integers(2, 300, 2), (400, 2), endpoint=True).T
    event = rng.integers(2, size=400)
    right, later = ordered_pairs(2 * time + 1 - event, score)
    assert right @ event / (later @ event) == pytest.approx(concordance_index(time, -score, event))


def test_the_c_index_is_computed_once_for_a_model(monkeypatch):
    from torchdec.targets import survival

    calls = []
    monkeypatch.setattr(
        survival, "ordered_pairs", lambda *given: calls.append(1) or ordered_pairs(*given)
    )
    table = patients()[0].assign(t=torch.rand(200).numpy(), site=[0, 1] * 100)
    assert fit(table, "cox", "data.test_fraction=0.3")[0].summary["test_c_index"]
    assert len(calls) == 2  # one for each site


def test_after_newtons_fit_the_terminal_has_the_counts_and_no_figure_of_steps(cli):
    table = patients()[0]
    table.loc[:6, "x"] = np.nan
    fit(table, "logistic", "data.missing=drop")
    output = cli("train", "run/config.yaml", "out=again")[1]
    assert "193" in output and f"{table.dropna().y.sum()}" in output
    assert not any(f"\n{word} " in output for word in ("sparsity", "lr", "steps"))
