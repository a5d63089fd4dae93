"""Each pair of features works or is refused at the start, as the manual's table says."""

import itertools
import math
import re
from pathlib import Path

import pytest
from processes import ROOT, summary
from tiny_models import texts, write_model

RUN = [
    "train",
    "topology={name: ring, agents: 4, directed: false}",
    "optimizer.name=nids",
    "out=run",
]
RUN += ["data={file: rows.csv, target: category, drop: text}", "train={steps: 4, batch_size: 4}"]
FEATURES = {
    "Adam": ["optimizer.name=adam"],
    "LocalAdam": ["optimizer.name=local_adam", "optimizer.local_steps=3"],
    "DiLoCo": ["optimizer.name=diloco", "optimizer.local_steps=3"],
    "rounds": ["optimizer.rounds=2"],
    "compression": ["compression={name: quantize, bits: 4}"],
    "local steps": ["optimizer.local_steps=2"],
    "pacing": ["train.pace=auto", "clock.compute=[1, 1, 1, 4]"],
    "elastic": ["outages.schedule=[[1, 1, 3]]"],
    "patience": ["train.patience=9", "data.validation_fraction=0.2"],
    "mixed BatchNorm": ["train.batch_norm=mixed"],
    "privacy": ["privacy.epsilon=3"],
    "pairwise noise": ["privacy={epsilon: 3, noise: pairwise}"],
    "pretrained": ["model={name: pretrained, id: base, lora: 2}", "data.text=text"],
    "personal": ["model.personal=2"],
}


def table():
    page = (ROOT / "docs/reference/combinations.md").read_text()
    rows = re.findall(r"^\| \*\*(.+?)\*\* \|(.*)\|$", page, re.M)
    assert [name for name, _ in rows] == list(FEATURES)
    assert f"| | {' | '.join(FEATURES)} |" in page
    return {k: dict(zip(FEATURES, map(str.strip, own.split("|")), strict=True)) for k, own in rows}


@pytest.mark.long
@pytest.mark.xdist_group("combinations")  # they share the accountant's results
@pytest.mark.parametrize(("first", "second"), list(itertools.combinations(FEATURES, 2)))
def test_a_pair(cli, first, second):
    if (said := table())[first][second] == "–":  # a run has one method, with that one's keys
        assert first in ("Adam", "LocalAdam", "DiLoCo") and second in (
            "LocalAdam",
            "DiLoCo",
            "rounds",
        )
        return
    texts(60).assign(size=lambda own: own.text.str.len()).to_csv("rows.csv", index=False)
    words = [*FEATURES[first], *FEATURES[second]]
    if "pretrained" in (first, second):
        write_model("bert")
        words = [word.replace("personal=2", "personal=classifier") for word in words]
    status, output = cli(*RUN, *words)
    if status == 0:
        assert summary()["steps"] == 4 and math.isfinite(summary()["test_loss"])
    else:
        assert status == 2 and not Path("run/run.json").exists(), output
    assert said[first][second] == said[second][first] == ("no" if status else "yes"), output
