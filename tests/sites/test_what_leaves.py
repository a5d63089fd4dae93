"""Nothing of a site's is in the bytes that it sends, and the docs list every summary that is."""

import ast
import os
import re
from pathlib import Path

import hospitals
import numpy as np
import pytest
from processes import ROOT, command, on_ranks, rank, summary
from recording import start_recording

MARK = "xqzv"
RUN = ["train", "topology.agents=3", "model=linear", "train.steps=10", "timeout=30", "out=run"]
OWN = ["data.files={agent}.csv", "data.missing=fill"]
LONE_CELL = 73195.25

FAILING_DATA = f"""
import os, torch
class Rows(torch.utils.data.Dataset):
    calls = 0
    def __init__(self, folder): pass
    def __len__(self): return 30
    def __getitem__(self, k):
        self.calls += 1
        if self.calls > 200 and os.environ["RANK"] == "2":
            raise OSError("cannot open /patients/{MARK}.png")
        return torch.tensor([k, 1.0]), k % 2
"""


def site(*words):
    os.chdir(f"{MARK}-{rank()}")
    sent = start_recording()
    return *command(*RUN, *words), b"".join(sent)


def run(change, *words):
    tables = [hospitals.table(k, 60) for k in range(3)]
    for table in tables:
        table["grade"] = np.where(table["grade"] > 0, "ill", "well")
    tables = [change(table.astype(object), k) for k, table in enumerate(tables)]
    for k, table in enumerate(tables):
        Path(f"{MARK}-{k}").mkdir()
        Path(f"{MARK}-{k}/{MARK}.py").write_text(FAILING_DATA)
        if table is not None:
            table.to_csv(f"{MARK}-{k}/{k}.csv", index=False)
    statuses, outputs, sent = zip(*on_ranks(3, site, *words), strict=True)
    sent = b"".join(sent)
    assert b"topology.agents" in sent  # so the recording sees what is sent
    assert MARK.encode() not in sent.lower() and str(LONE_CELL).encode() not in sent
    assert str(Path.cwd()).encode() not in sent and b".csv" not in sent
    return statuses, outputs, sent


def with_names(table, k):
    table.insert(0, "name", [f"{MARK} {k} {row}" for row in range(len(table))])
    return table


def with_rare_values(table, k):
    table.loc[:3, "ward"], table.loc[4:5, "grade"] = f"{MARK}ward{k}", f"{MARK}label{k}"
    table.insert(0, "test", [LONE_CELL if (k, row) == (1, 9) else None for row in table.index])
    return with_names(table, k)


def with_a_note(table, k):
    table.loc[7, "dose"] = f"ask dr {MARK}" if k == 2 else 1
    return table


both_kinds_of_job = pytest.mark.parametrize("elastic", ["elastic=false", "elastic=true"])


@both_kinds_of_job
def test_a_run_that_finishes(elastic):
    more = ["data.drop=name", f"data.missing_values=[{MARK}]", "loss.class_weights=balanced"]
    statuses, outputs, sent = run(with_rare_values, *OWN, *more, elastic)
    assert statuses == (0, 0, 0) and b"west" in sent
    for k, output in enumerate(outputs):
        assert set(re.findall(rf"{MARK}(?:ward|label)\d", output)) == {
            f"{MARK}ward{k}",
            f"{MARK}label{k}",
        }
        assert "10/10" in output and "test auc" in output and "test rows" in output
    assert summary(f"{MARK}-1/run")["objective_gap"] is None


@both_kinds_of_job
@pytest.mark.parametrize(
    ("change", "detail"),
    [
        (with_a_note, f"'ask dr {MARK}' is not a number"),
        (lambda t, k: with_names(t, k) if k == 2 else t.assign(name="x"), "an identifier"),
        (lambda t, k: None if k == 2 else t, f"no file .*{MARK}"),
        (lambda t, k: t.rename(columns={"age": MARK}) if k == 2 else t, rf"adds \[{MARK}\]"),
    ],
)
def test_a_run_that_is_refused(change, detail, elastic):
    statuses, (*others, own), sent = run(change, *OWN, "data.target=grade", elastic)
    assert statuses == (2, 2, 2) and re.search(detail, own)
    assert b"west" not in sent and b"ill" not in sent.replace(b"fill", b"")
    assert all("rank 2 (agent 2) stopped: its data cannot be used" in text for text in others)


@pytest.mark.long
def test_a_failure_during_training():
    words = [f"data={{name: '{MARK}.py:Rows', folder: {MARK}}}", "train.batch_size=32"]
    statuses, outputs, _ = run(lambda table, k: table, *words)
    assert 0 not in statuses and MARK in outputs[2]
    assert "rank 2 (agent 2) failed: it met an error" in outputs[0]


