"""`privacy` in a config: the ledger, what is refused, and sites that come and go."""

import json
import os
import shutil
import signal
from pathlib import Path

import consortium
import hospitals
import numpy as np
import pandas as pd
import pytest
import torch
from images import write_fashion_mnist
from processes import ROOT, Ranks, command, rank, summary

import torchdec as td
from torchdec.privacy.budget import Budget

RUN = [
    "train",
    "topology={name: complete, agents: 4}",
    "optimizer=nids",
    "data={files: 'site{agent}/patients.csv', target: grade, categories: {grade: [0, 1, 2]}}",
    "model=linear",
    "train={steps: 30, batch_size: full, checkpoint_every: 4}",
    "privacy.epsilon=2",
    "out=run",
]


@pytest.fixture(autouse=True)
def tables():
    hospitals.write([hospitals.table(site, 500) for site in range(4)])


def account(folder="run", agent=0):
    return json.loads(Path(folder, f"privacy/ledger-{agent}.json").read_text())["accounts"][
        str(agent)
    ]


@pytest.mark.long
def test_a_table_trains_by_noisy_scaling_and_predict_uses_the_same(cli):
    status, output = cli(*RUN, "data.test_fraction=0", "privacy.simulation_key=0")
    assert status == 0 and "protects nothing" in summary()["privacy"], output
    table = pd.concat(hospitals.table(site, 500) for site in range(4))
    age = json.loads(Path("run/data.json").read_text())["features"][0]
    assert 1e-3 < abs(age["mean"] - table.age.mean()) < 5
    scores = np.asarray(td.predict("run", table).probabilities)
    loss = -np.log(scores[np.arange(len(table)), table.grade]).mean()
    assert loss == pytest.approx(summary()["train_loss"], rel=1e-4) and loss < 1
    assert 1.97 < summary()["epsilon_spent"] <= 2
    assert (np.diff(pd.read_csv("run/metrics.csv").epsilon_spent) >= 0).all()


@pytest.mark.parametrize("data", ["data=digits", "data={name: FashionMNIST, root: data}"])
@pytest.mark.long
def test_the_default_configs_pay_for_their_scaling(cli, data):
    write_fashion_mnist()
    status, output = cli("train", data, "privacy.epsilon=2", "train.steps=3", "out=run")
    assert status == 0 and summary()["privacy"].startswith("each training row"), output
    *statistics, steps = account()["uses"]
    assert len(statistics) == len(account()["statistics"]) > 0 and steps[2] == 3


def killed_after(steps):
    """Each step that is about to be sent leaves a mark, and must be in the ledger by then."""

    def step(optimizer, original=td.optim.NIDS.step, taken=[]):  # noqa: B006
        with open("sent", "a") as file:
            file.write("x")
        assert account()["steps_spent"] >= len(Path("sent").read_text())
        taken.append(original(optimizer))
        if len(taken) == steps:
            os.kill(os.getpid(), signal.SIGKILL)

    td.optim.NIDS.step = step
    return command(*RUN)


def test_five_kills_never_lower_what_is_spent(cli):
    published = []
    with Ranks(1, None) as job:
        for steps in (2, 6, 3, 5, 1):
            job.start(0, killed_after, steps)
            assert job.wait() == [None]
            published.append(account()["statistics"])
        job.start(0, killed_after, None)
        assert job.wait()[0][0] == 0
    assert len(Path("sent").read_text()) == account()["uses"][-1][2] == 30 > summary()["steps"]
    assert 1.97 < summary()["epsilon_spent"] <= 2 and "budget" in summary()["stopped_early"]
    assert published == [account()["statistics"]] * 5


@pytest.mark.long
def test_a_finished_run_cannot_spend_again(cli):
    assert cli(*RUN)[0] == 0
    spent, model = account()["uses"], torch.load("run/model.pt")
    for word, message in [
        ("train.steps=60", "cannot take 60"),
        ("--overwrite", "would erase the record"),
        ("privacy.epsilon=4", "begun with epsilon 2"),
        ("data.drop=age", "cannot pay again"),
    ]:
        assert message in " ".join(cli(*RUN, word)[1].split())
    assert "would erase the record" in cli("train", "out=run", "--overwrite")[1]
    assert account()["uses"] == spent
    torch.testing.assert_close(torch.load("run/model.pt"), model)
    shutil.rmtree("run/privacy")
    assert "no ledger" in cli(*RUN, "train.steps=60")[1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["train.pace=auto", "clock.compute=0.1"], "use a gradient twice"),
        (["loss.class_weights=balanced"], "exact counts"),
        (["train.objective_gap=true"], "exact gradients"),
        (["train.patience=2", "data.validation_fraction=0.1"], "exact loss"),
        (["train.batch_norm=mixed"], "exact statistics"),
        (["privacy.noise=pairwise", "optimizer=adam"], "would not cancel"),
        (["privacy.ranges={ward: [0, 1]}"], "columns of numbers: age"),
    ],
)
def test_what_the_proof_does_not_cover_is_refused(cli, words, message):
    status, output = cli(*RUN, *words)
    assert status == 2 and message in " ".join(output.split())


