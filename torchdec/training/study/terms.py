"""From the weights of a linear model on scaled inputs to terms in the columns' own units."""

from typing import Any

import numpy as np

from ..._checks import listing
from ...data.tables.schema import spelled_label
from ...data.tables.table import name_key
from ...errors import InputError


class Terms:
    """A model is a vector of its weights and then its intercepts.

    With `is_complete`, the first column of categories has no reference level. Its levels then
    stand for the intercept that the model lacks.

    Attributes:
        names: Of the terms: the intercepts, and then each input but the reference levels.
        parts: For each term its column, level and reference level, or None for an intercept.
        matrix: It takes a model to the terms' estimates.
        free: The places in a model that a fit sets, in the order of the terms.
        references: The reference level of each column of categories.
    """

    def __init__(
        self,
        features: list[dict[str, Any]],
        intercepts: list[str],
        wanted: dict[str, Any],
        is_complete: bool,
    ) -> None:
        bases, width = _reference_levels(features, wanted), len(features)
        whole = next(iter(bases), None) if is_complete else None
        bases = {column: k for column, k in bases.items() if column != whole}
        self.references = {column: features[k]["equals"] for column, k in bases.items()}
        inputs = [k for k in range(width) if k not in bases.values()]
        self.free = [*range(width, width + len(intercepts)), *inputs]
        mean, scale = (np.array([own[key] for own in features]) for key in ("mean", "scale"))
        plain = np.eye(width + len(intercepts)) / np.append(scale, [1] * len(intercepts))
        at_references = sum(plain[k] for k in bases.values()) - mean @ plain[:width]
        rows = [own + at_references for own in plain[width:]]
        for k, column in ((k, features[k]["column"]) for k in inputs):
            rows.append(plain[k] - (plain[bases[column]] if column in bases else 0))
            rows[-1] += at_references * (column == whole)
        self.matrix = np.array(rows)
        self.parts: list[Any] = [None] * len(intercepts) + [
            [own["column"], own.get("equals"), self.references.get(own["column"])]
            for own in map(features.__getitem__, inputs)
        ]
        self.names = intercepts + [
            column if level is None else f"{column}={level}"
            for column, level, _ in self.parts[len(intercepts) :]
        ]


def _reference_levels(features: list[dict[str, Any]], wanted: dict[str, Any]) -> dict[str, int]:
    levels: dict[str, dict[str, int]] = {}
    for place, feature in enumerate(features):
        if "equals" in feature:
            levels.setdefault(feature["column"], {})[feature["equals"]] = place
    found = {
        k: max(own.values(), key=lambda n: round(features[n]["fill"], 9))
        for k, own in levels.items()
    }
    for name, level in wanted.items():
        column = next((own for own in levels if name_key(own) == name_key(name)), "")
        if spelled_label(level) not in levels.get(column, ()):
            there = (
                f"Its levels are {listing(levels[column])}"
                if column
                else "It holds no categories: list it in data.categorical"
            )
            raise InputError(f"data.reference gives {level!r} for the column {name!r}. {there}.")
        found[column] = levels[column][spelled_label(level)]
    return found