def kinds_sent(*words):
    from torchdec.network.summaries import Summary

    kinds, checked = set(), Summary.checked
    Summary.checked = lambda kind, value: kinds.add(kind.title) or checked(kind, value)
    assert site(*words)[0] == 0
    return kinds


def test_summaries_that_training_does_not_need_are_sent_only_if_asked_for():
    for k in range(3):
        Path(f"{MARK}-{k}").mkdir()
        hospitals.table(k, 60).to_csv(f"{MARK}-{k}/{k}.csv", index=False)
    asked = ["train.objective_gap=true", "loss.class_weights=balanced", "--overwrite"]
    plain, more = (on_ranks(3, kinds_sent, *OWN, *words)[1] for words in ([], asked))
    assert more - plain == {"Second derivatives", "Class counts"}
    assert summary(f"{MARK}-1/run")["objective_gap"] > 0


def rows_of_the_page(column=-2):
    """Each summary's column on privacy, or another."""
    page = (ROOT / "docs/what-leaves-a-site.md").read_text()
    rows = re.findall(r"^\| \*\*(.+?)\*\* \| (.*) \|$", page, re.M)
    return {title: rest.split(" | ")[column] for title, rest in rows}


def test_the_page_has_a_row_for_each_kind_and_no_other():
    from torchdec.network.summaries import Summary
    from torchdec.secure.masks import MASKED, NOT_SENT
    from torchdec.training.private.statistics import ALLOWED

    rows = rows_of_the_page()
    assert sorted(rows) == sorted(kind.title for kind in Summary)
    sent = {title for title, private in rows.items() if not private.startswith("Not sent")}
    assert sent == {kind.title for kind in ALLOWED}
    for word, kinds in (("Masked", MASKED), ("Not sent", NOT_SENT)):
        said = {title for title, own in rows_of_the_page(-1).items() if own.startswith(word)}
        assert said == {kind.title for kind in kinds}


PRIVATE = ["privacy.epsilon=5", "data.drop=name", "data.categories={grade: [ill, well]}"]


@pytest.mark.long
def test_a_private_run_names_no_rare_value():
    statuses, _, sent = run(with_rare_values, *OWN, *PRIVATE, "elastic=true")
    assert statuses == (0, 0, 0) and b"epsilon" in sent


def summaries_sent(*words):
    from torchdec.network.summaries import Summary

    sent, checked = {}, Summary.checked

    def keeping(kind, value):
        sent.setdefault(kind.title, []).append(repr(value))
        return checked(kind, value)

    Summary.checked = keeping
    assert site(*words)[0] == 0
    return sent


def test_other_rows_change_only_what_a_private_run_pays_for():
    found = []
    for seed in range(2):
        for k in range(3):
            Path(f"{MARK}-{k}").mkdir(exist_ok=True)
            table = hospitals.table(k, 60, seed).assign(name="x", grade=["ill", "well"] * 30)
            table.to_csv(f"{MARK}-{k}/{k}.csv", index=False)
        words = [*OWN, *PRIVATE, "data.target=grade", "optimizer.lr=0.01", f"out={seed}"]
        words += ["privacy.noise=pairwise", "privacy.simulation_key=0"]
        found.append(on_ranks(3, summaries_sent, *words)[1])
    rows = rows_of_the_page()
    for title in found[0].keys() - {"Signals", "Addresses and presence", "Why a site stopped"}:
        assert not rows[title].startswith("Not sent")
        assert rows[title].startswith("Public") == (found[0][title] == found[1][title]), title


def test_a_kind_of_numbers_cannot_carry_text():
    from torchdec.network.summaries import Summary

    for kind, value in [(Summary.SCALING, [[1.0, "Ann"]]), (Summary.CHECKSUMS, {"a/b": 1})]:
        with pytest.raises(TypeError, match=kind.title):
            kind.checked(value)


@pytest.mark.long
def test_only_the_network_package_can_send_anything():
    senders = {"torch.distributed", "socket", "Exchange", "FailureReports"}
    for path in (ROOT / "torchdec").rglob("*.py"):
        imported = {
            name
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.Import | ast.ImportFrom)
            for name in (getattr(node, "module", None), *(alias.name for alias in node.names))
        }
        # One downloads, and the other opens a connection and sends nothing.
        allowed = {"socket"} if path.name in ("image_sets.py", "link_check.py") else set()
        assert "network" in path.parts or imported & senders <= allowed, path
        assert "network" in path.parts or ".router.transport" not in path.read_text(), path
