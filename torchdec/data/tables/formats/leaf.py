"""The JSON of Caldas et al., "LEAF: A Benchmark for Federated Settings". A user is an agent."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ...._checks import listing
from ....errors import InputError
from ...options import Tables
from ..table import Table, check_dense, numbered_columns
from .typed_columns import TypedColumn, from_columns

_OWNER = "user"


def is_leaf(text: str) -> bool:
    return text[:1000].lstrip().startswith("{") and '"user_data"' in text


def parse(text: str, path: Path, options: Tables) -> Table:
    check_dense(text.count(","), 1, options, path)
    try:
        content = json.loads(text, object_pairs_hook=lambda pairs: _once_each(pairs, path))
        users = content["user_data"]
        listed = [str(user) for user in content.get("users", users)]
        stated = dict(zip(listed, map(int, content.get("num_samples", [])), strict=False))
        if sorted(listed) != sorted(users):
            odd = listing(sorted(set(listed) ^ set(users))) or "a repeated name"
            raise InputError(f'In {path}, "users" and "user_data" differ in {odd}. Match them.')
        parts = {user: _rows_of(user, users[user], stated.get(user), path) for user in listed}
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f'{path} cannot be read as LEAF JSON: {error!r}. It needs "user_data", with an "x" '
            'and a "y" for each user.'
        ) from error
    parts = {user: part for user, part in parts.items() if len(part[1])}
    if len(widths := {x.shape[1] for x, _ in parts.values()}) != 1:
        raise InputError(
            f"The rows of {path} have {listing(sorted(widths)) or 'no'} features. Give every user "
            "rows of one length."
        )
    x, y = (np.concatenate(side) for side in zip(*parts.values(), strict=True))
    owners = np.repeat(np.array(list(parts), object), [len(own) for _, own in parts.values()])
    names = [_OWNER, *numbered_columns(x.shape[1]), "y"]
    table = from_columns(path, list(map(TypedColumn, names, [owners, *x.T, y])), options)
    table.owner = _OWNER
    return table


def _once_each(pairs: list[tuple[str, Any]], path: Path) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise InputError(f"{path} gives one key twice, and so would lose rows. Merge the two.")
    return found


def _rows_of(user: str, own: Any, stated: int | None, path: Path) -> tuple[np.ndarray, np.ndarray]:
    if len(own["x"]) != len(own["y"]) or stated not in (None, len(own["y"])):
        raise InputError(
            f"In {path}, the user {user} has {len(own['x'])} rows of x and {len(own['y'])} of y"
            f"{'' if stated is None else f', and num_samples says {stated}'}. Match them."
        )
    try:
        x = np.array(own["x"], float)
    except ValueError as error:
        raise InputError(
            f"In {path}, the x of user {user} is not rows of numbers of one length. For text or "
            "images, write a Dataset of your own."
        ) from error
    labels = [y[0] if isinstance(y, list) and len(y) == 1 else y for y in own["y"]]
    y = np.array(["" if label is None else str(label) for label in labels], object)
    return x.reshape(len(x), x[:1].size), y
