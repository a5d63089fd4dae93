"""New rows as a table, whether they come in a file, a data frame or an array."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from ...errors import InputError
from ..options import Tables
from ..tables.formats.frames import frame_table, has_names, is_frame, typed_column
from ..tables.formats.text_columns import has_decimal_commas
from ..tables.formats.typed_columns import from_columns
from ..tables.reading import read_file
from ..tables.table import Sparse, Table


def new_table(
    source: Any, names: list[str], record: dict[str, Any], options: Tables | None
) -> Table | Sparse:
    """`names` are the columns that the model needs, and `options` those of the run's own files."""
    target = record.get("target", "target")
    numbered = names[0].startswith("column ") and options is not None
    options = dataclasses.replace(
        options or Tables(),
        target=target if numbered else names[0],  # a name by which to know the header
        separator=None,  # the new file may be written in another way than the training file
        categorical=[*names, target],  # so that they are read even from an index or from dates
        drop=[],
        agent_column=None,
        group=None,
    )
    if isinstance(source, Path):
        return _from_file(source, options)
    return _in_memory(source, names, record, dataclasses.replace(options, decimal=None))


def _from_file(path: Path, options: Tables) -> Table | Sparse:
    """The run's decimal mark counts only where the file leaves its own unclear."""
    try:
        file = read_file(path, dataclasses.replace(options, decimal=None), needs_target=False)
    except InputError:
        if options.decimal is None:
            raise
    else:
        if isinstance(file, Sparse) or file.unit == "line" or options.decimal is None:
            return file
        if not any(has_decimal_commas(file, column) for column in file.words):
            return file
    return read_file(path, options, needs_target=False)


def _in_memory(source: Any, names: list[str], record: dict[str, Any], options: Tables) -> Table:
    """A frame's columns go by name, and an array has the model's columns in their order."""
    if is_frame(source) and (has_names(source) or set(names) <= set(map(str, source.columns))):
        return frame_table(source, "the data frame", options)
    if torch.is_tensor(source):
        source = source.detach().cpu().to_dense()
        source = source.float() if source.dtype == torch.bfloat16 else source
    elif sp.issparse(source):
        source = source.toarray()
    try:
        rows = np.asarray(source, object if isinstance(source, list) else None)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The new rows are not an array: {error}. Give rows of one length."
        ) from error
    shape = tuple(record["shape"]) if len(record.get("shape", ())) > 1 else (len(names),)
    if rows.shape[1:] not in (shape, (len(names),)) or not len(rows):
        raise InputError(
            f"The new rows are {type(source).__name__} of shape {rows.shape}, but the model takes "
            f"rows of shape {shape}. Give an array of such rows, a pandas data frame or a path."
        )
    columns = list(map(typed_column, names, rows.reshape(len(rows), -1).T))
    return from_columns(Path("the array"), columns, options, trim=False)
