"""From the weights of a linear model on scaled inputs to terms in the columns' own units."""

from typing import Any

import numpy as np

from ..._checks import listing
from ...data.tables.schema import spelled_label
from ...data.tables.table import name_key
from ...errors import InputError


class Terms:
    """A model is a vector of its weights and then its intercepts.

    Attributes:
        names: Of the terms: the intercepts, and then each input but the reference levels.
        matrix: It takes a model to the terms' estimates.
        free: The places in a model that a fit sets, in the order of the terms.
        units: The size of each term's input, by which a change of its estimate is judged.
        references: The reference level of each column of categories.
    """

    def __init__(
        self, features: list[dict[str, Any]], intercepts: list[str], wanted: dict[str, Any]
    ) -> None:
        bases = _reference_levels(features, wanted)
        self.references = {column: features[k]["equals"] for column, k in bases.items()}
        inputs = [k for k in range(len(features)) if k not in bases.values()]
        self.free = [*range(len(features), len(features) + len(intercepts)), *inputs]
        mean, scale = (np.array([own[key] for own in features]) for key in ("mean", "scale"))
        plain = np.eye(len(self.free) + len(bases)) / np.append(scale, [1] * len(intercepts))
        at_references = sum(plain[k] for k in bases.values()) - mean @ plain[: len(features)]
        rows = [own + at_references for own in plain[len(features) :]]
        rows += [
            plain[k] - (plain[bases[features[k]["column"]]] if "equals" in features[k] else 0)
            for k in inputs
        ]
        self.matrix, self.units = np.array(rows), np.append([1] * len(intercepts), scale[inputs])
        self.names = intercepts + [
            own["column"] + (f"={own['equals']}" if "equals" in own else "")
            for own in map(features.__getitem__, inputs)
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
