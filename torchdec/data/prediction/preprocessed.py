"""New texts and images, for a model that brings its own preprocessing."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...errors import InputError
from ..image_files import open_image
from ..loaded import Preprocessing
from ..options import Tables
from ..tables.formats.frames import frame_table, is_frame
from ..tables.formats.typed_columns import as_texts
from ..tables.reading import read_file
from ..tables.table import Table, name_key
from ..tables.text_column import texts_of
from ..tables.threshold import split_target
from .cells import targets_of
from .rows import NewRows, labelled_images

_BATCH = 16


def read_texts(
    source: Any, record: dict[str, Any], options: Tables, base: Preprocessing
) -> NewRows:
    """`source` is the path of a table, a data frame, or a list of texts."""
    options, targets = dataclasses.replace(options, separator=None, agent_column=None), None
    if isinstance(source, Path) or is_frame(source):
        table = (
            read_file(source, options, needs_target=False)
            if isinstance(source, Path)
            else frame_table(source, "the data frame", options)
        )
        texts = texts_of(table, options)
        assert isinstance(table, Table)
        if name_key(record["target"]) in map(name_key, table.names):
            column, threshold = (
                table.find("target", record["target"]),
                split_target(options.target, table)[1],
            )
            table = threshold.applied(table, column) if threshold else table
            targets = targets_of(table, column, record["classes"])
    elif np.ndim(source) == 1 and len(source) and all(isinstance(text, str) for text in source):
        texts = as_texts(source)
    else:
        raise InputError(
            "The run was trained on text. Give a table, a data frame or a list of str."
        )
    tokens = base.tokens(texts.tolist(), record["shape"][0])
    if options.target is None:
        targets = ((tokens >= 0).sum(1) - 1).numpy()
    return NewRows(tokens.split(_BATCH), tuple(record["shape"]), targets)


def read_pixels(path: Path, record: dict[str, Any], base: Preprocessing) -> NewRows:
    files, targets = labelled_images(path, record)
    lots = (files[start : start + _BATCH] for start in range(0, len(files), _BATCH))
    batches = (torch.stack([base.pixels(open_image(file)) for file in lot]) for lot in lots)
    return NewRows(batches, tuple(record["shape"]), targets, list(map(str, files)))
