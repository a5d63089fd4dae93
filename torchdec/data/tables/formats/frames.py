"""Data frames and arrays of the running program, as tables. Nothing here imports pandas."""

from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ...options import Tables
from ..table import Declared, Table, check_dense
from .typed_columns import TypedColumn, as_texts, from_columns, is_absent


def is_frame(thing: Any) -> bool:
    return hasattr(thing, "columns") and hasattr(thing, "iloc")


def has_names(frame: Any) -> bool:
    """A frame that was made from an array has only 0, 1, 2, ... for names."""
    return list(frame.columns) != list(range(frame.shape[1]))


def frame_table(frame: Any, subject: str, options: Tables) -> Table:
    """A named level of the index is a column only if `options` asks for it."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    index = [typed_column(name, frame.index.get_level_values(name)) for name in levels]
    for level in index:
        level.is_index = True
    columns = [typed_column(name, cells) for name, cells in frame.items()]
    check_dense(len(frame), len(columns), options, subject)
    return from_columns(Path(subject), [*index, *columns], options, trim=False)


def typed_column(name: Any, cells: Any) -> TypedColumn:
    """Of a pandas Series or Index, or of a NumPy array."""
    name, categories = str(name), getattr(cells.dtype, "categories", None)
    if cells.dtype.kind in "iuf" and np.asarray(cells).dtype.kind == cells.dtype.kind:
        return TypedColumn(name, np.asarray(cells))
    if cells.dtype.kind in "mM":
        return TypedColumn(name, _texts(list(cells)), unusable_type=str(cells.dtype))
    values = cells.astype(object).tolist()  # so that a gap does not turn integers into floats
    types = {type(value) for value in values if not is_absent(value)}
    column = TypedColumn(name, _texts(values), any(issubclass(t, str | bytes) for t in types))
    if categories is not None:
        column.categories = as_texts(categories).tolist()
        column.declared = Declared(order=list(column.categories))
    elif others := [t for t in types if not issubclass(t, str | bytes | Real | Decimal | np.bool_)]:
        column.unusable_type = min(kind.__name__ for kind in others)
    return column


def _texts(values: list[Any]) -> np.ndarray:
    return as_texts(None if is_absent(value) else value for value in values)
