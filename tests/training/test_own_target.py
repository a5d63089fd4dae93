"""A new kind of target needs one file of its own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor

import torchdec as td

COUNTS = """
from torchdec.targets import Predictions, Target


class Counts(Target):
    summed = (*Target.summed, "miss")

    def encode(self, y):
        return y / 10

    def statistics(self, out, y):
        return super().statistics(out, y) | {"miss": (out[:, 0].exp() - y).abs()}

    def figures(self, sums):
        return super().figures(sums) | {"miss": sums["miss"] / max(sums["count"], 1)}

    def decode(self, out, y, record):
        return Predictions((10 * out[:, 0].exp()).tolist(), None, None, {})


def poisson():
    return Counts(lambda out, y: out[:, 0].exp() - y * out[:, 0])
"""


def test_a_kind_from_one_file_trains_scores_and_predicts():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "b"])
    table = x.assign(visits=rng.poisson(10 * np.exp(0.3 * x.a - 0.2 * x.b)))
    table.to_csv("rows.csv", index=False), Path("counts.py").write_text(COUNTS)
    words = ["data={file: rows.csv, test_file: rows.csv}", "loss=counts.py:poisson", "model=linear"]
    words += ["prox=null", "optimizer={name: allreduce, lr: 0.3, momentum: 0}", "dtype=float64"]
    run = td.train(None, *words, "train={steps: 200, batch_size: full, schedule: constant}")
    expected = PoissonRegressor(alpha=0, tol=1e-10).fit(x, table.visits).predict(x)
    assert td.predict(run, x).values == pytest.approx(expected, rel=1e-5)
    miss = np.abs(expected - table.visits).mean() / 10
    assert run.summary["test_miss"] == run.metrics[-1]["test_miss"] == pytest.approx(miss, rel=1e-5)


@pytest.mark.parametrize(
    "loss",
    [
        lambda out, y: (out - y).square() * (out.exp() / out.exp().sum()),
        lambda out, y: (out.logcumsumexp(0) - out).mul(y).mean(),
    ],
)
def test_a_loss_that_couples_rows_is_refused(loss):
    with pytest.raises(td.InputError, match="depends on no other"):
        td.train({"data": "diabetes", "model": "linear", "loss": loss}, "train.steps=2")