class KeepsItsFirstRow(torch.nn.Linear):
    def __init__(self, in_features, out_features):
        super().__init__(in_features, out_features)
        self.register_buffer("first", torch.full((in_features,), -9.0))

    def forward(self, x):
        self.first.copy_(self.first.where(self.first != -9, x[0]))
        return super().forward(x)


def test_no_row_meets_the_model_outside_a_private_step():
    config = {"data": "iris", "model": KeepsItsFirstRow, "train": {"steps": 2}}
    assert not td.train(config, "privacy.epsilon=2").model.first.any()


def site_that_may_die():
    """The noise that it drew in each step, by the number of agents present."""
    from torchdec.privacy.noise import PairwiseNoise

    levels = {}

    def draw(noise, agent, width, step, original=PairwiseNoise.draw):
        if (rank(), step) == (3, 20):
            os.kill(os.getpid(), signal.SIGKILL)
        levels[len(noise._shared[agent])] = noise.own[agent] / noise._needed[0], noise.pair
        return original(noise, agent, width, step)

    PairwiseNoise.draw = draw
    return command(*RUN, "elastic=true", "privacy.noise=pairwise", "out=run{rank}"), levels


def test_when_a_site_leaves_the_others_agree_anew_and_add_more_noise():
    with Ranks(4, site_that_may_die) as job:
        for (status, output), levels in job.wait([0, 1, 2]):
            assert status == 0, output
            assert levels[3][0] >= 3**-0.5 and levels[2][0] >= 2**-0.5 > levels[3][0]
    assert summary("run0")["missing"] == [3] and summary("run0")["epsilon_spent"] <= 2
    assert account("run1", 1)["uses"][-1][2] <= 30


def test_two_sites_cannot_publish_from_one_folder():
    network = td.Network(td.topology.ring(1))
    first, second = (Budget(network, 1, 1e-5, Path("same"), site=name) for name in "ab")
    first.publish("mean", 50.0, lambda place: 0.0)
    with pytest.raises(td.InputError, match="Give each site its own out"):
        second.publish("mean", 50.0, lambda place: 0.0)


def test_a_stored_private_run_goes_on_with_its_ledger(cli):
    shutil.copytree(ROOT / "tests/stored/ledger-1", "run")
    before = account()
    status, output = cli("train", "run/config.yaml", "out=run")
    assert status == 0 and summary()["resumed_from"] == 4, output
    assert account()["statistics"] == before["statistics"] and before["steps_spent"] == 6
    assert summary()["steps"] == 8 and account()["uses"][-1][2] == 10
    assert "An earlier torchdec" not in summary()["privacy"]  # which read no table for iris


@pytest.mark.long
def test_a_checkpoint_holds_no_exact_score(cli):
    assert cli(*RUN)[0] == 0
    scores = summary()
    for file in Path("run/checkpoints").rglob("*.*"):
        for key in ("train_loss", "test_loss", "test_accuracy"):
            assert key.encode() not in file.read_bytes()
    Path("run/summary.json").unlink()
    assert cli(*RUN)[0] == 0 and summary()["test_loss"] == scores["test_loss"]


@pytest.mark.parametrize("partition", ["iid", "sorted", "dirichlet"])
@pytest.mark.long
def test_the_summary_says_when_labels_decide_who_gets_a_row(cli, partition):
    words = "data=iris", f"data.partition={partition}", "privacy.epsilon=2", "train.steps=2"
    assert cli("train", *words, "out=run")[0] == 0
    assert ("only a row's inputs are hidden" in summary()["privacy"]) == (partition != "iid")


def test_rows_that_cannot_be_used_are_counted_and_not_scored(cli):
    table = pd.read_csv("site0/patients.csv").astype({"grade": object})
    table.loc[:49, "age"], table.loc[50, "grade"] = np.nan, 7
    table.to_csv("site0/patients.csv", index=False)
    status, output = cli(*RUN, "data.missing=drop", "data.test_fraction=0.5")
    assert status == 0 and "250 to 250" in output, output
    assert sum(site["test_rows"] for site in summary()["sites"]) in range(960, 990)


def test_sites_take_pairwise_keys_from_each_others_addresses():
    Path("sites.yaml").write_text("".join(consortium.write_job()[:3]))
    words = "privacy={epsilon: 8, noise: pairwise}", "optimizer.lr=0.01", "train.steps=5"
    with Ranks(3, None) as job:
        for number, name in enumerate(consortium.NAMES[:3]):
            job.start(number, consortium.site, name, *words)
        assert [status for status, _ in job.wait()] == [0] * 3
