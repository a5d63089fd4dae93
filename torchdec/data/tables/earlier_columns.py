"""Tables that must be encoded as an earlier model's were, for that model to go on learning."""

import warnings
from typing import Any

import numpy as np

from ..._checks import listing
from ...errors import InputError, SiteWarning
from .schema import Schema
from .table import Table

Record = dict[str, Any]  # as in a run's data.json


def in_earlier_order(tables: list[Table], record: Record) -> list[Table]:
    names = tables[0].names[:-1]
    earlier = list(dict.fromkeys(feature["column"] for feature in record["features"]))
    if sorted(names) != sorted(earlier):
        raise InputError(
            f"The model was trained on the columns {listing(earlier)}, but {tables[0].path} has "
            f"{listing(names)}. Give it those columns, or train a new model."
        )
    order = [*map(names.index, earlier), len(names)]
    return tables if names == earlier else [table.columns(order) for table in tables]


def earlier_schema(found: Schema, tables: list[Table], record: Record) -> Schema:
    """`found` is what the tables would be given by themselves."""
    schema = Schema(found.names, {len(found.names) - 1: record["classes"]} if found.classes else {})
    for feature in (feature for feature in record["features"] if "equals" in feature):
        column = found.names.index(feature["column"])
        schema.categories.setdefault(column, []).append(feature["equals"])
        schema.with_other |= {column} if feature.get("or_unknown") else set()
    for column in schema.categories.keys() ^ found.categories.keys():
        held = "categories" if column in schema.categories else "numbers"
        raise InputError(
            f"Column {found.names[column]!r} held {held} when the model was trained, and now does "
            "not. Correct it, or see data.categorical."
        )
    for column in schema.categories.keys() - schema.with_other - {len(found.names) - 1}:
        for table in tables:
            if new := schema.unknown_values(table, column):
                warnings.warn(
                    f"In {table.path}, column {found.names[column]!r}, the model has no input for "
                    f"these values, so they count as missing: {listing(new)}.",
                    SiteWarning,
                    stacklevel=2,
                )
    return schema


def earlier_scaling(record: Record) -> list[np.ndarray]:
    """Each feature's fill, mean and scale."""
    keys = ("fill", "mean", "scale")
    return [np.array([feature[key] for feature in record["features"]]) for key in keys]


def require_same_kind(record: Record, is_sparse: bool, width: int, classifies: bool) -> None:
    fits = len(record.get("scale", ())) == width if is_sparse else "features" in record
    if not fits or classifies != bool(record.get("classes")):
        raise InputError(
            "The earlier model was trained on another kind of table, width or loss than this job "
            "has. Use the data keys and the loss of its config.yaml, or train a new model."
        )
