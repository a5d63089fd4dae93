"""Data frames and arrays, to train on and to predict."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

import torchdec as td
from torchdec.data.datasets import load_arrays
from torchdec.data.loaded import Request
from torchdec.data.options import Source
from torchdec.data.statistics import Statistics

RNG = np.random.default_rng(0)
NUMBERS = pd.DataFrame({"a": RNG.normal(size=40), "b": RNG.normal(5, 3, size=40)})
MIXED = NUMBERS.assign(
    region=RNG.choice(["EU", "NA"], 40),
    ward=pd.Categorical(RNG.choice([4, 30], 40)),
    smokes=RNG.random(40) > 0.5,
)
SICK = (NUMBERS.a > 0).rename("sick")


def load(*pairs):
    options = Source(test_fraction=0, standardize=False)
    request = Request(True, torch.float64, 0, Statistics(None))
    return load_arrays(list(pairs), options, td.Network(td.topology.line(1)), request)


def train(data):
    config = {"data": data, "model": "linear", "dtype": "float64"}
    return td.train(config, "train.steps=20", "optimizer.lr=0.3")


@pytest.mark.parametrize("x", [NUMBERS, MIXED])
def test_a_test_frame_is_matched_by_name(x):
    expected = load((x, SICK), (x, SICK)).test.x
    assert torch.equal(load((x, SICK), (x.iloc[:, ::-1], SICK)).test.x, expected)
    assert expected[:, 0].tolist() == x.a.tolist()
    with pytest.raises(td.InputError, match="lacks the columns 'b'"):
        load((x, SICK), (x.rename(columns={"b": "c"}), SICK))


def test_the_types_of_a_frame_decide_its_features():
    x = MIXED.set_index(pd.Index(range(100, 140), name="id"))
    data = load((x, SICK), (x, SICK))
    hot = [x.region == "EU", x.region == "NA", x.ward == 4, x.ward == 30]
    assert data.test.x.tolist() == np.column_stack([x.a, x.b, *hot, x.smokes]).tolist()
    assert set(load((NUMBERS, SICK)).record) == {"classes", "mean", "scale"}
    with pytest.warns(UserWarning, match="'b'.*spells only numbers"):
        spelled = load((NUMBERS, SICK), (NUMBERS.astype({"b": str}), SICK))
    assert spelled.test.x.tolist() == NUMBERS.to_numpy().tolist()


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (NUMBERS.assign(c=pd.Timestamp("2024-01-01")), SICK, "'c'.*neither numbers nor words"),
        (NUMBERS.assign(c=[[1]] * 40), SICK, "'c'.*neither numbers nor words"),
        (NUMBERS.assign(c=[f"p{k}" for k in range(40)]), SICK, "'c'.*identifier"),
        (NUMBERS.assign(c=["oops", *[1, 2, 3] * 13]), SICK, "'oops' is not a number"),
        (NUMBERS.assign(c=[None, *"x" * 39]), SICK, "row 1, column 'c'.*missing"),
        (NUMBERS, pd.Series([None, *"xyz" * 13]), "NaN"),
        (NUMBERS, pd.Series([1, *"xyz" * 13]), "mixes text with numbers"),
        (NUMBERS, SICK[::-1], "same index in different orders"),
    ],
)
def test_a_frame_that_cannot_train_is_refused(x, y, message):
    with pytest.raises(td.InputError, match=message):
        load((x, y))


def test_predict_takes_frames_arrays_and_files_alike():
    run = train((MIXED, SICK))
    expected = td.predict(run, MIXED)
    inputs = load((MIXED, SICK), (MIXED, SICK)).test.x
    record = pd.read_json(run.folder / "data.json", typ="series")
    scaled = (inputs - inputs.new_tensor(record["mean"])) / inputs.new_tensor(record["scale"])
    np.testing.assert_allclose(expected.probabilities, run.model(scaled).softmax(1).detach())
    whole = MIXED.assign(sick=SICK, seen=pd.Timestamp("2024-01-01")).iloc[:, ::-1]
    whole.to_csv("new.csv", index=False), whole.set_index("ward").to_parquet("new.parquet")
    for rows in (whole, whole.set_index("region"), "new.csv", Path("new.parquet")):
        found = td.predict(run, rows)
        np.testing.assert_allclose(found.probabilities, expected.probabilities)
        assert found.score == {"accuracy": np.mean(SICK.astype(str) == found.values), "rows": 40}
    for rows in (MIXED.to_numpy(), MIXED.to_numpy().tolist()):
        np.testing.assert_allclose(td.predict(run, rows).probabilities, expected.probabilities)
    with pytest.raises(td.InputError, match="lacks the columns 'b'"):
        td.predict(run, MIXED.drop(columns="b"))


@pytest.mark.filterwarnings("ignore:The column 'a' alone gives")
def test_a_run_on_a_file_predicts_a_frame():
    MIXED.assign(sick=SICK).to_parquet("table")
    run = train({"file": "table"})
    expected, found = td.predict(run, "table"), td.predict(run, MIXED.astype({"smokes": int}))
    np.testing.assert_array_equal(found.probabilities, expected.probabilities)


def test_a_run_on_arrays_predicts_arrays_of_its_shape():
    x = NUMBERS.to_numpy()
    run = train((x, SICK.to_numpy()))
    np.savetxt("new.csv", x, delimiter=",")
    expected = td.predict(run, "new.csv").probabilities
    for rows in (x, torch.tensor(x, requires_grad=True), pd.DataFrame(x), sp.csr_array(x)):
        np.testing.assert_array_equal(td.predict(run, rows).probabilities, expected)
    for rows in (x[0], x[:, :1], np.ones((4, 3)), {"a": 1}):
        with pytest.raises(td.InputError, match=r"takes rows of shape \(2,\)"):
            td.predict(run, rows)


def test_a_sparse_run_predicts_a_matrix():
    matrix = sp.csr_array(NUMBERS.to_numpy())
    run = train((matrix, SICK))
    sp.save_npz("new.npz", matrix)
    expected = td.predict(run, "new.npz").probabilities
    np.testing.assert_array_equal(td.predict(run, matrix).probabilities, expected)
    with pytest.raises(td.InputError, match="columns 0 to 0"):
        td.predict(run, matrix[:, :1])


@pytest.mark.parametrize("kind", [float, bool, int])
@pytest.mark.long
def test_labels_are_scored_by_value(kind):
    run = train((NUMBERS, SICK.astype(kind)))
    right = np.mean(SICK.astype(kind).astype(str) == td.predict(run, NUMBERS).values)
    assert right > 0.8
    for other in (float, bool, int):
        (frame := NUMBERS.assign(sick=SICK.astype(other))).to_csv("new.csv", index=False)
        for rows in (frame, "new.csv"):
            assert td.predict(run, rows).score == {"accuracy": right, "rows": 40}
