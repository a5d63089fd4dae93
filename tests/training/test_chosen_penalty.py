"""`weight: auto` against a central solver on the pooled rows, and the intervals of test scores."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from processes import command, on_ranks, summary
from scipy import optimize, special

import torchdec as td
from torchdec.config.kinds.losses import KINDS
from torchdec.targets.auc import auc_details
from torchdec.targets.concordance import pairs_of_each
from torchdec.training.study.folds import draw_folds

SIDES = {"cox": ["data.time=time"], "poisson": ["data.exposure=time"]}
WORDS = ["data={files: '{agent}.csv', target: y, test_fraction: 0}", "train.coefficients=true"]


def write_sites(loss, sizes=(60, 45, 80), width=4):
    rng, rows = np.random.default_rng(0), sum(sizes)
    x = rng.normal(size=(rows, width))
    score, time = x[:, 0] - 0.5 * x[:, 1], rng.uniform(0.5, 2, rows)
    y = {
        "logistic": 1 * (rng.logistic(size=rows) < score - 0.5),
        "least_squares": 3 + score + rng.normal(size=rows),
        "poisson": rng.poisson(time * np.exp(score / 2)),
        "cox": 1 * (rng.random(rows) < 0.6),
    }[loss]
    table = pd.DataFrame(x * 10 ** rng.uniform(-2, 2, width)).add_prefix("x").assign(y=y)
    if loss in SIDES:
        table["time"] = rng.exponential(np.exp(-score)).round(1) + 0.1 if loss == "cox" else time
    sites = np.repeat(np.arange(len(sizes)), sizes)
    for site, own in table.groupby(sites):
        own.to_csv(f"{site}.csv", index=False)
    words = [*WORDS, f"topology.agents={len(sizes)}", f"loss={loss}", *SIDES.get(loss, [])]
    return table.assign(site=sites), words


def central_loss(loss, table, x):
    """The summed loss of these rows and its gradient, for the weights and then any intercept."""
    y = table.y.to_numpy()
    if loss == "cox":
        from statsmodels.api import PHReg  # here, so that the ranks are spared its import

        model = PHReg(table.time.to_numpy(), x, y, strata=table.site.to_numpy(), ties="efron")
        return lambda b: (-model.loglike(b), -model.score(b))
    x = np.column_stack([x, np.ones(len(x))])

    def value(b):
        out = x @ b
        if loss == "least_squares":
            return np.square(out - y).sum() / 2, (out - y) @ x
        if loss == "logistic":
            return (np.logaddexp(0, out) - y * out).sum(), (special.expit(out) - y) @ x
        mean = table.time.to_numpy() * np.exp(out)
        return special.kl_div(y, mean).sum(), (mean - y) @ x

    return value


def central_fit(loss_of, rows, width, size, l1, l2):
    """L-BFGS-B on the weights' positive and negative parts."""

    def objective(parts):
        b = np.append(parts[:width] - parts[width : 2 * width], parts[2 * width :])
        value, slope = (own / rows for own in loss_of(b))
        value += l1 * parts[: 2 * width].sum() + l2 / 2 * b[:width] @ b[:width]
        own = slope[:width] + l2 * b[:width]
        return value, np.concatenate([l1 + own, l1 - own, slope[width:]])

    bounds = [(0, None)] * (2 * width) + [(None, None)] * (size - width)
    limits = {"ftol": 0, "gtol": 1e-9}
    parts = optimize.minimize(
        objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=limits
    ).x
    return np.append(parts[:width] - parts[width : 2 * width], parts[2 * width :])


@pytest.mark.long
@pytest.mark.parametrize(
    "loss, penalty, share",
    [
        ("logistic", "name: l1", 1),
        ("least_squares", "name: elastic_net, l1: 3, l2: 1", 0.75),
        ("poisson", "name: squared_l2", 0),
        ("cox", "name: l1", 1),
    ],
)
def test_the_path_its_scores_and_the_choice_are_a_central_solvers(loss, penalty, share):
    table, words = write_sites(loss)
    run = td.train(None, *words, f"prox={{{penalty}, weight: auto}}", "out=run")
    path, inputs = pd.read_csv("run/penalty_path.csv"), table.filter(like="x")
    x = ((inputs - inputs.mean()) / inputs.std(ddof=0)).to_numpy()
    events = 1.0 * (table.y > 0) * (loss != "least_squares")
    folds = np.concatenate(
        [draw_folds(own.to_numpy(), None, 0) for _, own in events.groupby(table.site)]
    )
    parts = [central_loss(loss, table[folds != k], x[folds != k]) for k in range(6)]
    sizes, best = np.bincount(folds), int(path.chosen.argmax())
    assert len(path) == 30 and best == path.score.argmin() and (share == 0 or path.terms[0] == 0)
    # statsmodels' Cox model is slow, so it checks the choice, its neighbours and both ends.
    for line in path.iloc[
        sorted({0, best - 1, best, min(best + 1, 29), 29}) if loss == "cox" else slice(None)
    ].itertuples():
        penalties = line.weight * share, line.weight * (1 - share)
        fits = [
            central_fit(own, (folds != k).sum(), 4, 4 + (loss != "cox"), *penalties)
            for k, own in enumerate(parts)
        ]
        held = np.array([parts[5](fits[k])[0] - parts[k](fits[k])[0] for k in range(5)])
        error = np.sqrt(np.cov(held / sizes, fweights=sizes, ddof=0) / 4)
        assert (line.score, line.std_error) == pytest.approx((held.sum() / len(x), error), abs=1e-6)
        assert line.terms == (np.abs(fits[5][:4]) > 1e-8).sum()
        if line.chosen:
            estimates = [own["estimate"] for own in run.summary["coefficients"][-4:]]
            np.testing.assert_allclose(estimates * inputs.std(ddof=0), fits[5][:4], atol=1e-6)
    assert run.summary["penalty_weight"] == pytest.approx(path.weight[best])


