import csv
import io
import json
import re
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from processes import command, on_ranks
from resaved import ENCODINGS
from sklearn.datasets import dump_svmlight_file

import torchdec as td
from torchdec.data.loaded import Request
from torchdec.data.options import Tables
from torchdec.data.statistics import Statistics
from torchdec.data.tables import load_tables

TABLE = (
    "size,town,weight,Kind\n1.5,Köln,1200,oak\n2.25,Bonn,-3,elm\n0.5,Köln,7,elm\n4,Bonn,1e-2,oak\n"
)
INPUTS = [[1.5, 0, 1, 1200], [2.25, 1, 0, -3], [0.5, 0, 1, 7], [4, 1, 0, 0.01]]
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")


def load(content=None, classify=True, agents=1, **options):
    if content is not None:
        Path("table").write_bytes(content if isinstance(content, bytes) else content.encode())
    source = {} if "files" in options else {"file": Path("table")}
    options = Tables(**source | {"test_fraction": 0, "standardize": False} | options)
    network = td.Network(td.topology.line(agents))
    return load_tables(options, network, Request(classify, torch.float64, 0, Statistics(network)))


def assert_clean(data):
    assert (data.train.x.tolist(), data.train.y.tolist(), data.classes) == (
        INPUTS,
        [1, 0, 0, 1],
        ["elm", "oak"],
    )


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings(encoding):
    data = load(ENCODINGS[encoding](TABLE), target="kind")
    assert_clean(data)
    assert data.record["features"][2]["equals"] == "Köln"


@pytest.mark.parametrize(
    "text",
    [
        *(TABLE.replace(",", separator) for separator in ("\t", ";", "|", " ", " , ")),
        EUROPEAN,
        EUROPEAN.replace("1200", "1.200"),
        "sep=;\n" + EUROPEAN,
        TABLE.replace("1200", '"1,200"').replace("-3", "−3"),
        re.sub(r"[^,\n]+", lambda cell: f'"{cell[0].replace(".", ",")}"', TABLE),
        "Trees, by town\n\n" + TABLE,
        "Trees;;;\n;;;\n" + EUROPEAN + ";;;\n",
        "# exported today\n" + TABLE,
        TABLE.partition("\n")[2],
        "Trees\n" + TABLE.partition("\n")[2],
        TABLE.replace("\n", ",\n"),
        TABLE.replace("\n", ",\n").replace(",\n", "\n", 1),
        "".join(f"{k or ''},{line}\n" for k, line in enumerate(TABLE.split())),
        "".join(f"{f'{k},' * (k > 0)}{line}\n" for k, line in enumerate(TABLE.split())),
    ],
)
def test_forms_of_a_table(text):
    assert_clean(load(text))


@pytest.mark.parametrize("target", ["KIND", " kind ", 3, -1])
def test_ways_to_name_the_target(target):
    assert_clean(load(TABLE, target=target))


def test_another_code_page_warns_and_can_be_named():
    content = "x,y\n1,да\n2,нет\n".encode("cp1251")
    with pytest.warns(UserWarning, match="encoding"):
        load(content)
    assert load(content, encoding="cp1251").classes == ["да", "нет"]


def test_labels_are_classes_in_numeric_order():
    assert load("x,y\n1,+1\n2,-1\n3,1.0\n4,10\n5,2\n").classes == ["-1", "1", "2", "10"]


def test_columns_can_be_dropped_or_made_categorical():
    assert load(TABLE, drop=["Town", 0]).train.x.tolist() == [[1200], [-3], [7], [0.01]]
    assert load(TABLE, categorical=["size"]).input_shape == (7,)


