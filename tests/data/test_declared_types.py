"""What Parquet, ARFF and xlsx declare about a column is believed."""

import datetime
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from test_formats import as_parquet
from test_tables import load

import torchdec as td

LARGE = [2**60, 2**60 + 1]


def arff(attributes, *rows):
    return "\n".join(["@relation r", *(f"@attribute {a}" for a in attributes), "@data", *rows])


def xlsx(*rows, title="Sheet", edit=(b"", b"")):
    book = openpyxl.Workbook()
    book.active.title = title
    for row in rows:
        book.active.append(row)
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(edited := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v />", b"<v></v>").replace(*edit))
    return edited.getvalue()


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def features(data):
    return [tuple(f[k] for k in ("column", "equals") if k in f) for f in data.record["features"]]


@pytest.mark.parametrize(
    "content",
    [
        as_parquet({"region": ["NA", "EU", None], "y": ["null", "ok", "ok"]}),
        arff(["region {NA,EU}", "y {null,ok}"], "NA,null", "EU,ok", "?,ok"),
    ],
    ids=["parquet", "arff"],
)
def test_a_category_called_na_is_kept(content):
    data = load(content, missing="drop")
    assert (data.train.x.tolist(), data.classes) == ([[0, 1], [1, 0]], ["null", "ok"])
    assert load(content, missing="drop", missing_values=["NA"]).train.x.tolist() == [[1]]


def test_text_that_spells_numbers_is_numbers_unless_it_is_codes():
    data = load(
        as_parquet({"a": ["1.5", "?", "3"], "zip": ["007", "120", "120"], "y": [0, 1, 1]}),
        missing="fill",
    )
    assert data.train.x.tolist() == [[1.5, 1, 0], [2.25, 0, 1], [3, 0, 1]]
    assert any("the text in 'a' spells only numbers" in note for note in data.notes)


@pytest.mark.parametrize("kind", [np.float32, np.float16])
def test_a_missing_value_is_matched_in_the_precision_of_its_column(kind):
    a = np.array([1, -999.9, 3], kind)
    for content in (as_parquet({"a": a, "y": [0, 1, 1]}), npz(X=a[:, None], y=[0, 1, 1])):
        data = load(content, missing_values=[-999.9], missing="fill")
        assert data.train.x.tolist() == [[1], [2], [3]]


def test_a_categorical_of_numbers_is_categories():
    frame = pd.DataFrame({"ward": pd.Categorical([30, 4, 30]), "y": [0, 1, 1]})
    coded = as_parquet({"ward": pa.array([30, 4, 30]).dictionary_encode(), "y": [0, 1, 1]})
    for content in (frame.to_parquet(), coded):
        assert load(content).train.x.tolist() == [[0, 1], [1, 0], [0, 1]]


@pytest.mark.parametrize(
    "content",
    [
        as_parquet({"a": [1, 2], "y": LARGE}),
        npz(X=[[1], [2]], y=LARGE),
        f"a,y\n1,{LARGE[0]}\n2,{LARGE[1]}\n",
    ],
    ids=["parquet", "npz", "csv"],
)
def test_large_integers_are_distinct_labels(content):
    data = load(content)
    assert (data.classes, data.train.y.tolist()) == (list(map(str, LARGE)), [0, 1])
    assert load(content, classify=False).train.y.tolist() == [2.0**60] * 2


@pytest.mark.parametrize(
    "cells",
    [
        pa.array([60, 120], pa.duration("s")),
        pa.array([2**62, 2**61], pa.duration("s")),
        pa.array([[1, 2], [3]]),
        pa.array([{"p": 1}, {"p": 2}]),
        pa.array([4_000_000, 0], pa.date32()),
        pa.array([[4_000_000], [0]], pa.list_(pa.date32())),
        pa.array([2**58, 0], pa.timestamp("us")),
        pa.array([datetime.time(1), datetime.time(2)]),
    ],
    ids=lambda cells: str(cells.type),
)
def test_what_is_neither_number_nor_text_is_a_feature_only_on_request(cells):
    content = as_parquet({"odd": cells, "a": [1.5, 2], "y": [0, 1]})
    with pytest.raises(td.InputError, match="'odd'.*neither a number nor text.*data.drop"):
        load(content)
    assert load(content, drop=["odd"]).train.x.tolist() == [[1.5], [2]]
    assert load(content, categorical=["odd"]).input_shape == (3,)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["p", "p", "q"]),
        pd.Index([7, 3, 9], name="key"),
        pd.to_datetime(["2020-01-01", "2020-01-01", "2021-05-05"]),
        pd.MultiIndex.from_arrays([["p", "p", "q"], [1, 2, 1]]),
        pd.MultiIndex.from_arrays([["p", "p", "q"], [1, 2, 1]], names=["site", None]),
    ],
)
def test_an_index_is_no_feature(index):
    data = load(pd.DataFrame({"a": [1.5, 2, 4], "y": [0, 1, 1]}, index).to_parquet())
    assert (features(data), data.record["target"]) == ([("a",)], "y")


