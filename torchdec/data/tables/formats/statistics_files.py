"""The files of Stata, SPSS and SAS, with their value labels and declared missing values."""

import codecs
import contextlib
import dataclasses
import functools
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...._checks import needing
from ....errors import InputError
from ...options import CellwiseParsing, CodesReplaced, Tables
from ..schema import spelled_label
from ..table import Declared, Table, check_dense, label_of
from .frames import typed_column
from .typed_columns import TypedColumn, as_texts, from_columns

_BEGINNINGS = {
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "sav": rb"\$FL[23]@",
    "por": rb".{0,200}SPSS PORT FILE",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_UNICODE_STATA = rb"<stata_dta><header><release>1(1[89]|2)"


def kind_of(data: bytes) -> str | None:
    return next((k for k, start in _BEGINNINGS.items() if re.match(start, data, re.DOTALL)), None)


def parse(data: bytes, kind: str, path: Path, options: Tables, for_training: bool) -> Table:
    """Rows to predict always keep their codes, since they are matched cell by cell."""
    with needing("formats", f"Reading {path}"):
        import pyreadstat

    read = functools.partial(getattr(pyreadstat, f"read_{kind}"), output_format="dict")
    try:
        with tempfile.TemporaryDirectory() as folder:
            # The file itself may be compressed. Windows opens none that is still open for writing.
            (copy := Path(folder, "table")).write_bytes(data)
            cells, about = _read(functools.partial(read, str(copy)), data, kind, path, options)
    except InputError:
        raise
    except Exception as error:  # the library raises many kinds, for a damaged file
        raise InputError(f"{path} cannot be read: {error}. Save it again, or as CSV.") from error
    replaces = for_training and isinstance(options, CodesReplaced)
    labelled = _with_labels_for_codes if replaces else _with_declaration
    columns = []
    for name, own in cells.items():
        # Some versions of the library give NumPy's scalars, which are spelled in another way.
        values = [value.item() if isinstance(value, np.generic) else value for value in own]
        columns.append(
            labelled(typed_column(name, np.fromiter(values, object)), values, about, options)
        )
    return from_columns(path, columns, options)


def _read(read: Any, data: bytes, kind: str, path: Path, options: Tables) -> tuple[Any, Any]:
    """As with a CSV file, `data.encoding` is for one that is not UTF-8."""
    given = {"encoding": _for_iconv(options.encoding)} if options.encoding and kind != "por" else {}
    about = read(metadataonly=True, **given)[1]
    check_dense(about.number_rows or 1, about.number_columns, options, path)
    if given and not isinstance(options, CodesReplaced):
        with contextlib.suppress(Exception):  # then its text is not what it declares
            declared = read(metadataonly=True)[1].file_encoding
            if declared == "UTF-8" or re.match(_UNICODE_STATA, data):
                return read()
    return read(**given)


def _for_iconv(encoding: str) -> str:
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return name.upper().replace("ISO8859", "ISO-8859").replace("MAC-ROMAN", "MACINTOSH")


def _with_declaration(column: TypedColumn, values: Any, about: Any, options: Tables) -> TypedColumn:
    """The cells stay codes. What they mean is decided for all sites at once."""
    labels = about.variable_value_labels.get(column.name) or {}
    codes = map(spelled_label, as_texts(labels))
    measure = about.variable_measure.get(column.name)
    measure = measure if measure in ("nominal", "ordinal", "scale") else None
    if (labels or measure == "nominal") and not column.unusable_type:
        column.declared = Declared(
            dict(zip(codes, as_texts(labels.values()), strict=True)), measure
        )
    return column


def _with_labels_for_codes(
    column: TypedColumn, values: Any, about: Any, options: Tables
) -> TypedColumn:
    """A column holds categories if all of its values have labels."""
    labels = about.variable_value_labels.get(column.name)
    present = {value for value, text in zip(values, column.cells, strict=True) if text}
    if not labels or not (isinstance(options, CellwiseParsing) or present <= labels.keys()):
        return column
    if isinstance(options, CellwiseParsing) and about.variable_measure.get(column.name) == "scale":
        return column
    texts = (
        labels.get(value, label_of(value) if isinstance(value, float) else value) if text else None
        for value, text in zip(values, column.cells, strict=True)
    )
    categories = as_texts(labels.values()).tolist()
    return dataclasses.replace(column, cells=as_texts(texts), is_text=True, categories=categories)
