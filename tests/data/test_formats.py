import csv
import gzip
import io
import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from processes import command, on_ranks, rank
from test_tables import load

import torchdec as td
from torchdec.data.tables import table

RNG = np.random.default_rng(0)
COLUMNS = {
    "size": [None if k == 5 else round(RNG.normal(), 3) for k in range(40)],
    "town": [["Bonn, Rhein", "Köln", None][k] for k in RNG.integers(3, size=40)],
    "count": RNG.integers(9, size=40).tolist(),
    "kind": [["oak", "elm"][k] for k in RNG.integers(2, size=40)],
}
ROWS = list(zip(*COLUMNS.values(), strict=True))


def as_csv():
    csv.writer(text := io.StringIO()).writerows([COLUMNS, *ROWS])
    return text.getvalue().encode()


def as_parquet(columns=COLUMNS):
    pq.write_table(pa.table(columns), file := io.BytesIO(), row_group_size=25)
    return file.getvalue()


def as_xlsx():
    book = openpyxl.Workbook()
    for row in (["Trees of 2024"], [], list(COLUMNS), *ROWS):
        book.active.append(row)
    book.create_sheet("Other").append(["a", "y"])
    book["Other"].append([7, 0])
    book.save(file := io.BytesIO())
    return file.getvalue()


def as_arff():
    head = (
        "% trees\n@RELATION t\n@attribute size real\n@attribute town {'Bonn, Rhein', Köln}\n"
        "@attribute\tcount integer\n@attribute 'kind' {oak,elm}\n@data\n"
    )
    lines = (",".join("?" if cell is None else repr(cell) for cell in row) for row in ROWS)
    return (head + "\n".join(lines)).encode()


@pytest.mark.long
def test_one_table_in_four_formats_gives_the_same_run():
    runs = []
    for save in (as_csv, as_parquet, as_xlsx, as_arff):
        Path("table").write_bytes(save())
        data = {"file": "table", "missing": "fill", "target": "Kind"}
        runs.append(td.train({"data": data, "train": {"steps": 10}, "out": save.__name__}))
        assert td.predict(runs[0].folder, "table").score["rows"] == 40
    for run in runs[1:]:
        torch.testing.assert_close(
            run.model.state_dict(), runs[0].model.state_dict(), atol=0, rtol=0
        )


@pytest.mark.parametrize(
    ("save", "place"), [(as_parquet, "row"), (as_xlsx, "row"), (as_arff, "data row")]
)
def test_messages_are_those_of_csv(save, place):
    with pytest.raises(td.InputError, match=rf"{place} \d+, column '\w+': the value is missing"):
        load(save())
    with pytest.raises(td.InputError, match="memory_limit_gb"):
        load(gzip.compress(save()), memory_limit_gb=1e-8)
    with pytest.raises(td.InputError, match="cannot be read|looks like"):
        load(save()[:-12] + b",,'x")


@pytest.mark.parametrize("save", [as_parquet, as_xlsx])
def test_what_unpacks_past_the_limit_is_refused(save, monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 200)
    with pytest.raises(td.InputError, match="above the limit of 200"):
        load(save())


def test_a_missing_reader_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "arff", None)
    with pytest.raises(ImportError, match=r"liac-arff.*torchdec\[formats\]"):
        load(as_arff())


def test_sheets_and_indexes_and_declared_categories():
    assert load(as_xlsx(), sheet="other").train.x.tolist() == [[7]]
    with pytest.raises(td.InputError, match="Sheet, Other"):
        load(as_xlsx(), sheet="third")
    indexed = as_parquet({"a": [1.5, 2], "y": [0, 1], "__index_level_0__": [4, 9]})
    assert load(indexed).train.x.tolist() == [[1.5], [2]]
    head = "@relation r\n@attribute a {1,5}\n@attribute b integer\n@attribute y {u,v}\n@data\n"
    assert load(head + "5,2.5,u\n{2 v}\n").train.x.tolist() == [[0, 1, 2.5], [1, 0, 0]]


def test_a_leaf_user_is_an_agent():
    users = {"u10": {"x": [[5, 6]], "y": [1.0]}, "u9": {"x": [[1, 2], [3, 4]], "y": [0.0, 1.0]}}
    content = {"users": list(users), "num_samples": [1, 2], "user_data": users}
    data = load(json.dumps(content), agents=2)
    assert (data.sizes.tolist(), data.train.x.tolist()) == ([2, 1], [[1, 2], [3, 4], [5, 6]])
    assert load(agents=3, drop=["user"]).sizes.tolist() == [1, 1, 1]
    with pytest.raises(td.InputError, match="names 2 owners"):
        load(agents=3)
    with pytest.raises(td.InputError, match="num_samples says 7"):
        load(json.dumps(content | {"num_samples": [1, 7]}), agents=2)


