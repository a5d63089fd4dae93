"""The simulated clock, against times worked out by hand."""

import csv
from pathlib import Path

import pytest
import torch
from processes import command, on_ranks, summary

import torchdec as td
from torchdec.config import load_layers
from torchdec.training.feature import SetUp
from torchdec.training.opening import new_job

BASE = ["problem={name: least_squares, features: 1000, ridge: 1}", "optimizer.lr=0.001"]
RING = ["topology={name: ring, agents: 4, directed: false}"]
SENDING = 0.008  # seconds for one row of 8000 bytes, at 8e6 bits a second


def seconds_per_step(*words, steps=12):
    job = new_job(SetUp(load_layers(None, [*BASE, *RING, *words]).config()))
    times = []
    for _ in range(2):
        for _ in range(steps):
            job.advance()
        times.append(job.measure()["simulated_seconds"])
    return (times[1] - times[0]) / steps


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["optimizer=pg_extra"], 0.03 + 2 * SENDING),  # it computes meanwhile
        (["optimizer=pg_extra", "clock.compute=0.1"], 0.1),
        (["optimizer=nids"], 0.01 + 0.03 + 2 * SENDING),
        (["optimizer={name: nids, rounds: 3}"], 0.01 + 3 * (0.03 + 2 * SENDING)),
        (["optimizer={name: nids, local_steps: 4}"], 0.01 + (0.03 + 2 * SENDING) / 4),
        (["optimizer=nids", "compression={name: quantize, bits: 8}"], 0.04 + 2 * 1016 / 1e6),
        (["optimizer=add_opt", "topology.directed=true"], 0.03 + 2 * SENDING),
        (["optimizer={name: allreduce, rounds: 1}"], 0.04 + 3 * SENDING),
        (["optimizer={name: allreduce, rounds: 2}"], 0.01 + 2 * (0.03 + 0.75 * SENDING)),
        (["optimizer=nids", "clock={compute: [0, 0, 0.5, 0], latency: 0, bandwidth: null}"], 0.5),
        (["optimizer=nids", "clock.compute=[0,0,9,0]", "outages.schedule=[[2,3,null]]"], 0.046),
    ],
)
def test_a_step_takes_what_its_messages_allow(words, expected):
    clock = "clock={compute: 0.01, latency: 0.03, bandwidth: 8e6}"
    assert seconds_per_step(clock, *words) == pytest.approx(expected)


def test_a_slow_agent_reaches_the_others_one_hop_a_step():
    words = ["topology={name: line, agents: 5}", "clock={compute: [1, 0, 0, 0, 0], latency: 0}"]
    job = new_job(
        SetUp(load_layers(None, [*BASE, *words, "clock.bandwidth=null", "optimizer=nids"]).config())
    )
    for _ in range(3):
        job.advance()
    assert job.features[0].saved()["times"][0] == [3, 3, 2, 1, 0]


RUN = ["train", "optimizer=nids", "dtype=float64", "model.hidden=8", "train.schedule=constant"]
DRAWN = "clock={compute: {median: 0.02, sigma: 1}, latency: {low: 0.001, high: 0.05}}"


def test_it_changes_no_weight_and_survives_a_resume_on_other_ranks(cli):
    cli(*RUN, "train.steps=20", "out=plain")
    cli(*RUN, DRAWN, "train.steps=20", "out=whole")
    torch.testing.assert_close(
        *(torch.load(f"{own}/model.pt") for own in ("plain", "whole")), rtol=0, atol=0
    )
    cli(*RUN, DRAWN, "train.steps=10", "out=run")
    on_ranks(2, command, *RUN, DRAWN, "train.steps=20", "out=run")
    assert summary()["simulated_seconds"] == pytest.approx(summary("whole")["simulated_seconds"])
    assert "simulated_seconds" in Path("run/metrics.csv").read_text()


@pytest.mark.parametrize(
    ("word", "said"),
    [
        ("clock.compute=[1,2]", "2 entries for 8 agents"),
        ("clock.latency={mean: 1}", "low and high"),
        ("clock.compute=-1", "clock.compute is"),
        ("clock.bandwidth={low: 0, high: 0}", "above 0"),
        ("train.pace=auto", "Set a clock"),
        ("train.max_gradient_age=3", "train.pace"),
    ],
)
def test_mistakes_are_named(cli, word, said):
    status, output = cli("train", word)
    assert status == 2 and said in output


@pytest.mark.long
def test_a_comparison_has_panels_colours_and_the_clocks_axis():
    config = {
        "topology": {"name": "ring", "agents": [4, 6]},
        "train": {"steps": 4, "eval_every": 2},
        "optimizer": {"lr": 0.05},
        "clock": {"compute": 0.5, "latency": 0, "bandwidth": None},
        "compare": {
            "methods": [{"name": "nids", "rounds": [1, 2]}, "allreduce"],
            "x": "simulated_seconds",
            "y": "test_accuracy",
            "panels": "topology.agents",
            "seeds": 2,
        },
    }
    comparison = td.compare(config)
    panels = comparison.plot().axes
    assert [axes.get_title() for axes in panels] == ["agents 4", "agents 6"]
    first, second, other = panels[1].lines
    assert first.get_color() == second.get_color() != other.get_color()
    assert first.get_linestyle() != second.get_linestyle() and list(first.get_xdata()) == [1, 2]
    with open(comparison.folder / "results.csv") as file:
        row = next(csv.DictReader(file))
    assert row["graph"] == "ring of 4" and float(row["spread_of_train_loss"]) > 0
    assert comparison.plot("bytes", "consensus_error").axes[0].get_yscale() == "log"
    with pytest.raises(td.InputError, match="swept keys are: optimizer.rounds, topology.agents"):
        td.compare(config, "compare.panels=seed")
