"""The report as a co-author reads it: its names and figures, in a browser, and on paper."""

import html
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from drawn_studies import Study
from scipy.special import expit

import torchdec as td
from torchdec.network import Summary
from torchdec.report import figures, write_report
from torchdec.report.sent import MEANINGS

pytestmark = pytest.mark.filterwarnings("ignore::torchdec.errors.SiteWarning")
KEYS = {"topology": {"name": "line", "agents": 2}, "model": "linear", "loss": "logistic"}
KEYS |= {"data": {"file": "rows.csv", "target": "y"}, "out": "run"}


def rare_outcome(rows=4000):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(rows)
    table = pd.DataFrame({"interceptions": x, "y": 1 * (rng.random(rows) < expit(x / 2 - 3.5))})
    table.assign(sign=rng.choice(["+", "-1", "=0"], rows)).to_csv("rows.csv", index=False)


def test_names_are_as_written_and_calibration_is_at_the_mean_prediction(monkeypatch):
    drawn = []
    monkeypatch.setattr(figures, "_address", lambda axes: drawn.append(axes) or "figure")
    rare_outcome()
    pd.read_csv("rows.csv").to_csv("test.csv", index=False)
    run = td.train(KEYS, "train.coefficients=true", "data.test_file=test.csv")
    page = html.unescape(write_report(Path("run")).read_text())
    assert all(f'class="level">{name}<' in page for name in ("+", "-1", "=0")) and "'+" not in page
    assert "interceptions" in [own.get_text() for own in drawn[0].get_yticklabels()]
    rows, events, chances = np.array(run.summary["curves"]["calibration_groups"])
    assert len(rows) == 10 and rows.min() > 300 and chances.max() < 0.1
    assert rows @ chances == pytest.approx(events.sum())  # as for any fit of these very rows
    np.testing.assert_allclose(drawn[2].collections[0].get_offsets().T, [chances, events / rows])
    assert page.index("<th>AUC</th>") < page.index("<th>accuracy</th>")


@pytest.mark.parametrize("words", [["train.coefficients=true"], ["train.steps=10"]])
def test_the_config_in_the_report_runs_and_gives_the_same_model(words):
    rare_outcome(400)
    first = td.train(KEYS, *words)
    text = re.search("<pre>(.*)</pre>", write_report(Path("run")).read_text(), re.S)[1]
    Path("again.yaml").write_text(html.unescape(text).replace("FILL IN a path", "rows.csv"))
    assert td.train("again.yaml", "out=again").model.weight.equal(first.model.weight)


def test_a_private_report_repeats_no_warning_that_holds_a_score():
    rare_outcome(400)
    td.train(KEYS, "privacy.epsilon=3", "train.steps=2")
    path = Path("run/summary.json")
    path.write_text(path.read_text().replace("{", '{"slow_mixing": "61.25%",', 1))
    assert "61.25" not in write_report(Path("run")).read_text()


def test_each_kind_that_a_site_sends_is_explained():
    assert {kind.title for kind in Summary} | {"Steps", "Framing"} <= set(MEANINGS)


@pytest.mark.long
def test_a_large_report_loses_nothing_on_a_phone_or_on_paper():
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("No browser is installed. Install chromium to test the report's layout.")
    import pypdf
    from playwright.sync_api import sync_playwright

    study = Study(0, sites=16, quantities=48)
    study.write()
    td.train(study.keys)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page = browser.new_page(viewport={"width": 390, "height": 800})
        page.goto(write_report(Path("run")).resolve().as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        intervals = page.eval_on_selector_all(
            ".terms td.interval", "all => all.map(own => own.getBoundingClientRect().right)"
        )
        assert len(intervals) >= 50 and max(intervals) <= 390
        cells = page.eval_on_selector_all("td", "all => all.map(own => own.textContent)")
        page.pdf(path="report.pdf", prefer_css_page_size=True)
        page.emulate_media(media="print")
        page.set_viewport_size({"width": 680, "height": 1000})  # A4 within its margins
        assert page.evaluate("document.documentElement.scrollWidth") <= 680
    sheets = ["".join(own.extract_text().split()) for own in pypdf.PdfReader("report.pdf").pages]
    printed = "".join(sheets)
    assert [cell for cell in cells if "".join(cell.split()) not in printed] == []
    assert printed.count("eventsinthose") == 1  # a table that is split repeats its headings
