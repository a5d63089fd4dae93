"""`torchdec predict` applies a run's own encoding to new rows."""

import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pytest
from images import write_image_folder
from processes import ROOT, summary
from sklearn.datasets import load_iris

import torchdec as td
from torchdec.cli import main
from torchdec.data.partitions import hold_out

HEADER = ["kind", "size", "soil"]
TRAIN = [
    "train",
    "data.file=t.csv",
    "data.target=kind",
    "data.missing=fill",
    "train.steps=40",
    "out=run",
]


def write(name, header, rows):
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in [header, *rows]))


def table(labels):
    rng = np.random.default_rng(0)
    sizes, soils = rng.normal(50, 10, 200).round(1), rng.choice(["clay", "sand", ""], 200)
    kinds = (sizes + 10 * (soils == "clay") + rng.normal(0, 8, 200) > 53).astype(int)
    rows = [
        [labels[k], size if size % 7 > 0.5 else "NA", soil]
        for k, size, soil in zip(kinds, sizes, soils, strict=True)
    ]
    write("t.csv", HEADER, rows)
    return [rows[k] for k in hold_out(np.arange(200), 0.2, 0)[1]]


@pytest.mark.parametrize(
    ("loss", "labels"), [("cross_entropy", ["Elm", "oak"]), ("logistic", ["-1", "+1"])]
)
def test_the_held_out_rows_score_as_in_the_summary(cli, capsys, loss, labels):
    held = table(labels)
    assert cli(*TRAIN, f"loss={loss}")[0] == 0
    write("new.csv", ["soil", "note", "size"], [[soil, "x", size] for _, size, soil in held])
    assert main(["predict", "run", "new.csv"]) == 0
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
    assert header == ["prediction", *(f"p({label})" for label in labels)]
    right = np.mean([row[0] == own[0] for row, own in zip(rows, held, strict=True)])
    assert right == summary()["test_accuracy"] and 0.6 < right < 1
    assert all(row[0] == labels[float(row[2]) > 0.5] for row in rows)
    write("new.csv", HEADER[::-1], [row[::-1] for row in held])
    assert td.predict("run", "new.csv").score == {"accuracy": right, "rows": 40}


def test_what_the_model_cannot_read_is_named(cli):
    table(["a", "b"]), cli(*TRAIN)
    for header, row, status, message in [
        (["size", "soil"], [3, "peat"], 0, "'peat' was never seen"),
        (["size", "rain"], [3, 4], 2, "lacks the columns 'soil'"),
        (["size", "soil"], ["big", "clay"], 2, "'big' is not a number"),
    ]:
        write("new.csv", header, [row])
        result = cli("predict", "run", "new.csv")
        assert result[0] == status and message in result[1]
    assert "not a run's folder" in cli("predict", ".", "new.csv")[1]


def test_a_quantity_from_rows_without_a_header(cli):
    x = np.random.default_rng(0).normal(size=(60, 2))
    np.savetxt("t.csv", np.column_stack([x @ [1, 2], x]), delimiter=",")
    words = ["data={file: t.csv, target: 0}", "model=linear", "loss=least_squares", "prox=null"]
    cli("train", *words, "train.steps=500", "out=run")
    np.savetxt("new.csv", x, delimiter=",")
    np.testing.assert_allclose(td.predict("run", "new.csv").values, x @ [1, 2], atol=1e-2)
    assert td.predict("run", "t.csv").score["rmse"] < 1e-2


def test_images(cli):
    write_image_folder()
    cli("train", "data={name: ImageFolder, root: pictures, size: 8}", "train.steps=30", "out=run")
    assert td.predict("run", "pictures").score == {"accuracy": 1, "rows": 24}
    assert td.predict("run", "pictures/red/1.png").values == ["red"]


def test_a_released_folder():
    shutil.copytree(ROOT / "tests/stored/format-1", "run")
    iris, (_, held) = load_iris(), hold_out(np.arange(150), 0.2, 0)
    np.savetxt("new.csv", iris.data[held], delimiter=",")
    right = td.predict("run", "new.csv").values == iris.target_names[iris.target[held]]
    assert right.mean() == summary()["test_accuracy"]


def test_a_label_stays_text(cli):
    Path("rows.csv").write_text("x,y\n" + "0,=1+1\n1,\x1b[2Jwell\n" * 9)
    cli(
        "train",
        "data.file=rows.csv",
        "model=linear",
        "topology.agents=2",
        "train.steps=30",
        "out=run",
    )
    output = cli("predict", "run", "rows.csv")[1]
    assert "\n'=1+1," in output and "\x1b" not in output
