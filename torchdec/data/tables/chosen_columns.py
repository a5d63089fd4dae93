"""`data.columns`: files are cut down to the columns that a run names, before all else."""

import dataclasses
from typing import Any

from ...errors import InputError
from ..options import Tables
from .table import Table, name_key
from .threshold import split_target

_BESIDE = ("time", "exposure", "group", "agent_column")


def by_name(options: Tables, table: Table) -> Tables:
    """The options with names for positions, which would shift. `table` is the first file."""
    if options.drop or options.text is not None:
        other = "drop" if options.drop else "text"
        raise InputError(f"data.columns names the inputs, and so does data.{other}. Unset one.")

    def name(key: str, column: Any) -> Any:
        return None if column is None else table.names[table.find(key, column)]

    inputs = list(dict.fromkeys(name("columns", column) for column in options.columns or ()))
    column, threshold = split_target(options.target, table)
    named = {key: name(key, getattr(options, key)) for key in _BESIDE}
    for key, own in (named | {"target": name("target", column)}).items():
        if own in inputs:
            raise InputError(
                f"data.columns lists {own!r}, which is the {key} and so no input. Take it out, or "
                f"name another column in data.{key}."
            )
    read = set(map(name_key, [*inputs, name("target", column)]))
    categorical = [name("categorical", column) for column in options.categorical]
    categories = (options.categories or {}).items()
    return dataclasses.replace(
        options,
        columns=inputs,
        target=options.target if threshold else name("target", column),
        categorical=[own for own in categorical if name_key(own) in read],
        categories={key: own for key, own in categories if name_key(key) in read} or None,
        **named,
    )


def only_chosen(table: Table, options: Tables) -> Table:
    """`options` are those from `by_name`."""
    beside = [(key, getattr(options, key)) for key in _BESIDE if getattr(options, key) is not None]
    named = [*(("columns", own) for own in options.columns or ()), *beside]
    named.append(("target", split_target(options.target, table)[0]))
    return dataclasses.replace(table.columns([table.find(*own) for own in named]), owner=None)
