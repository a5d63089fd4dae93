"""Layers that each agent trains for itself, and never sends."""

import copy
import functools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from processes import command, on_ranks, summary
from recording import start_recording
from sklearn.datasets import load_digits
from torch import nn

import torchdec as td

RUN = ["train", "data.files={agent}.csv", "data.standardize=false", "topology.agents=4"]
RUN += ["model.personal=2", "optimizer={name: nids, lr: 0.05}", "train.steps=600", "out=run"]


def write_digits():
    """Each site has its own names for the ten digits."""
    digits = load_digits()
    for site in range(4):
        table = pd.DataFrame(digits.data[site::4] / 16).add_prefix("p")
        table["digit"] = np.random.default_rng(site).permutation(10)[digits.target[site::4]]
        table.to_csv(f"{site}.csv", index=False)


@pytest.mark.long
def test_each_site_scores_and_predicts_with_its_own_head(cli):
    write_digits()
    assert cli(*RUN)[0] == 0
    scores = [site["test_accuracy"] for site in summary()["sites"]]
    assert min(scores) == summary()["worst_agent_accuracy"] > 0.9
    assert td.predict("run", "2.csv", "site=2").score["accuracy"] > 0.9
    assert td.predict("run", "2.csv", "site=1").score["accuracy"] < 0.5
    assert list(torch.load("run/model.pt")) == ["0.weight", "0.bias"]
    with pytest.raises(td.InputError, match="Say whose to use, as in site=0"):
        td.predict("run", "2.csv")
    finished = td.train(None, *RUN[1:]).model.state_dict()
    torch.testing.assert_close(finished, torch.load("run/personal/site-0/model.pt"))
    assert cli(*RUN, "model.start_from=run", "optimizer.lr=0", "train.steps=1", "out=more")[0] == 0
    assert summary("more")["worst_agent_accuracy"] == min(scores)


def site_with_a_marked_head(*words):
    """Every value that its head has had, and all that it sent."""
    from torchdec.training.job import Job

    sent, values = start_recording(), []

    def advance(job, original=Job.advance):
        values.append(job.task.module.module[2].weight.detach().flatten()[70:73].numpy().copy())
        original(job)

    Job.advance = advance
    status, output = command(*RUN, "train.steps=20", "out=run{rank}", *words)
    assert status == 0, output
    return values, b"".join(sent)


def holds(sent, values):
    return any(own.astype(kind).tobytes() in sent for own in values for kind in "fd")


def test_a_head_that_is_shared_shows_in_the_recording():
    write_digits()
    values, sent = on_ranks(2, site_with_a_marked_head, "model.personal=null")[1]
    assert holds(sent, values[1:])


@pytest.mark.parametrize("words", [[], ["elastic=true", "optimizer=adam"]])
def test_no_value_of_the_head_is_sent(words):
    write_digits()
    results = on_ranks(4, site_with_a_marked_head, *words)
    for site, (values, sent) in enumerate(results):
        own = torch.load(f"run{site}/model.pt")
        values.append(own["2.weight"].flatten()[70:73].numpy())
        assert not holds(sent, values)
        assert td.predict(f"run{site}", f"{site}.csv").score["rows"] > 400
    heads = [torch.load(f"run{site}/model.pt")["2.weight"] for site in range(2)]
    assert not torch.allclose(*heads)
    assert words or summary("run0")["bytes_sent"] == 20 * 4 * (64 * 65) * 4  # steps, arcs, floats


def shared_slope_and_own_offsets(method, **options):
    network = td.Network(td.topology.ring(3))
    agents = td.Agents(nn.Linear(2, 1).double(), network)
    groups = [
        {"params": [agents.module.bias], "personal": True},
        {"params": [agents.module.weight]},
    ]
    return agents, method(groups, network, 0.1, **options)


DRAWS = torch.Generator().manual_seed(0)
X, Y = (torch.randn(3, 20, width, generator=DRAWS).double() for width in (2, 1))
Y = Y + torch.arange(3.0).view(3, 1, 1)


def steps(agents, optimizer, count):
    for _ in range(count):
        optimizer.zero_grad()
        (agents(X) - Y).square().mean((1, 2)).sum().backward()
        optimizer.step()


@pytest.mark.parametrize(
    "method",
    [td.optim.NIDS, td.optim.Adam, functools.partial(td.optim.PGExtraPush, momentum=0.5)],
)
def test_a_script_reaches_the_joint_optimum(method):
    agents, optimizer = shared_slope_and_own_offsets(method)
    steps(agents, optimizer, 400)
    design = np.hstack([X.flatten(0, 1), np.eye(3).repeat(20, 0)])
    solution = np.linalg.lstsq(design, Y.flatten())[0]
    for agent in range(3):
        found = torch.cat([agents[agent].weight[0], agents[agent].bias]).detach()
        np.testing.assert_allclose(found, solution[[0, 1, 2 + agent]], atol=1e-6)
    assert td.consensus_error(agents, agents.network) < 1e-6


@pytest.mark.parametrize("method", [td.optim.Adam, functools.partial(td.optim.NIDS, momentum=0.9)])
def test_personal_state_is_saved_and_copied(method):
    whole, resumed = (shared_slope_and_own_offsets(method) for _ in range(2))
    steps(*whole, 3)
    td.save_checkpoint("saved", 3, *whole)
    td.load_checkpoint("saved", *resumed)
    copies = [resumed, pickle.loads(pickle.dumps(whole)), copy.deepcopy(whole)]
    for own in (whole, *copies):
        steps(*own, 3)
        assert torch.equal(own[0].module.bias, whole[0].module.bias)
        assert td.consensus_model(own[0], own[0].network).bias == own[0][0].bias


def test_test_rows_that_belong_to_nobody_are_scored_by_every_agent(cli):
    words = ["model.personal=2", "topology.agents=2", "train.steps=30", "out=run"]
    assert cli("train", *words, "data.validation_fraction=0.2")[0] == 0
    first, second = summary()["sites"]
    assert first["test_rows"] == second["test_rows"] == 359 and Path("run/personal/site-1").exists()
    assert summary()["test_accuracy"] < 0.6 < summary()["validation_accuracy"]  # sorted shards


@pytest.mark.parametrize(
    ("word", "message"), [("head", "those are: 2, 0"), ("'*'", "nothing to learn together")]
)
def test_bad_names(cli, word, message):
    status, output = cli("train", f"model.personal={word}")
    assert status == 2 and message in output