def test_missing_values_are_dropped_or_filled():
    text = "a,b,y\n1,x,0\nNA,z,1\n3,?,1\n8,x,\n"
    assert load(text, missing="drop", classify=False).train.x.tolist() == [[1, 1]]
    assert load(text, missing="fill").train.x.tolist() == [[1, 1, 0], [2, 0, 1], [3, 0.5, 0.5]]
    assert load("a,y\n1,0\n-999,1\n3,1\n", missing="drop", missing_values=[-999]).sizes == [2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE.replace("-3", "NA"), {}, "line 3, column 'weight'.*data.missing"),
        (TABLE.replace("-3", "heavy"), {}, "line 3, column 'weight': 'heavy' is not a number"),
        (TABLE.replace("-3", "1_0"), {}, "'1_0' is not a number"),
        (TABLE.replace("-3", "inf"), {}, "line 3.*infinite"),
        (TABLE.replace(",-3", ""), {}, "line 3, has 3 cells"),
        (TABLE.replace("Bonn,-3", '"Bonn,-3'), {}, "quotation mark"),
        (TABLE.replace("town", "size"), {}, "2 columns named 'size'"),
        (TABLE, {"target": "kinds"}, "Did you mean 'Kind'"),
        (TABLE, {"classify": False}, "cross_entropy"),
        (TABLE, {"memory_limit_gb": 1e-9}, "memory_limit_gb"),
        ("a;y\n1,234;0\n2,500;1\n", {}, "decimals or thousands"),
        ("a;y\n1,5;0\n2.5;1\n", {}, "mixes decimal"),
        ("a,y\n12%,0\n5%,1\n", {}, "date or an amount"),
        ("0,1,2,3\n4,4,4,1\n5,5,5,0\n", {}, "data.header"),
        ("a,y\n" + "".join(f"id{k},{k % 2}\n" for k in range(50)), {}, "identifier"),
        ("a,y\n" + "".join(f"1,{k}.5\n" for k in range(50)), {}, "least_squares"),
        ("a,y\n", {}, "no rows"),
        ("", {}, "empty"),
        ("0,1,2\n0.5,4,1\n0.7,5,0\n", {}, "data.header"),
        ("a,y\n5 kg,0\n7 kg,1\n", {}, "date or an amount"),
        ("a,y\n" + "".join(f"{k}.5,0\n-,1\n-,0\n" for k in range(9)), {}, "many different numbers"),
        ("1 1:-999\n0 1:2\n", {"missing_values": [-999]}, "line 1.*missing"),
        (TABLE.encode().replace(b"elm", b"el\xff", 1), {}, "line 3, is not text in utf-8"),
        ("1 1:1\n0 2000000000:1\n", {}, "limit"),
        ("1 1:1\n0 2:1\n1 3:x\n1 1:2\n", {}, "line 3, is not LIBSVM"),
    ],
)
def test_refusals_name_the_cause(text, options, message):
    with pytest.raises(td.InputError, match=message):
        load(text, **options)


def as_csv(x, y):
    csv.writer(text := io.StringIO()).writerows([[*"abc", "y"], *np.column_stack([x, y]).tolist()])
    return text.getvalue()


def as_libsvm(x, y):
    dump_svmlight_file(x, y, file := io.BytesIO(), zero_based=False)
    return file.getvalue()


def as_npz(x, y):
    np.savez(file := io.BytesIO(), X=x, y=y)
    return file.getvalue()


@pytest.mark.parametrize("write", [as_csv, as_libsvm, as_npz])
@given(arrays(float, (6, 4), elements=st.floats(-1e100, 1e100).filter(bool)))
def test_tables_round_trip(write, numbers):
    data = load(write(numbers[:, :3], numbers[:, 3]), classify=False)
    np.testing.assert_allclose(np.column_stack([data.train.x, data.train.y]), numbers, rtol=1e-15)


def test_pandas_default_output_and_unused_arrays():
    assert load(",0,1,2\n0,0.5,4,1\n0,0.7,5,0\n").train.x.tolist() == [[0.5, 4], [0.7, 5]]
    np.savez(file := io.BytesIO(), X_train=np.eye(2), y_train=[0, 1], X_test=np.eye(2))
    assert "X_test" in load(file.getvalue()).notes[-1]