def zipped():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", "a,y\n1,0\n")
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ('{"a": [1, 2], "y": [0, 1]}\n', "JSON"),
        ("[[1, 0],\n[2, 1]]", "JSON"),
        ("<!DOCTYPE html><html>a,b</html>", "a web page"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:1\nsize 9\n", "a Git LFS pointer"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1\n", "Matrix Market"),
        (pickle.dumps([1]), "a Python pickle"),
        (b"\x89HDF\r\n", "HDF5"),
        (zipped(), "a zip archive"),
    ],
)
def test_a_foreign_format_is_named(content, kind):
    with pytest.raises(td.InputError, match=f"looks like {kind}"):
        load(content)


def test_test_labels_are_matched_or_reported():
    training, test = "a,y\n1,>50K\n2,<=50K\n", Path("test")
    test.write_text("a,y\n1,>50K.\n2,<=50K.\n")
    data = load(training, test_file=test)
    assert (data.classes, data.test.y.tolist()) == (["<=50K", ">50K"], [1, 0])
    test.write_text("a,y\n1,>50K\n2,<=50K\n3,none\n")
    with pytest.warns(UserWarning, match="'none', which no training row has"):
        assert load(test_file=test).test_rows == 2
    test.write_text("a,y\n1,rich\n2,poor\n")
    with pytest.raises(td.InputError, match="'poor', 'rich'.*'<=50K', '>50K'"):
        load(test_file=test)


Y, NOISE = RNG.integers(3, size=60), RNG.normal(size=60)


@pytest.mark.parametrize(
    ("name", "column", "classify", "warning"),
    [
        ("nr", np.arange(100, 160), True, "an id"),
        ("PassengerId", RNG.permutation(900)[:60], True, "an id"),
        ("code", np.array(["p", "q", "r"])[Y], True, "gives the target"),
        ("score", Y + NOISE / 100, True, "gives the target"),
        ("double", 2 * Y + 1, False, "gives the target"),
        ("hint", Y + NOISE / 2, True, None),
        ("age", RNG.integers(20, 70, 60), True, None),
    ],
)
def test_suspect_columns_are_reported(name, column, classify, warning):
    text = f"{name},b,y\n" + "".join(
        f"{a},{b},{y}\n" for a, b, y in zip(column, NOISE, Y, strict=True)
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        load(text, classify)
        load(text, classify, drop=[name])
    said = [str(w.message) for w in caught]
    assert len(said) == bool(warning)
    assert all(
        name in message and warning in message and "data.drop" in message for message in said
    )


def train_on_own_copy(out):
    return command("train", f"data.file={rank()}/t.csv", "train.steps=2", f"out={out}")


def test_ranks_whose_copies_of_a_file_differ_all_stop():
    text = "a,y\n" + "".join(f"{a},{y}\n" for a, y in zip(NOISE, Y, strict=True))
    for number, copy in enumerate([text, text.replace("\n", "\r\n")]):
        Path(str(number)).mkdir()
        Path(f"{number}/t.csv").write_bytes(copy.encode())
    assert [status for status, _ in on_ranks(2, train_on_own_copy, "same")] == [0, 0]
    Path("1/t.csv").write_text(text.replace(f"{NOISE[7]}", "0.5"))
    for status, output in on_ranks(2, train_on_own_copy, "other"):
        assert status == 2 and "copies of the data differ" in " ".join(output.split())


def test_a_named_index_is_not_the_target():
    columns = pa.table({"a": [1.5, 2], "y": [0, 1], "key": [4, 9]})
    about = {"pandas": json.dumps({"index_columns": ["key"]})}
    assert load(as_parquet(columns.replace_schema_metadata(about))).record["target"] == "y"


@pytest.mark.parametrize(
    "header", ["FEA1,FEA2,y", "<OPEN>\t<HIGH>\t<CLOSE>", "graph size\ttime [s]\ty"]
)
def test_a_header_that_resembles_a_format_is_a_header(header):
    rows = "\n1,2,0\n3,4,1\n".replace(",", "," if "," in header else "\t")
    assert load(header + rows).train.x.tolist() == [[1, 2], [3, 4]]


def test_a_column_that_any_agent_declares_nominal_is_so_for_all():
    for agent, kind in enumerate(["numeric", "{1,2}"]):
        Path(f"{agent}").write_text(
            f"@relation r\n@attribute c {kind}\n@attribute y real\n@data\n1,0\n2,1\n"
        )
    assert load(files=Path("{agent}"), agents=2, min_count=1).input_shape == (2,)


def test_predict_reads_new_rows_as_training_did_or_refuses():
    x = RNG.normal(size=(60, 2))
    np.savetxt("table", np.column_stack([NOISE, x, Y]), delimiter=",")
    data = {"file": "table", "drop": 0, "missing_values": ["-999"], "missing": "fill"}
    run = td.train({"data": data, "train": {"steps": 10}})

    def predicted(content):
        Path("new").write_text(content)
        return td.predict(run, "new").probabilities.tolist()

    np.savez("new.npz", X=[[2.5, 1.5]])
    assert predicted("2.5,1.5\n") == predicted("7,2.5,1.5,0\n")
    assert predicted("2.5,1.5\n") == td.predict(run, "new.npz").probabilities.tolist()
    assert predicted("-999,1.5\n") == predicted(",1.5\n")
    with pytest.raises(td.InputError, match="Add a header"):
        predicted("2.5,1.5,0\n")
