"""The files of Stata, SPSS and SAS, with their value labels and declared missing values."""

import dataclasses
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...._checks import needing
from ....errors import InputError
from ...options import CellsApart, Tables
from ..table import Table, check_dense, label_of
from .frames import typed_column
from .typed_columns import TypedColumn, as_texts, from_columns

_BEGINNINGS = {
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "sav": rb"\$FL[23]@",
    "por": rb".{0,200}SPSS PORT FILE",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "xport": rb"HEADER RECORD\*{7}LIB",
}


def kind_of(data: bytes) -> str | None:
    return next((k for k, start in _BEGINNINGS.items() if re.match(start, data, re.DOTALL)), None)


def parse(data: bytes, kind: str, path: Path, options: Tables) -> Table:
    with needing("formats", f"Reading {path}"):
        import pyreadstat

    read, keys = getattr(pyreadstat, f"read_{kind}"), {"output_format": "dict"}
    keys |= {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    try:
        with tempfile.TemporaryDirectory() as folder:
            # The file itself may be compressed. Windows opens none that is still open for writing.
            (copy := Path(folder, "table")).write_bytes(data)
            about = read(str(copy), metadataonly=True, **keys)[1]
            check_dense(about.number_rows or 1, about.number_columns, options, path)
            cells, about = read(str(copy), **keys)
    except InputError:
        raise
    except Exception as error:  # the library raises many kinds, for a damaged file
        raise InputError(f"{path} cannot be read: {error}. Save it again, or as CSV.") from error
    # Some versions of the library give NumPy's scalars, which are spelled in another way.
    cells = {
        name: [v.item() if isinstance(v, np.generic) else v for v in own]
        for name, own in cells.items()
    }
    columns = [
        _labelled(typed_column(name, np.fromiter(own, object)), own, about, options)
        for name, own in cells.items()
    ]
    return from_columns(path, columns, options)


def _labelled(column: TypedColumn, values: Any, about: Any, options: Tables) -> TypedColumn:
    """A column holds categories if all of its values have labels. A few only explain codes."""
    labels = about.variable_value_labels.get(column.name)
    present = {value for value, text in zip(values, column.cells, strict=True) if text}
    if not labels or not (isinstance(options, CellsApart) or present <= labels.keys()):
        return column
    if isinstance(options, CellsApart) and about.variable_measure.get(column.name) == "scale":
        return column
    texts = (
        labels.get(value, label_of(value) if isinstance(value, float) else value) if text else None
        for value, text in zip(values, column.cells, strict=True)
    )
    categories = as_texts(labels.values()).tolist()
    return dataclasses.replace(column, cells=as_texts(texts), is_text=True, categories=categories)