def test_a_test_file_needs_no_owner_column():
    Path("test").write_text("y,a\n1,7\n")
    data = load("site,a,y\nn,1,0\ns,2,1\n", agents=2, agent_column="site", test_file=Path("test"))
    assert data.test.x.tolist() == [[7]]


def test_a_pickle_in_an_npz_is_refused():
    with pytest.raises(td.InputError, match="plain numeric"):
        load(as_npz(np.ones((2, 2)), np.array([{}, {}])))


def test_libsvm_files_line_up():
    Path("0").write_text("+1 2:5\n")
    Path("1").write_text("-1 1:6\n")
    Path("test").write_text("1 0:7 3:8\n")
    data = load(agents=2, files=Path("{agent}"), test_file=Path("test"))
    assert data.train.x.tolist() + data.test.x.tolist() == [
        [0, 0, 5, 0],
        [0, 6, 0, 0],
        [7, 0, 0, 8],
    ]


@pytest.mark.long
def test_memory_grows_with_the_rows():
    peaks = []
    for rows in (2000, 20_000):
        Path("table").write_text(
            as_csv(np.random.default_rng(0).random((rows, 3)), np.arange(rows) % 2)
        )
        tracemalloc.start()
        load()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]


def write_shards():
    """Agents that lack a class or a category, with their columns in different orders."""
    rng, rows = np.random.default_rng(0), []
    for agent in range(3):
        own = [
            {"a": rng.normal(agent), "c": "pqr"[k % (agent + 1)], "y": "uvw"[(agent + k % 2) % 3]}
            for k in range(10 + 9 * agent)
        ]
        with open(f"{agent}.csv", "w") as file:
            writer = csv.DictWriter(file, ["a", "c", "y"][:: -1 if agent else 1])
            writer.writeheader(), writer.writerows(own)
        rows += [f"{agent},{row['a']},{row['c']},{row['y']}\n" for row in own]
    Path("pooled.csv").write_text("site,a,c,y\n" + "".join(rows))


def command_and_files(*words):
    opened = set()
    sys.addaudithook(
        lambda event, details: opened.add(str(details[0])) if event == "open" else None
    )
    status, output = command(*words)
    return status, output, [Path(name).name for name in opened if re.search(r"/\d\.csv$", name)]


RUN = ["train", "topology.agents=3", "dtype=float64", "train.steps=30", "timeout=30"]


def test_private_files_give_the_pooled_result(cli):
    write_shards()
    assert cli(*RUN, "data.file=pooled.csv", "data.agent_column=site", "out=pooled")[0] == 0
    results = on_ranks(3, command_and_files, *RUN, "data.files={agent}.csv", "out=private")
    assert [(status, files) for status, _, files in results] == [
        (0, [f"{k}.csv"]) for k in range(3)
    ]
    torch.testing.assert_close(torch.load("private/model.pt"), torch.load("pooled/model.pt"))
    ours, theirs = (
        json.loads(Path(run, "summary.json").read_text()) for run in ("private", "pooled")
    )
    for key in ("train_loss", "test_loss", "test_accuracy", "worst_agent_accuracy"):
        assert ours[key] == pytest.approx(theirs[key])


def test_scaling_is_pooled_over_the_agents():
    write_shards()
    x = load(agents=3, files=Path("{agent}.csv"), standardize=True).train.x.numpy()
    np.testing.assert_allclose([x.mean(0), x.std(0)], [[0] * 4, [1] * 4], atol=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [(None, "no file"), ("a,c,y\n1,p,u\nten,p,u\n", "'ten'"), ("a,y\n1,u\n", "lacks [c]")],
)
def test_a_bad_file_on_one_rank_stops_all(text, cause):
    write_shards()
    Path("2.csv").write_text(text) if text else Path("2.csv").unlink()
    *others, own = on_ranks(3, command, *RUN, "data.files={agent}.csv")
    assert own[0] == 2 and cause in own[1]
    for status, output in others:
        assert status == 2 and "rank 2 (agent 2) stopped: its data" in output
        assert cause not in output and ".csv" not in output