def test_folds_keep_groups_together_and_spread_the_events():
    rng = np.random.default_rng(0)
    groups, events = rng.integers(60, size=200), 1.0 * (np.arange(200) < 17)
    assert np.ptp(np.bincount(draw_folds(events, None, 0), events)) <= 1
    assert np.ptp(np.bincount(draw_folds(events, None, 0))) <= 1
    assert (pd.Series(draw_folds(events, groups, 0)).groupby(groups).nunique() == 1).all()


@pytest.mark.parametrize("loss", ["least_squares", "cox"])
def test_a_run_gives_its_groups_to_the_folds(loss, monkeypatch):
    table, words = write_sites(loss, (90,))
    table.assign(family=np.arange(90) // 3).assign(x0=np.arange(90) // 3).drop(
        columns="site"
    ).to_csv("all.csv", index=False)
    seen = []

    def fitter(shards, folds, *rest):
        seen.extend(
            pd.Series(own).groupby(x[:, 0].numpy()).nunique().max()
            for (x, _), own in zip(shards, folds, strict=True)
        )
        raise StopIteration

    monkeypatch.setattr("torchdec.training.study.chosen_penalty.PathFitter", fitter)
    data = "data={file: all.csv, target: y, group: family, validation_fraction: 0.2}"
    with pytest.raises(StopIteration):
        td.train(None, data, *words[1:], "topology.agents=3", "prox={name: l1, weight: auto}")
    assert seen and set(seen) == {1}


def secure_run(*words):
    from torchdec.secure.masks import Masks

    sums, original = [], Masks.sum_
    Masks.sum_ = lambda *given: sums.append(1) or original(*given)
    try:
        command("train", *words, "secure=true", "out=run")
    finally:
        Masks.sum_ = original
    return len(sums)


def test_four_secure_sites_take_few_rounds_and_get_the_trials_path(cli):
    _, words = write_sites("logistic", (90, 60, 120, 70), width=40)
    words += ["prox={name: l1, weight: auto}", "data.test_fraction=0.2"]
    trial = td.train(None, *words).summary
    assert max(on_ranks(4, secure_run, *words)) <= 150
    found = summary()
    pd.testing.assert_frame_equal(*(pd.DataFrame(own["penalty_path"]) for own in (found, trial)))
    assert found["test_events"] == trial["test_events"]
    assert found["test_auc_low"] == pytest.approx(trial["test_auc_low"], abs=0.01)
    assert set(pd.read_csv("run/sent.csv").query("kind == 'Sizes of folds'").masked) == {"yes"}
    assert cli("report", "run")[0] == 0
    page = Path("run/report.html").read_text()
    assert "dashed line marks the choice" in page and "have no intervals" in page
    assert f"({found['test_auc_low']:.2f} to {found['test_auc_high']:.2f})" in page


def refusal(*words):
    with pytest.raises(td.InputError) as caught:
        td.train(None, *words)
    return str(caught.value)


def test_a_secure_site_with_too_few_rows_is_named():
    _, words = write_sites("logistic", (90, 60, 19))
    said = on_ranks(3, refusal, *words, "prox={name: l1, weight: auto}", "secure=true")
    assert all("site 2 has too few" in own for own in said)


