import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from processes import command, on_ranks
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdec as td
from torchdec.experiments import compare

CONFIG = """
problem: {name: least_squares}
topology: {name: ring, agents: 4}
train: {steps: 150, tolerance: 1e-6}
compare:
  methods:
    - {label: "=NIDS $x^$", name: nids, lr: [0.5/L, 1.5/L, 9/L]}
    - dgd
"""


def table(folder):
    with open(f"{folder}/results.csv") as file:
        return list(csv.DictReader(file))


@pytest.mark.long
def test_a_comparison_agrees_with_single_runs(cli):
    Path("c.yaml").write_text(CONFIG)
    status, output = cli("compare", "c.yaml", "out=all")
    slow, fast, diverging, inexact = table("all")
    assert status == 0 and "steps to tolerance" in output and fast["method"] == "'=NIDS $x^$"
    assert [row["best"] for row in (slow, fast, diverging)] == ["False", "True", "False"]
    assert diverging["diverged"] == "1" and inexact["steps_to_tolerance"] == ""
    cli("train", "c.yaml", "optimizer={name: nids, lr: 1.5/L}", "train.log_every=1", "out=one")
    single = json.loads(Path("one/summary.json").read_text())
    assert (int(fast["steps_to_tolerance"]), int(fast["bytes_to_tolerance"])) == (
        single["steps"],
        single["bytes_sent"],
    )
    events = EventAccumulator(str(sorted(Path("all/tensorboard").glob("*/seed-0"))[1])).Reload()
    assert events.Scalars("error")[-1].value == pytest.approx(single["error"])
    assert Path("all/plot.png").read_bytes().startswith(b"\x89PNG")
    assert (
        cli("compare", "c.yaml", "out=one")[0]
        == cli("compare", "c.yaml", "seed=1", "out=all")[0]
        == 2
    )

    assert on_ranks(2, command, "compare", "c.yaml", "out=spread")[0][0] == 0
    assert [row["steps_to_tolerance"] for row in table("spread")] == [
        row["steps_to_tolerance"] for row in table("all")
    ]


def test_a_method_that_does_not_suit_is_refused_before_any_run(cli):
    Path("c.yaml").write_text(CONFIG)
    status, output = cli(
        "compare", "c.yaml", "topology.directed=true", "compare.methods=[nids,extra]"
    )
    assert status == 2 and "PGExtraPush" in output and not Path("runs").exists()


def table_config(**more):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((80, 4))
    y = (x @ [1, -1, 0, 0.5] + rng.logistic(size=80) > 0).astype(int)
    np.savetxt("t.csv", np.column_stack([x, y]), delimiter=",", header="a,b,c,d,y", comments="")
    data = {"file": "t.csv", "test_fraction": 0, "standardize": False}
    train = {"steps": 600, "batch_size": "full", "schedule": "constant"}
    config = {"dtype": "float64", "topology": {"name": "ring", "agents": 4}, "model": "linear"}
    return config | {"data": data, "loss": "logistic", "train": train} | more, x, y


@pytest.mark.parametrize(
    ("loss", "term"),
    [
        ("logistic", {"name": "l1", "weight": 0.03}),
        ("huber", {"name": "ball", "radius": 0.1}),
        ("least_squares", {"name": "group_lasso", "weight": 0.05}),
        ("logistic", None),
    ],
)
def test_the_central_solution_is_cvxpys(loss, term):
    import cvxpy as cp

    config, x, y = table_config(loss=loss, prox=term)
    w, b, name = cp.Variable(4), cp.Variable(), term and term["name"]
    scores = x @ w + b
    each = {
        "logistic": cp.logistic(cp.multiply(1 - 2 * y, scores)),
        "huber": cp.huber(scores - y) / 2,
        "least_squares": cp.square(scores - y) / 2,
    }[loss]
    penalty = {"l1": 0.03 * cp.norm1(w), "group_lasso": 0.05 * cp.norm2(w)}.get(name, 0)
    objective = cp.Minimize(cp.sum(each) / 80 + penalty)
    least = cp.Problem(objective, [cp.norm2(w) <= 0.1] * (name == "ball")).solve("CLARABEL")
    best = np.append(w.value, b.value)
    run = td.train(config, "train.steps=1", "optimizer={name: allreduce, lr: 0.01}")
    w.value, b.value = run.model.weight[0].detach().numpy(), run.model.bias.item()
    assert run.summary["objective_gap"] == pytest.approx(objective.value - least, abs=1e-7)
    distance = np.linalg.norm(np.append(w.value, b.value) - best) / np.linalg.norm(best)
    assert run.summary["distance"] == pytest.approx(distance, rel=1e-3)


@pytest.mark.long
def test_exact_methods_close_the_gap_with_only_the_users_settings():
    methods = ["nids", "dgd", {"name": "dista", "q": 0.5}]
    result = td.compare(
        table_config(prox={"name": "l1", "weight": 0.03}, compare={"methods": methods})[0]
    )
    nids, dgd, dista = result.results
    assert nids["objective_gap"] < 1e-12 < 1e-6 < dgd["objective_gap"] and nids["distance"] < 1e-6
    assert "momentum=0.0" in nids["settings"] and "q=0.5" in dista["settings"]
    assert [result.curves[-1][key] for key in ("steps", "gradients", "rounds")] == [600, 600, 1200]
    assert result.plot("rounds", "distance").axes[0].get_xlabel() == "rounds"
    for name, start in [
        ("plot.pdf", b"%PDF"),
        ("plot.svg", b"<?xml"),
        ("results.md", b"| method"),
        ("results.tex", b"\\begin"),
    ]:
        assert (result.folder / name).read_bytes().startswith(start)


def test_any_list_is_a_sweep_and_an_interrupted_comparison_resumes(monkeypatch):
    config = {
        "model": {"name": "mlp", "hidden": [4, 4]},
        "topology": {"name": ["ring", "star"], "agents": 4},
    }
    config |= {"optimizer": {"name": "nids", "momentum": [0, 0.5]}, "train": {"steps": 2}}
    calls, run = [], compare.run

    def stopping(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run(*arguments)

    monkeypatch.setattr(compare, "run", stopping)
    with pytest.raises(KeyboardInterrupt):
        td.compare(config)
    names = [row["method"] for row in td.compare(config).results]
    assert (
        len(calls) == 5
        and len(set(names)) == 4
        and names[-1] == "nids, topology star, momentum 0.5"
    )


def test_numbers_stay_whole_in_80_columns(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("FORCE_COLOR", "1")  # as in a terminal
    monkeypatch.setenv("TERM", "xterm")
    Path("c.yaml").write_text(CONFIG)
    output = re.sub(r"\x1b\[[\d;?]*\w", "", cli("compare", "c.yaml", "out=all")[1])
    assert max(map(len, output.splitlines())) <= 80
    assert all(
        row["bytes_sent"] in output and f"{float(row['error']):.4g}" in output
        for row in table("all")
    )


def test_one_penalty_is_the_best_and_a_method_of_ones_own_goes_by_its_name(plots_unsaved):
    Path("mine.py").write_text("import torchdec as td\nclass Mine(td.optim.NIDS): pass\n")
    words = ["compare.methods=[mine.py:Mine]", "prox={name: l1, weight: [0.001, 0.1]}"]
    graph = "topology={name: complete, agents: 3, directed: false}"
    results = td.compare(
        {"data": "iris", "model": "linear"}, *words, graph, "train.steps=9"
    ).results
    assert [own["method"] for own in results] == ["Mine, weight 0.001", "Mine, weight 0.1"]
    assert sum(own["best"] for own in results) == 1