def test_the_config_may_name_an_index_or_count_it():
    index = pd.MultiIndex.from_arrays([["p", "p", "q"], [1, 2, 1]], names=["site", "visit"])
    content = pd.DataFrame({"a": [1.5, 2, 4], "y": [0, 1, 1]}, index).to_parquet()
    data = load(content, agent_column="site", agents=2)
    assert (data.sizes.tolist(), features(data)) == ([2, 1], [("a",)])
    assert features(load(content, drop=[0, 1], target=3)) == [("a",)]
    with pytest.raises(td.InputError, match="'visit'.*is an index"):
        load(content, drop=[0])


def test_true_and_false_beside_1_and_0_are_two_classes():
    rows = [["a", "y"], [1, True], [2, 0], [3, 1], [4, False], [5, "TRUE"]]
    for content in (xlsx(*rows), "\n".join(f"{a},{y}" for a, y in rows)):
        data = load(content)
        assert (data.classes, data.train.y.tolist()) == (["0", "1"], [1, 0, 1, 0, 1])
    assert load(xlsx(*rows[:2], rows[4])).classes == ["False", "True"]


@pytest.mark.parametrize("stored", [b"<v></v>", b"<v>0</v>"], ids=["openpyxl", "xlsxwriter"])
def test_a_formula_without_a_saved_value_is_refused(stored):
    content = xlsx(["a", "b", "y"], [1, 5, 0], [2, "=A3*2", 1], edit=(b"<v></v>", stored))
    with pytest.raises(td.InputError, match="row 3, column 'b'.*spreadsheet program"):
        load(content, missing="fill")
    assert load(content, drop=["b"]).train.x.tolist() == [[1], [2]]


def test_a_saved_value_counts_even_if_it_is_empty():
    rows = ["a", "b", "y"], [1, 5, 0], [2, "=A3*2", 1]
    assert load(xlsx(*rows, edit=(b"<v></v>", b"<v>4</v>"))).train.x.tolist() == [[1, 5], [2, 4]]
    empty = xlsx(*rows, edit=(b'<c r="B3">', b'<c r="B3" t="str">'))
    assert load(empty, missing="fill").train.x.tolist() == [[1, 5], [2, 5]]


def test_an_error_cell_is_missing_and_no_category():
    content = xlsx(["soil", "y"], ["clay", 0], ["#REF!", 1], ["sand", 1])
    with pytest.raises(td.InputError, match="row 3, column 'soil': the value is missing"):
        load(content)
    assert features(load(content, missing="fill")) == [("soil", "clay"), ("soil", "sand")]


def test_predict_reads_the_only_sheet_whatever_its_name():
    rows = [["a", "y"], *([k, int(k > 9)] for k in range(20))]
    Path("old.xlsx").write_bytes(xlsx(*rows, title="2023"))
    Path("new.xlsx").write_bytes(xlsx(*rows[:4], title="2024"))
    run = td.train({"data": {"file": "old.xlsx", "sheet": "2023"}, "train": {"steps": 1}})
    assert td.predict(run, "new.xlsx").values == td.predict(run, "old.xlsx").values[:3]
    with pytest.raises(td.InputError, match="has the sheets 2024"):
        load(Path("new.xlsx").read_bytes(), sheet="2023")


@pytest.mark.parametrize(
    "content",
    [
        arff(["a real", "y {1.1,1.10}"], "1,1.10", "2,1.1"),
        as_parquet({"a": [1, 2], "y": ["1.10", "1.1"]}),
        xlsx(["a", "y"], [1, "1.10"], [2, "1.1"]),
    ],
    ids=["arff", "parquet", "xlsx"],
)
def test_texts_that_spell_one_number_are_distinct_classes(content):
    data = load(content)
    assert (data.classes, data.train.y.tolist()) == (["1.1", "1.10"], [1, 0])


