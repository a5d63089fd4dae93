"""The files of Stata, SPSS and SAS give what the same rows give as CSV."""

from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyreadstat
import pytest

import torchdec as td
from torchdec.data.options import CellwiseParsing, Tables
from torchdec.data.tables.reading import read_file

ROWS = pd.DataFrame({"DOSE": [1.5, np.nan, -3, 9], "WARD": list("abab"), "SEX": [1.0, 2, 2, 1]})


@pytest.mark.parametrize("kind", ["dta", "sav", "por", "xport"])
def test_each_kind(kind):
    getattr(pyreadstat, f"write_{kind}")(ROWS, "rows")
    ROWS.to_csv("rows.csv", index=False)
    found, expected = (read_file(Path(name), Tables()) for name in ("rows", "rows.csv"))
    assert found.names == expected.names
    assert all(np.array_equal(found.labels(k), expected.labels(k)) for k in range(3))
    Path("cut").write_bytes(Path("rows").read_bytes()[:260])
    with pytest.raises(td.InputError, match="cut"):
        read_file(Path("cut"), Tables())


def test_value_labels_and_declared_missing_values():
    labels = {"SEX": {1: "male", 2: "female"}, "DOSE": {9: "not asked"}}
    pyreadstat.write_sav(ROWS, "rows", variable_value_labels=labels, missing_ranges={"DOSE": [9]})
    table = read_file(Path("rows"), Tables())
    assert table.labels(0).tolist() == ["1.5", "", "-3", ""]
    assert table.labels(2).tolist() == ["1", "2", "2", "1"]
    assert table.declared["SEX"].labels == {"1": "male", "2": "female"}


def test_chats_are_refused_with_the_remedy():
    Path("chats.jsonl").write_text('{"messages": [{"role": "user", "content": "hi"}]}\n' * 2)
    with pytest.raises(td.InputError, match="apply_chat_template"):
        read_file(Path("chats.jsonl"), Tables(text="messages"))


def test_no_file_is_opened_twice_at_once_and_numpys_scalars_are_read(monkeypatch):
    """Windows refuses the first, and pyreadstat 1.3.0 gives the second."""

    def read(name, original=pyreadstat.read_sav, **keys):
        assert name not in [own.path for own in psutil.Process().open_files()]
        cells, about = original(name, **keys)
        return {key: list(np.array(own)) for key, own in cells.items()}, about

    pyreadstat.write_sav(ROWS[["SEX"]], "rows", variable_value_labels={"SEX": {1: "male"}})
    monkeypatch.setattr(pyreadstat, "read_sav", read)
    table = read_file(Path("rows"), CellwiseParsing())
    assert table.labels(0).tolist() == ["1", "2", "2", "1"]
    assert table.declared["SEX"].labels == {"1": "male"}
