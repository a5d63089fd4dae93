"""Drawn studies against statsmodels, and every number of their reports against pandas."""

import html
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from drawn_studies import Study
from lifelines.utils import concordance_index
from scipy import stats
from sklearn.metrics import roc_auc_score

import torchdec as td
from torchdec.report import figures, write_report

pytestmark = pytest.mark.filterwarnings("ignore::torchdec.errors.SiteWarning")


def table_of(page, mark):
    """The rows of each table with this mark, as the text of each cell."""
    tables = re.findall(rf'<table (?:id|class)="{mark}">(.*?)</table>', page, re.S)
    rows = [
        re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", own, re.S)
        for own in "".join(tables).split("<tr")[1:]
    ]
    return [[html.unescape(re.sub("<.*?>", " ", cell)).strip() for cell in row] for row in rows]


def assert_shows(text, *values):
    """The text's numbers are these, as far as its digits go."""
    shown = re.findall(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?", text.replace("−", "-"))
    assert len(shown) == len(values), (text, values)
    for own, value in zip(shown, values, strict=True):
        digits, _, power = own.replace(",", "").partition("e")
        last = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
        assert abs(float(own.replace(",", "")) - value) <= 0.501 * last + 1e-7 * abs(value), text


def assert_counts(study, counts, page):
    train, test, dropped = study.parts()
    events = None if study.loss == "least_squares" else train.y.sum()
    found = [counts[f"{key}_rows"] for key in ("read", "dropped", "training", "test")]
    assert found == [len(study.table), len(dropped), len(train), len(test)]
    assert counts["events"] == events
    assert counts["event"] == (study.outcomes[1] if study.has_event else None)
    headings, *rows = table_of(page, "counts")
    parts = {"read": study.table, "dropped": dropped, "fitted": train, "tested": test}
    for site, row in zip([None, *range(study.sites)], rows, strict=True):
        own = {
            key: part if site is None else part[part.site == site] for key, part in parts.items()
        }
        for heading, cell in zip(headings[1:], row[1:], strict=True):
            assert_shows(cell, len(own[heading]) if heading in own else own["fitted"].y.sum())
    opening = html.unescape(re.search('id="opening">(.*)</p>', page)[1])
    fitters = [site for site in range(study.sites) if site != study.tester]
    numbers = [1] * (counts["event"] == "1") + [len(fitters), *fitters]
    numbers += [study.tester] * bool(study.tester) + [len(study.table), len(dropped), len(train)]
    numbers += [events] * (events is not None) + [train.t.sum()] * (
        study.loss in ("cox", "poisson")
    )
    assert_shows(opening, *numbers, *[len(test)] * bool(len(test)))
    assert ("stratified by site" in opening) == (study.loss == "cox")
    assert ("external validation" in opening) == bool(study.tester)
    assert (f"The event is y = {study.outcomes[1]}." in opening) == study.has_event
    assert re.search("(logistic|linear|Poisson) regression of y|hazards model of y", opening)


def assert_description(study, page):
    train, test, _ = study.parts()
    parts = [
        train,
        *((test if k == study.tester else train).query(f"site == {k}") for k in range(study.sites)),
    ]
    for label, *cells in table_of(page, "described")[1:]:
        column = label if label in study.table or label == "rows" else column  # noqa: F821
        for cell, own in zip(cells, parts, strict=True):
            if label == "rows":
                assert_shows(cell, len(own))
            elif label != column:
                has = own[column].dropna() == (1 if label == "1" else label)
                assert_shows(cell, has.sum(), 100 * has.mean())
            else:
                x, gaps = own[column], [100 * own[column].isna().mean()]
                is_counted = column == "ward" or study.table[column].dropna().isin([0, 1]).all()
                assert_shows(
                    cell, *([] if is_counted else [x.mean(), x.std()]), *gaps * bool(gaps[0])
                )


def assert_terms(study, expected, page):
    rows, freedom = table_of(page, "terms")[1:], math.inf
    if study.loss == "least_squares":
        freedom = len(study.parts()[0]) - len(expected)
    for label, value, interval, p, *rest in rows:
        term, _, unit = label.split("  against")[0].replace(": ", "=").partition("  per ")
        if term not in expected.index:
            assert value == interval == "–"
            continue
        estimate, error = expected.loc[term]
        ends = estimate + np.array([0, -1, 1]) * error * stats.t.ppf(0.975, freedom)
        if study.loss != "least_squares":
            assert_shows(rest[0], estimate)
            ends = np.exp(ends * float(unit.replace(",", "") or 1)) if value else []
        assert_shows(f"{value} {interval}", *ends), assert_shows(rest[-1], error)
        assert not value or len({value, *interval.split(" to ")}) == 3
        chance = 2 * stats.t.sf(abs(estimate / error), freedom)
        assert_shows(p, 0.001 if chance < 0.001 else chance)


def assert_scores(study, run, page):
    train, test, _ = study.parts()
    if not len(test):
        return
    if study.loss == "cox" and not study.keys["data"]["standardize"]:
        means = train[[name for name in study.inputs if name != "ward"]].mean()
        test = test.fillna(means)  # Hazards are then relative to a row of zeros, and may overflow.
        test[means.index] -= means
    predicted = td.predict(run, test[study.inputs])
    scores = np.array(
        predicted.values if predicted.classes is None else predicted.probabilities[:, 1]
    )
    headings, *rows = table_of(page, "sites")
    for name, *cells in rows:
        own = (test.site == int(name.split()[0])).to_numpy()
        shown, y, score = dict(zip(headings[1:], cells, strict=True)), test.y[own], scores[own]
        assert_shows(shown["test rows"], own.sum())
        if study.loss == "logistic":
            assert_shows(shown["accuracy"], 100 * ((score > 0.5) == y).mean())
            assert_shows(shown["loss"], -np.log(np.where(y, score, 1 - score)).mean())
            if y.nunique() == 2:
                assert_shows(shown["AUC"].split(" (")[0], roc_auc_score(y, score))
        elif study.loss == "cox" and shown["C-index"] != "-":
            assert_shows(shown["C-index"].split(" (")[0], concordance_index(test.t[own], -score, y))
        elif study.loss == "least_squares":
            assert_shows(shown["loss"], ((score - y) ** 2).mean() / 2)
    if study.loss == "logistic":
        assert_shows(table_of(page, "scores")[1][1].split(" (")[0], roc_auc_score(test.y, scores))


@pytest.mark.long
@pytest.mark.draws(32)
def test_a_drawn_study(seed, monkeypatch):
    monkeypatch.setattr(figures, "_address", lambda axes: "")  # drawing takes longer than all else
    study = Study(seed)
    study.write()
    run, (expected, lacking) = td.train(study.keys), study.expected()
    found = pd.DataFrame(run.summary["coefficients"]).set_index("term").astype(float)
    assert sorted(found.index) == sorted([*expected.index, *lacking])
    for key in expected:
        assert (abs(found[key][expected.index] - expected[key]) < 1e-6 * expected.std_error).all()
    notes = " ".join(run.summary["coefficient_notes"])
    assert ("No estimate exists for extra:" in notes) == (
        bool(lacking) and study.trouble == "repeat"
    )
    assert ("No finite estimate exists for extra:" in notes) == (
        bool(lacking) and study.trouble != "repeat"
    )
    page = write_report(Path("run")).read_text()
    assert_counts(study, run.summary["analysed"], page)
    assert_description(study, page)
    assert_terms(study, expected, page)
    assert_scores(study, run, page)
