"""A column of text is read as it is written, in every format, and so is JSON Lines."""

import csv
import json
from pathlib import Path

import arff
import numpy as np
import pandas as pd
import pytest

import torchdec as td
from torchdec.data.options import Tables
from torchdec.data.tables.reading import read_file
from torchdec.data.tables.text_column import with_text_alone

TEXTS = ['he said "no" , twice', "two\n\nlines", "", "NA", "1,5", "2.50", "# café; x|y\tz", "007"]
FRAME = pd.DataFrame({"id": range(8), "text": TEXTS, "label": list("abababab")})


def write_arff(path):
    attributes = [("id", "REAL"), ("text", "STRING"), ("label", ["a", "b"])]
    content = {"relation": "r", "attributes": attributes, "data": FRAME.values.tolist()}
    path.write_text(arff.dumps(content))


WRITERS = {
    "plain.csv": lambda path: FRAME.to_csv(path, index=False),
    "index.csv": lambda path: FRAME.to_csv(path, lineterminator="\r\n", encoding="utf-8-sig"),
    "german.csv": lambda path: FRAME.to_csv(path, sep=";", index=False, encoding="cp1252"),
    "wide.tsv": lambda path: FRAME.to_csv(path, sep="\t", index=False, encoding="utf-16"),
    "quoted.csv.gz": lambda path: FRAME.to_csv(path, index=False, quoting=csv.QUOTE_ALL),
    "rows.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "rows.json": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "rows.parquet": FRAME.to_parquet,
    "rows.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "rows.arff": write_arff,
}


def read(path, **keys):
    options = Tables(text="text", **keys)
    return with_text_alone(read_file(Path(path), options), options)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format(name):
    WRITERS[name](Path(name))
    table = read(name, target="label")
    assert table.raw[0].tolist() == TEXTS and table.labels(1).tolist() == list(FRAME.label)
    assert not table.is_missing().any()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('text\nYes, it is; or not\n\n""\n"a\nb"\n', ["Yes, it is; or not", "", "a\nb"]),
        ('text\tlabel\n"Well" he said\t1\n', ['"Well" he said']),
        ("Export of May\n\ntext;label\nfine;1\n  \n", ["fine"]),
        (f"text,label\n{'x' * 200_000},1\n", ["x" * 200_000]),
    ],
    ids=["one column", "no quoting", "title", "long"],
)
def test_awkward_files(content, expected):
    Path("a.csv").write_text(content)
    assert read("a.csv").raw[0].tolist() == expected


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "text,label\nyes, sir,1\n", "line 2, has 3 cells"),
        ("a.csv", 'text,label\nfine,1\n"open,1\nmore,0\n', "at line 3"),
        ("a.csv", "body,label\nhello,1\n", "no column of that name"),
        ("a.jsonl", '{"text": "a"}\n\n{"text": \n', "line 3, is not JSON Lines"),
        ("a.jsonl", '{"text": "a", "text": "b"}\n', "gives a key twice"),
        ("a.jsonl", '{"text": ["a", "b"]}\n', "has no text in the column"),
    ],
)
def test_faults_are_named(name, content, message):
    Path(name).write_text(content)
    with pytest.raises(td.InputError, match=message):
        read(name)


def test_quotes_that_may_swallow_rows_get_a_warning():
    Path("a.tsv").write_text('text\tlabel\n"open\t1\nmore\t0\nclosed"\t1\n')
    with pytest.warns(UserWarning, match="line 2: a quoted text spans lines"):
        read("a.tsv")


def test_json_lines_train_as_the_same_csv_does():
    rng = np.random.default_rng(0)
    rows = [{"x": rng.normal(), "ward": "uv"[k % 2], "y": bool(k % 3)} for k in range(40)]
    del rows[3]["x"]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    pd.DataFrame(rows).to_csv("a.csv", index=False)
    words = ["data.missing=fill", "topology.agents=2", "train.steps=5"]
    runs = [td.train(None, f"data.file={name}", *words) for name in ("a.jsonl", "a.csv")]
    assert runs[0].summary["test_loss"] == pytest.approx(runs[1].summary["test_loss"])
