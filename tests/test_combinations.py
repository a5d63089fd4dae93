"""Each pair of features works or is refused at the start, as the manual's table says."""

import itertools
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from processes import ROOT, command, on_ranks, summary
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
    "coefficients": [
        "train.coefficients=true",
        "data.target=size > 20",
        "data.drop=[text, category]",
    ],
    "SVRG": ["train.variance_reduction=svrg"],
    "liars": ["liars.agents=[1]"],
    "secure": ["secure=true"],
    "alone": ["train.alone=true", "data.agent_column=site"],
    "solving": ["train.solve=true", "train.batch_size=full"],
}


def table():
    page = (ROOT / "docs/reference/combinations.md").read_text()
    rows = re.findall(r"^\| \*\*(.+?)\*\* \|(.*)\|$", page, re.M)
    assert [name for name, _ in rows] == list(FEATURES)
    assert f"| | {' | '.join(FEATURES)} |" in page
    return {k: dict(zip(FEATURES, map(str.strip, own.split("|")), strict=True)) for k, own in rows}


def at_three_sites(words):
    """A secure run needs a process and a file for each site, and a method on the exact mean."""
    rows = pd.read_csv("rows.csv").drop(columns="site", errors="ignore")
    for site in range(3):
        rows.sample(frac=1, random_state=site).to_csv(f"{site}.csv", index=False)
    real = {FEATURES["elastic"][0]: "elastic=true", "data.agent_column=site": "seed=0"}
    own = [
        "topology.agents=3",
        "optimizer.name=allreduce",
        "data={file: null, files: '{agent}.csv'}",
    ]
    own += ["optimizer.name=local_adam"] * (FEATURES["local steps"][0] in words)
    own += [real.get(word, word) for word in words]
    own += ["out=run{rank}"] * ("elastic=true" in own)
    statuses, outputs = zip(*on_ranks(3, command, *RUN, *own), strict=True)
    if "elastic=true" in own:
        Path("run0").rename("run")
    return max(statuses), outputs[0]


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
    rows = texts(60).assign(size=lambda own: own.text.str.len(), site=np.arange(60) % 4)
    words = [*FEATURES[first], *FEATURES[second]]
    rows.drop(columns=["site"] * ("alone" not in (first, second))).to_csv("rows.csv", index=False)
    if (first, second) == ("elastic", "coefficients"):  # the fit waits for all sites
        words[0] = "elastic=true"
    if "coefficients" in (first, second):
        rows.assign(size=np.arange(60) * 7 % 41, other=np.arange(60) % 7).to_csv(
            "rows.csv", index=False
        )
        words = [word.replace("personal=2", "site_intercepts=true") for word in words]
        words += ["data.categories={size: [0, 1]}"] * ("privacy" in " ".join(words))
    if "pretrained" in (first, second):
        write_model("bert")
        words = [word.replace("personal=2", "personal=classifier") for word in words]
    if "secure" in (first, second) and said[first][second] == "yes":
        status, output = at_three_sites(words)
    else:
        status, output = cli(*RUN, *words)
    if status == 0:
        assert summary()["steps"] in (1, 4, 10) and math.isfinite(summary()["test_loss"])
    else:
        assert "needs 3 sites" not in output and "same rows" not in output
        assert status == 2 and not Path("run/run.json").exists(), output
    assert said[first][second] == said[second][first] == ("no" if status else "yes"), output
