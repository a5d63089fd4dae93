"""One row, whatever it holds, moves a private step by no more than the proof allows."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from torch import nn

import torchdec as td
from torchdec.config import load_layers
from torchdec.privacy.randomness import Secret
from torchdec.training.feature import SetUp
from torchdec.training.opening import new_job

ROWS = 300
VALUES = {
    "age": [str(k) for k in range(20, 90)],
    "dose": ["0.5", "1.250", "2.000"],
    "smokes": ["TRUE", "FALSE"],
    "version": ["1.10", "2.50"],
    "code": ["10115", "90210"],
    "ward": ["east", "west"],
    "outcome": ["ill", "well"],
}
DECLARED = {"smokes": ["TRUE", "FALSE"], "ward": ["east", "west"], "outcome": ["ill", "well"]}
ODD = ["", "1", "1.1", "02134", "NA", "true", "1,5", "1e300", "inf", "rare", "a;b", '"', "# x", "0"]


def table(seed):
    draw = np.random.default_rng(seed).choice
    return pd.DataFrame({name: draw(values, ROWS) for name, values in VALUES.items()}, dtype=object)


def one_step(tables, suffix, data):
    """The mean weights after a step of length 1 on half of the rows, in clips, or None if refused.

    The key fixes the noise and the batch, so two runs differ only by what their rows do.
    """
    for agent, own in enumerate(tables):
        write = own.to_csv if suffix == "csv" else own.to_parquet
        write(f"{agent}.{suffix}", index=False)
    files = {"files": f"{{agent}}.{suffix}"} if tables[1:] else {"file": f"0.{suffix}"}
    config = {
        "topology": {"name": "ring", "agents": 2},
        "data": files | {"target": "outcome", "partition": "iid"} | data,
        "model": "linear",
        "prox": None,
        "optimizer": {"name": "all_reduce", "lr": 1.0, "momentum": 0.0},
        "train": {"steps": 1, "batch_size": 60, "schedule": "constant"},
        "dtype": "float64",
        "privacy": {"epsilon": 8, "simulation_key": 0},
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            job = new_job(SetUp(load_layers(config, []).config(), folder=Path("run")))
            job.advance()
    except td.InputError:
        return None
    return job.task.facts, 2 * 60 * job.rows().mean(0)


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    cell=st.sampled_from(ODD) | st.text(st.characters(codec="utf-8"), max_size=8),
    column=st.sampled_from(list(VALUES)),
    row=st.integers(0, ROWS - 1),
    suffix=st.sampled_from(["csv", "parquet"]),
    declared=st.booleans(),
    missing=st.sampled_from(["drop", "fill"]),
    files=st.integers(1, 2),
)
@example("1", "smokes", 3, "csv", False, "drop", 2)
@example("1.1", "version", 3, "parquet", False, "drop", 2)
@example("02134", "code", 3, "parquet", True, "drop", 2)
@example("rare", "outcome", 3, "csv", False, "drop", 1)
@example("rare", "outcome", 3, "csv", True, "drop", 2)
@example("", "age", 3, "csv", True, "drop", 2)
@pytest.mark.long
def test_one_cell_moves_a_step_by_two_clips_at_most(
    cell, column, row, suffix, declared, missing, files
):
    data = {
        "missing": missing,
        "categorical": ["version"],
        "categories": DECLARED if declared else {},
    }
    tables = [table(agent) for agent in range(files)]
    shutil.rmtree(ledger := Path("run/privacy"), ignore_errors=True)
    facts, before = one_step(tables, suffix, data)
    # The noisy scaling is paid for apart from the step, so the second run is given the same.
    for account in ledger.glob("*.json"):
        forget_steps(account)
    tables[0].loc[row, column] = cell
    if (after := one_step(tables, suffix, data)) is None:
        assert cell not in ("", "1", "1.1", "02134") and column != "outcome" or "\0" in cell
    else:
        assert after[0] == facts and (after[1] - before).norm() <= 2


def forget_steps(path):
    ledger = json.loads(path.read_text())
    for account in ledger["accounts"].values():
        account["steps_spent"], account["uses"] = 0, account["uses"][:-1]
    path.write_text(json.dumps(ledger))


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        (b"a;b;outcome\n1,5;2;x\n2,5;3;y\n", "data.decimal"),
        (b"a,b,outcome\n1,caf\xe9,x\n2,tea,y\n", "data.encoding"),
        (b"red,1,x\nblue,2,y\nred,3,y\nred,3,y\n", "data.header"),
        (b'{"u": 1, "y": 0}\n{"a": 1, "u": 1, "y": 1}\n', "must each give all keys"),
        (b"a,b,outcome\n1,,x\n2,seven,y\n3,,y\n", "no other row has a value"),
    ],
)
def test_a_guess_that_one_row_could_decide_is_refused(cli, text, remedy):
    Path("t.csv").write_bytes(text)
    words = "data={file: t.csv, missing: fill}", "topology.agents=2", "privacy.epsilon=2"
    status, output = cli("train", *words)
    assert status == 2 and remedy in " ".join(output.split())


class Calling(nn.Linear):
    def __init__(self, call):
        super().__init__(6, 2)
        self.call, self.largest = call, torch.tensor(1.0)

    def forward(self, x):
        return super().forward(self.call(self, x))


def remembering(model, x):
    model.largest = torch.maximum(model.largest, x.detach().abs().max())
    return x / model.largest


MIXING = {
    "by the largest": lambda _, x: x / x.abs().max(),
    "only for large values": lambda _, x: x - x.mean(0) * (x.max() > 5),
    "only for large batches": lambda _, x: x - x.mean(0) if len(x) > 3 else x,
    "by a branch": lambda _, x: -x if x.max() > 5 else x,
    "padded to the longest": lambda _, x: x / int((x != 0).sum(1).max()),
    "from call to call": remembering,
    "by dropout": lambda _, x: nn.functional.dropout(x.repeat(1, 1 + int(x.max() > 5)))[:, :6],
}


@pytest.mark.parametrize("name", MIXING)
@pytest.mark.long
def test_a_model_cannot_let_one_row_move_the_others(name):
    def clipped_sum(x):
        torch.manual_seed(0)
        model, network = Calling(MIXING[name]), td.Network(td.topology.ring(1))
        terms = {"epsilon": 1, "delta": 1e-5, "ledger": None, "simulation_key": 0}
        private = td.privacy.PrivateGradients(
            model, network, [torch.arange(200)], batch_size=200, steps=1, **terms
        )
        private.backward(lambda model, rows: model(x[rows]).square().sum(1))
        return 200 * model.weight.grad

    x = torch.rand(200, 6) * (torch.arange(6) < 2)
    x[:, 0] = 1
    other = x.index_fill(0, torch.tensor([5]), 50.0)
    assert 0.01 < (clipped_sum(x) - clipped_sum(other)).norm() <= 2


def test_a_model_that_keeps_a_row_in_a_nested_attribute_is_refused():
    def keeping(model, x):
        model.kept["largest"][0] = max(model.kept["largest"][0], float(x.max() > 5))
        return x

    model, x = Calling(keeping), torch.rand(200, 6).index_fill(0, torch.tensor([5]), 50.0)
    model.kept, network = {"largest": np.zeros(1)}, td.Network(td.topology.ring(1))
    terms = {"batch_size": 200, "steps": 1, "epsilon": 1, "delta": 1e-5, "ledger": None}
    private = td.privacy.PrivateGradients(model, network, [torch.arange(200)], **terms)
    with pytest.raises(td.InputError, match="kept changed in a forward pass"):
        private.backward(lambda model, rows: model(x[rows]).sum(1))


def test_dropout_follows_all_of_a_secret_and_not_32_bits_of_it():
    Secret.new(0).seed_torch(torch.device("cpu"), "any")
    drawn = torch.rand(1000)
    Secret.new(0).seed_torch(torch.device("cpu"), "any")
    assert torch.equal(drawn, torch.rand(1000)) and abs(drawn.mean() - 0.5) < 0.05
    torch.manual_seed(torch.initial_seed())
    assert not torch.equal(drawn[:4], torch.rand(4))
