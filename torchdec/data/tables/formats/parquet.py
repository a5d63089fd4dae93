"""Parquet files."""

import base64
from pathlib import Path
from typing import Any

import numpy as np

from ...._checks import needing
from ....errors import InputError
from ...options import Tables, UntypedTables
from ..table import Declared, Table, check_dense, check_unpacked
from .text_columns import LEAST_INEXACT
from .typed_columns import TypedColumn, as_texts, from_columns


def parse(data: bytes, path: Path, options: Tables) -> Table:
    with needing("formats", f"Reading {path}"):
        import pyarrow as pa
        import pyarrow.parquet as pq

    try:
        about = pq.read_metadata(pa.BufferReader(data))
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        chunks = [[group.column(k) for k in range(about.num_columns)] for group in groups]
        values = sum(chunk.num_values for own in chunks for chunk in own)  # more, with lists
        rows = max(about.num_rows, values // max(about.num_columns, 1))
        check_dense(rows, about.num_columns, options, path)
        check_unpacked(sum(c.total_uncompressed_size for own in chunks for c in own), path)
        # As dictionaries, a long text that many rows repeat is held once.
        texts = [c.path for c in about.schema if c.physical_type == "BYTE_ARRAY"]
        whole = pq.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read()
        categorical, index = _declared(about.metadata or {}, whole.schema.pandas_metadata or {}, pa)
        categorical = set() if isinstance(options, UntypedTables) else categorical
        columns = [
            _typed(name, cells, name in categorical, name in index, pa)
            for name, cells in zip(whole.column_names, whole.columns, strict=True)
        ]
        # Other writers list the categories as they first occur, which declares no order.
        has_order = (about.metadata or {}).keys() & {b"pandas", b"r"}
        for column in (own for own in columns if own.categories and has_order):
            column.declared = Declared(order=list(column.categories or ()))
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {error}. Save it again.") from error
    # pandas stores its index last, where it would pass for the target.
    columns.sort(key=lambda column: bool(column.name) and not column.is_index)
    return from_columns(path, columns, options)


def _declared(metadata: dict[bytes, bytes], pandas: Any, pa: Any) -> tuple[set[str], list[Any]]:
    """The categorical columns and the index, which Parquet's own schema does not record."""
    categorical = {
        column.get("field_name", column.get("name"))
        for column in pandas.get("columns", [])
        if column.get("pandas_type") == "categorical"
    }
    if stored := metadata.get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        categorical |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    return categorical, [*pandas.get("index_columns", []), "__index_level_0__"]


def _typed(name: str, column: Any, categorical: bool, is_index: bool, pa: Any) -> TypedColumn:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    is_text = "string" in str(kind) or "binary" in str(kind)
    unusable = pa.types.is_temporal(kind) or pa.types.is_nested(kind) or "extension" in str(kind)
    return TypedColumn(
        "" if name == "__index_level_0__" else name.strip(),
        _cells(column, pa),
        is_text=is_text and not unusable,
        categories=_categories(column, pa) if categorical else None,
        unusable_type=str(kind) if unusable and not categorical else None,
        is_index=is_index,
    )


def _categories(column: Any, pa: Any) -> list[str]:
    chunks = column.chunks if pa.types.is_dictionary(column.type) else []
    return list(dict.fromkeys(text for chunk in chunks for text in _texts(chunk.dictionary, pa)))


def _cells(column: Any, pa: Any) -> np.ndarray:
    if pa.types.is_floating(column.type):
        return column.to_numpy()
    if pa.types.is_integer(column.type):
        numbers = column.cast(pa.float64(), safe=False).to_numpy()
        return _texts(column, pa) if (np.abs(numbers) >= LEAST_INEXACT).any() else numbers
    if not pa.types.is_dictionary(column.type):
        return _texts(column, pa)
    parts = (
        np.append(_texts(chunk.dictionary, pa), "")[chunk.indices.fill_null(-1).to_numpy()]
        for chunk in column.chunks
    )
    return np.concatenate([np.zeros(0, object), *parts])


def _texts(column: Any, pa: Any) -> np.ndarray:
    try:
        return as_texts(column.to_pylist())
    except (OverflowError, ValueError):  # a date or a duration beyond Python's range
        if pa.types.is_nested(column.type):
            return as_texts(column.slice(row, 1).to_string() for row in range(len(column)))
        return as_texts(column.cast(pa.string()).to_pylist())