def test_a_file_with_only_one_of_two_such_classes_keeps_it():
    head = ["a real", "y {1.1,1.10}"]
    Path("test").write_text(arff(head, "1,1.10"))
    text = arff(head, *["-1,1.1", "1,1.10"] * 10)
    assert load(text, test_file=Path("test")).test.y.tolist() == [1]
    run = td.train({"data": {"file": "table"}, "model": "linear", "train": {"steps": 20}})
    for content in (
        b"a,y\n1,1.10\n",
        b"a,y\n1,1.10\n-1,1.1\n",
        as_parquet({"a": [1], "y": ["1.10"]}),
    ):
        Path("new").write_bytes(content)
        assert td.predict(run, "new").score["accuracy"] == 1


def test_nominal_numbers_keep_their_plain_labels():
    data = load(arff(["a real", "y {-1.0,+1.0}"], "1,+1.0", "2,-1.0"))
    assert data.classes == ["-1", "1"]
    assert data.for_prediction["written_as"] == {"-1": "-1.0", "1": "+1.0"}


def test_arff_headers_as_weka_reads_them():
    head = ["a integer [0,9]", "'b c'\tREAL (0,1] % a share", "'d' {'5 %' , 'x'}", "y{0,1}"]
    data = load(arff(head, "3,0.5,'5 %',1 % odd", "4,1,x,0"))
    assert features(data) == [("a",), ("b c",), ("d", "5 %"), ("d", "x")]
    assert (data.train.x.tolist(), data.train.y.tolist()) == (
        [[3, 0.5, 1, 0], [4, 1, 0, 1]],
        [1, 0],
    )
    with pytest.raises(td.InputError, match="'day'.*type date"):
        load(arff(['day date "yyyyMMdd"', "y {0,1}"], "20240101,0", "20240102,1"))


@pytest.mark.parametrize(
    ("row", "cause"),
    [("5%,1,0", "instance format"), ("1,5%", "not found in nominal"), ("5%,1", "numerical value")],
)
def test_a_bad_arff_row_is_named_with_its_line(row, cause):
    with pytest.raises(td.InputError, match=f"{cause}.* line 7.*{row}"):
        load("\n" + arff(["a real", "y {0,1}"], "1,0", row))


@pytest.mark.parametrize(
    "content",
    [
        xlsx(["a", "y"], *[["1,5", 0], ["1.200,25", 1], [2.5, 1]] * 4),
        as_parquet({"a": ["1,5", "1.200,25", "2,5"] * 4, "y": [0, 1, 1] * 4}),
    ],
    ids=["xlsx", "parquet"],
)
def test_text_with_decimal_commas_is_read_as_the_config_says(content):
    with pytest.raises(td.InputError, match="'1,5' looks like a number.*data.decimal"):
        load(content)
    assert load(categorical=["a"]).input_shape == (3,)
    assert load(decimal=",").train.x.unique().tolist() == [1.5, 2.5, 1200.25]
    run = td.train({"data": {"file": "table", "decimal": ","}, "train": {"steps": 1}})
    expected = td.predict(run, [[1.5], [1200.25], [2.5]]).probabilities
    np.testing.assert_allclose(td.predict(run, "table").probabilities[:3], expected, rtol=1e-5)
    Path("new").write_text("a\tb\n2,500\t1\n")
    np.testing.assert_allclose(td.predict(run, "new").probabilities, expected[2:], rtol=1e-5)


@pytest.mark.parametrize("cell", [datetime.time(1), datetime.timedelta(hours=30)])
def test_a_time_in_a_workbook_is_a_feature_only_on_request(cell):
    with pytest.raises(td.InputError, match="'at'.*date or time"):
        load(xlsx(["at", "a", "y"], [cell, 1, 0], [cell, 2, 1]))
    assert load(drop=["at"]).train.x.tolist() == [[1], [2]]


def test_a_sheet_of_notes_is_passed_over():
    book = openpyxl.load_workbook(io.BytesIO(xlsx(["a", "y"], [7, 0])))
    book.create_sheet("About", 0).append(["Trees of 2024"])
    book.save("table")
    assert load().train.x.tolist() == [[7]]