@pytest.mark.parametrize(
    "word, said",
    [
        ("privacy.epsilon=3", "refused under privacy"),
        ("train.coefficients=false", "Set train.coefficients"),
        ("loss=huber", "serves the losses"),
        ("prox={name: mcp, weight: auto}", "serves only"),
        ("prox.biases=true", "takes no prox.biases"),
        ("data={target: rare, min_count: 1}", "rows of each outcome"),
    ],
)
def test_what_it_cannot_choose_is_refused(word, said):
    table, words = write_sites("logistic")
    for site, own in table.assign(rare=1 * (table.index % 50 == 0)).groupby("site"):
        own.drop(columns="site").to_csv(f"{site}.csv", index=False)
    with pytest.raises(td.InputError, match=said):
        td.train(None, *words, "prox={name: l1, weight: auto}", word)


def test_each_rows_pairs_are_those_of_a_double_loop():
    rng = np.random.default_rng(0)
    time, scores, event = (
        rng.integers(9, size=40),
        rng.integers(7, size=40),
        rng.integers(2, size=40),
    )
    keys = 2 * time + 1 - event
    pairs = event[:, None] * (keys[:, None] < keys)
    right = pairs * ((scores[:, None] > scores) + (scores[:, None] == scores) / 2)
    expected = [own.sum(0) + own.sum(1) for own in (right, pairs)]
    np.testing.assert_array_equal(pairs_of_each(keys, scores, event), expected)


def survival(rng, rows):
    scores = rng.normal(size=rows)
    death, end = rng.exponential(np.exp(-scores)), rng.exponential(0.5, rows)
    side = {"time": np.minimum(death, end)}
    y = KINDS["cox"]().stored(1.0 * (death < end), side, 0)
    y[:, 2] = np.arange(rows) % 3  # the sites, which are strata
    return torch.tensor(scores), torch.tensor(y)


@pytest.mark.long
def test_the_intervals_cover_the_true_auc_and_c_index():
    target, covered = KINDS["cox"]().for_testing(), []
    scores, y = survival(np.random.default_rng(0), 100_000)
    sums = {key: float(own.sum()) for key, own in target.statistics(scores[:, None], y).items()}
    true_c_index, true_auc = target.figures(sums)["c_index"], special.ndtr(1.2 / 2**0.5)
    for seed in range(1, 201):
        rng = np.random.default_rng(seed)
        positive = torch.tensor(rng.random(rows := int(rng.integers(60, 300))) < 0.2)
        auc = auc_details(
            torch.tensor(rng.normal(size=rows)) + 1.2 * positive, positive, lambda kind, own: own
        )
        scores, y = survival(rng, rows)
        c = target.test_details({"score": scores}, y, lambda kind, own: own)
        covered.append(
            [
                auc["auc_low"] < true_auc < auc["auc_high"],
                c["c_index_low"] < true_c_index < c["c_index_high"],
            ]
        )
    print(np.mean(covered, 0))
    assert all(0.9 <= share <= 0.98 for share in np.mean(covered, 0))


def test_a_runs_test_scores_come_with_their_events_and_intervals():
    table, words = write_sites("logistic", (200, 150, 20))
    run = td.train(
        None, *words[1:], "data={files: '{agent}.csv', test_files: '{agent}.csv', target: y}"
    )
    chances, found = td.predict(run, table.drop(columns="site")).probabilities[:, 1], run.summary
    events, others = chances[table.y == 1], chances[table.y == 0]
    wins = 1.0 * (events[:, None] > others)
    error = np.sqrt(wins.mean(1).var(ddof=1) / len(events) + wins.mean(0).var(ddof=1) / len(others))
    reach = special.stdtrit(len(events) - 1, 0.975) * error / (wins.mean() * (1 - wins.mean()))
    assert found["test_auc_low"] == pytest.approx(special.expit(special.logit(wins.mean()) - reach))
    first = found["sites"][0]
    assert (found["test_events"], first["test_events"]) == (table.y.sum(), table.y[:200].sum())
    assert first["test_observed_to_expected"] == pytest.approx(
        table.y[:200].sum() / chances[:200].sum()
    )
    assert first["test_auc_low"] < first["test_auc"] < first["test_auc_high"]
    hidden = td.train(
        None,
        *words[1:],
        "data={files: '{agent}.csv', test_files: '{agent}.csv', target: y, min_count: 15}",
    )
    assert [site["test_events"] for site in hidden.summary["sites"]] == [
        first["test_events"],
        None,
        None,
    ]


def test_elastic_sites_with_own_intercepts_and_one_that_only_tests():
    _, words = write_sites("poisson", (60, 45, 30))
    words += ["prox={name: l1, weight: auto}", "model.site_intercepts=true", "data.test_sites=[2]"]
    trial = td.train(None, *words).summary
    for status, output in on_ranks(3, command, "train", *words, "elastic=true", "out=site{rank}"):
        assert status == 0, output
    found = summary("site2")
    pd.testing.assert_frame_equal(*(pd.DataFrame(own["coefficients"]) for own in (found, trial)))
    assert found["penalty_weight"] == pytest.approx(trial["penalty_weight"])
