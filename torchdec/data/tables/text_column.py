"""A table cut down to its column of text, any column of owners, and its target."""

import dataclasses

import numpy as np

from ...errors import InputError
from ..options import Tables
from .table import Sparse, Table
from .threshold import split_target

NO_TARGET = "next token"


def texts_of(file: Table | Sparse, options: Tables) -> np.ndarray:
    assert options.text is not None
    if isinstance(file, Sparse) or (column := file.find("text", options.text)) not in file.raw:
        raise InputError(
            f"{file.path} has no text in the column {options.text!r}. Check data.text."
        )
    return file.raw[column]


def with_text_alone(file: Table | Sparse, options: Tables) -> Table:
    """The text's cells become a constant, so that none is a category, a number or missing."""
    texts = texts_of(file, options)
    assert isinstance(file, Table) and options.text is not None
    column, target = file.find("text", options.text), split_target(options.target, file)[0]
    kept = [column]
    may_lack_owner = file.path == options.test_file and isinstance(options.agent_column, str)
    if options.agent_column is not None and not may_lack_owner:
        kept.append(file.find("agent_column", options.agent_column))
    kept.append(column if target is None else file.find("target", target))
    if kept[1 : len(kept) - (target is None)].count(column):
        raise InputError(f"data.text is {options.text!r}, which another key names too. Change one.")
    table = file.columns(kept)
    table.raw, table.nominal = {0: texts}, set()
    for place in (place for place, old in enumerate(kept) if old == column):
        table.numbers[:, place] = np.pi  # which no marker of missing values is
        for by_column in (table.words, table.exact, table.faults):
            by_column.pop(place, None)
    table.names[-1] = NO_TARGET if target is None else table.names[-1]
    table.notes = [f"{n:,} texts of {file.path.name} are empty." for n in [sum(texts == "")] if n]
    return table


def options_for_text(options: Tables, table: Table) -> Tables:
    """What is left to say of a table from `with_text_alone`."""
    target = options.target if isinstance(options.target, str) else table.names[-1]
    owner = None if options.agent_column is None else table.names[1]
    return dataclasses.replace(options, target=target, agent_column=owner, drop=[], categorical=[])
