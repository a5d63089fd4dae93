"""Coefficients against statsmodels, survival and counts, each site alone, and the report."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from processes import command, on_ranks, summary

import torchdec as td

STUDY = ["topology={name: ring, agents: 4}", "data.files={agent}.csv", "model=linear", "out=run"]
FIT = [*STUDY, "train.coefficients=true", "data.test_fraction=0", "data.reference={ward: east}"]
OUTCOMES = ["ill", "weight", "falls", "years", "died", "days"]
LOSSES = {
    "logistic": ["ill"],
    "least_squares": ["weight"],
    "poisson": ["falls", "exposure", "years"],
    "cox": ["died", "time", "days"],
}


def write_sites(seed=0, sizes=(150, 90, 30, 230)):
    """Times are tied, and site 2 has no event."""
    rng, tables = np.random.default_rng(seed), []
    for site, rows in enumerate(sizes):
        age, dose = rng.normal(50 + 3 * site, 9, rows), rng.gamma(2, 1e-4, rows)
        ward, years = rng.choice(["east", "west", "north"], rows), rng.uniform(50, 400, rows)
        score = (age - 55) * 0.04 + dose * 2000 + (ward == "west") * 0.5 - 0.6
        time, end = rng.exponential(10 * np.exp(-score)), rng.uniform(0, 25, rows)
        columns = {"age": age, "dose": dose, "ward": ward, "years": years}
        columns |= {"ill": 1 * (score + rng.logistic(size=rows) > 0)}
        columns |= {"weight": 70 + 3 * score + rng.normal(size=rows)}
        columns |= {"falls": rng.poisson(years / 100 * np.exp(score))}
        columns |= {"died": 1 * (time < end) * (site != 2), "days": np.minimum(time, end).round()}
        pd.DataFrame(columns).to_csv(f"{site}.csv", index=False)
        tables.append(pd.DataFrame(columns).assign(site=site))
    return pd.concat(tables, ignore_index=True)


def words_for(loss):
    target, *side = LOSSES[loss]
    dropped = [name for name in OUTCOMES if name not in LOSSES[loss]]
    keys = [f"loss={loss}", f"data.target={target}", f"data.drop={dropped}"]
    return keys + [f"data.{side[0]}={side[1]}"] if side else keys


def design(table):
    levels = {f"ward={own}": 1.0 * (table.ward == own) for own in ("north", "west")}
    return table[["age", "dose"]].assign(**levels)


def reference(loss, table, x=None):
    x = design(table).assign(intercept=1.0) if x is None else x
    if loss == "cox":
        x = x.drop(columns="intercept")
        fit = sm.PHReg(table.days, x, table.died, strata=table.site, ties="efron").fit()
    elif loss == "least_squares":
        fit = sm.OLS(table.weight, x).fit()
    elif loss == "poisson":
        fit = sm.GLM(table.falls, x, sm.families.Poisson(), exposure=table.years).fit(tol=1e-12)
    else:
        fit = sm.GLM(table.ill, x, sm.families.Binomial()).fit(tol=1e-12)
    figures = map(np.asarray, (fit.params, fit.bse, *np.asarray(fit.conf_int()).T, fit.pvalues))
    keys = ["estimate", "std_error", "low", "high", "p_value"]
    return pd.DataFrame(dict(zip(keys, figures, strict=True)), x.columns)


def assert_equal_to(expected, folder="run"):
    found = pd.read_csv(f"{folder}/coefficients.csv", index_col="term").loc[expected.index]
    for key in ("estimate", "std_error", "low", "high"):
        assert (abs(found[key] - expected[key]) < 1e-3 * expected.std_error).all(), (
            found,
            expected,
        )
    np.testing.assert_allclose(found.p_value, expected.p_value, atol=1e-4)
    assert summary(folder)["newton_rounds"] < 30
    return found


def every_loss(*more):
    return [command("train", *FIT, *words_for(loss), f"out={loss}", *more) for loss in LOSSES]


def test_four_processes_give_the_estimates_of_the_pooled_rows():
    table = write_sites()
    for results in on_ranks(4, every_loss):
        assert [status for status, _ in results] == [0] * 4, results
    for loss in LOSSES:
        found = assert_equal_to(reference(loss, table), loss)
        assert ("ratio" in found) == (loss != "least_squares")
    rates = np.exp(design(table).assign(intercept=1) @ reference("poisson", table).estimate)
    np.testing.assert_allclose(td.predict("poisson", table).values, rates, rtol=1e-6)


def test_site_intercepts():
    table = write_sites()
    td.train(None, *FIT, *words_for("logistic"), "model.site_intercepts=true")
    x = design(table).assign(**{f"intercept of {k}": 1.0 * (table.site == k) for k in range(4)})
    expected = reference("logistic", table, x)
    assert_equal_to(expected)
    chances = td.predict("run", table, "site=3").probabilities[table.site == 3, 1]
    np.testing.assert_allclose(chances, 1 / (1 + np.exp(-x @ expected.estimate))[table.site == 3])


@pytest.mark.long
def test_the_intervals_cover_the_truth():
    from torchdec.targets import Target
    from torchdec.training.study.newton import newton

    truth, covered = torch.tensor([-0.6, 0.4, 0.5, 0], dtype=torch.float64), []
    for seed in range(200):
        rng = torch.Generator().manual_seed(seed)
        x = torch.randn(220, 4, generator=rng).double().index_fill(1, torch.tensor(0), 1)
        y = torch.bernoulli((x @ truth).sigmoid(), generator=rng)
        logistic = Target(lambda out, y: torch.nn.functional.softplus((1 - 2 * y) * out[:, 0]))
        fit = newton([(x, y)], logistic, np.zeros(4), lambda own: own)
        covered.append(abs(fit.estimates - truth.numpy()) < 1.96 * np.diag(fit.covariance) ** 0.5)
    assert ((np.mean(covered, 0) >= 0.92) & (np.mean(covered, 0) <= 0.98)).all()


def edit(change):
    for site in range(4):
        change(pd.read_csv(f"{site}.csv")).to_csv(f"{site}.csv", index=False)


def test_estimates_that_do_not_exist_are_named():
    table = write_sites()
    edit(lambda t: t.assign(rare=1 * ((t.age > 66) & (t.ill == 1)), months=12 * t.age))
    run = td.train(None, *FIT, *words_for("logistic")).summary
    repeats, separates = run["coefficient_notes"][:2]
    assert "No estimate exists for months:" in repeats and "exists for rare: they sep" in separates
    found = assert_equal_to(reference("logistic", table[~((table.age > 66) & (table.ill == 1))]))
    assert len(found) == 5 and "rare,,,,,,,,\n" in Path("run/coefficients.csv").read_text()


@pytest.mark.parametrize(
    ("change", "words", "note", "has_intervals"),
    [
        (lambda t: t.assign(ill=1 * (t.index == 5)), [], "only 4 events for 5 terms", False),
        (lambda t: t.assign(age=t.age.where(t.index > 3)), ["data.missing=fill"], "narrow", True),
        (lambda t: t, ["prox={name: l1, weight: 1e-9}"], "a penalty shrinks", False),
        (lambda t: t, ["privacy.epsilon=5", "train.steps=20"], "the noise", False),
    ],
)
@pytest.mark.long
def test_what_weakens_the_intervals_is_said(change, words, note, has_intervals):
    table = write_sites()
    edit(change)
    run = td.train(None, *FIT, *words_for("logistic"), *words).summary
    assert note in " ".join(run["coefficient_notes"])
    assert {own["low"] is not None for own in run["coefficients"]} == {has_intervals}
    if "penalty" in note:
        found = pd.DataFrame(run["coefficients"]).set_index("term").estimate
        expected = reference("logistic", table)
        assert (abs(found[expected.index] - expected.estimate) < 0.01 * expected.std_error).all()


@pytest.mark.parametrize(
    ("loss", "column", "value"),
    [("cox", "days", -1), ("cox", "died", 2), ("poisson", "falls", -3), ("poisson", "years", 0)],
)
def test_a_wrong_time_event_or_count_is_refused_with_its_line(loss, column, value):
    write_sites()
    edit(lambda t: t.assign(**{column: t[column].where(t.index != 7, value)}))
    with pytest.raises(td.InputError, match=f"line 9, column '{column}': the value is {value}"):
        td.train(None, *STUDY, *words_for(loss))


@pytest.mark.long
def test_a_lasso_cox_model_by_nids_is_the_central_one_and_its_c_index_is_lifelines():
    from lifelines.utils import concordance_index
    from scipy.optimize import minimize

    table = write_sites()
    words = ["optimizer=nids", "prox={name: l1, weight: 0.03}", "dtype=float64", "train.steps=500"]
    run = td.train(None, *STUDY, *words_for("cox"), "data.test_files={agent}.csv", *words)
    x = pd.get_dummies(table[["age", "dose", "ward"]]).astype(float)
    x = (x - x.mean()) / x.std(ddof=0)
    cox, size = sm.PHReg(table.days, x, table.died, strata=table.site, ties="efron"), x.shape[1]

    def objective(parts):
        weights = parts[:size] - parts[size:]
        slope = -cox.score(weights) / len(x)
        return 0.03 * parts.sum() - cox.loglike(weights) / len(x), 0.03 + np.append(slope, -slope)

    keys = {"bounds": [(0, None)] * 2 * size, "options": {"ftol": 0, "gtol": 1e-10}}
    parts = minimize(objective, np.zeros(2 * size), jac=True, **keys).x
    weights = run.model.weight.detach()[0].numpy()
    np.testing.assert_allclose(weights, parts[:size] - parts[size:], atol=1e-6)
    assert (weights == 0).any()
    own, hazards = table[table.site == 3], np.array(td.predict(run, table).values)
    expected = concordance_index(own.days, -hazards[own.index], own.died)
    assert run.summary["sites"][3]["test_c_index"] == pytest.approx(expected)


@pytest.mark.parametrize("loss", ["cox", "poisson"])
@pytest.mark.long
def test_a_network_learns_survival_and_rates(loss):
    table = write_sites()
    words = ["model=mlp", "optimizer=adam", "optimizer.lr=0.003", "train.steps=100", "prox=null"]
    run = td.train(None, *STUDY, *words_for(loss), *words)
    truth = table.age * 0.04 + table.dose * 2000 + (table.ward == "west") * 0.5
    assert np.corrcoef(np.log(td.predict(run, table).values), truth)[0, 1] > 0.85


@pytest.mark.parametrize("way", ["train.coefficients=true", "prox=null"])
def test_each_site_alone_and_a_site_that_only_tests(way):
    from hospitals import split
    from sklearn.metrics import log_loss, roc_auc_score

    table = write_sites()
    words = [*words_for("logistic"), way, "train.alone=true", "data.test_sites=[1]"]
    words += ["train.steps=300", "train.eval_every=300", "optimizer=nids"]
    assert {status for status, _ in on_ranks(4, command, "train", *STUDY, *words)} == {0}
    train, test = split([table[table.site == site] for site in range(4)])
    sites, test[1] = summary()["sites"], table[table.site == 1]

    def scores(rows, tested):
        fit = reference("logistic", rows).estimate
        chances = 1 / (1 + np.exp(-design(tested).assign(intercept=1) @ fit))
        return log_loss(tested.ill, chances), roc_auc_score(tested.ill, chances)

    for site in (0, 1, 3):
        joint = scores(pd.concat([train[0], *train[2:]]), test[site])
        assert (sites[site]["test_loss"], sites[site]["test_auc"]) == pytest.approx(joint, abs=5e-3)
    assert sites[1]["alone"] is None and sites[1]["test_rows"] == 90
    assert sites[3]["alone"]["test_loss"] == pytest.approx(scores(train[3], test[3])[0], abs=1e-4)
    rows, positives = summary()["curves"]["calibration"]
    assert (sum(rows), sum(positives)) == (sum(map(len, test)), sum(t.ill.sum() for t in test))


def test_the_report_needs_no_network_and_keeps_text_as_text(cli):
    write_sites()
    edit(lambda t: t.rename(columns={"age": "<script>$x^$"}))
    td.train(None, *STUDY, *words_for("logistic"), "train={coefficients: true, alone: true}")
    assert cli("report", "run")[0] == 0
    page = Path("run/report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;$x^$" in page and "http://" not in page
    assert str(Path.cwd()) not in page and ".csv" not in page and page.count("<img") == 3
    for line in csv.DictReader(Path("run/coefficients.csv").read_text().splitlines()):
        assert (
            line["term"] in ("dose", "intercept") or f"<td>{float(line['ratio']):#.3g}</td>" in page
        )
    assert re.findall("<h2>(.*)</h2>", page)[:4] == [
        *("The data", "Coefficients", "How well it predicts", "Each site")
    ]


@pytest.mark.parametrize("words", [["privacy.epsilon=3"], ["problem=least_squares"]])
@pytest.mark.long
def test_any_run_has_a_report_and_a_private_one_has_no_exact_score(cli, words):
    td.train(None, *words, "train.steps=20", "out=run")
    assert cli("report", "run")[0] == 0 and cli("report", ".")[0] == 2
    assert "accuracy" not in Path("run/report.html").read_text()


@pytest.mark.filterwarnings("ignore::torchdec.errors.SiteWarning")
def test_a_tiny_target_and_a_step_that_overflows():
    table = write_sites()
    table.weight *= 1e-9
    table.loc[:2, ["ward", "falls"]], table.loc[3:, "ward"] = ["north", 9000], "west"
    table.loc[200:, "ward"] = "east"
    for site in range(4):
        table[table.site == site].drop(columns="site").to_csv(f"{site}.csv", index=False)
    for loss in ("least_squares", "poisson"):
        td.train(None, *FIT, *words_for(loss), "data.min_count=1", f"out={loss}")
        assert_equal_to(reference(loss, table), loss)
