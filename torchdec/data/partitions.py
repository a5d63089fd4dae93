"""Which rows each agent gets, and which are held out."""

import math
from typing import Any

import numpy as np
import torch

from .._checks import choose, number_in, whole_number
from ..errors import InputError

SCHEMES = ("iid", "sorted", "dirichlet")
MAX_DIRICHLET_CLASSES = 10_000


def partition(
    labels: Any, agents: int, scheme: str = "iid", *, alpha: float = 0.1, seed: int = 0
) -> list[torch.Tensor]:
    """Each agent's row numbers. Every row goes to one agent, and no agent is left empty.

    Args:
        labels: One label per row.
        agents: The number of agents.
        scheme: "iid" deals the rows at random. "sorted" sorts them by label and cuts equal blocks.
            "dirichlet" shares out each class in proportions drawn from Dirichlet(`alpha`).
        alpha: The smaller, the fewer classes an agent sees.
        seed: The same seed gives the same shards on every rank.

    >>> [shard.tolist() for shard in partition([1, 0, 1, 0], 2, "sorted")]
    [[1, 3], [0, 2]]
    """
    labels = np.asarray(labels.cpu() if torch.is_tensor(labels) else labels)
    scheme, agents = choose("partition", scheme, SCHEMES), whole_number("agents", agents)
    if labels.ndim != 1:
        raise InputError(f"labels must have one entry per row, but has shape {labels.shape}.")
    if len(labels) < agents:
        raise InputError(
            f"There are {agents} agents but only {len(labels)} training rows, and every agent "
            "needs one. Use fewer agents or more data."
        )
    rng = np.random.default_rng([whole_number("seed", seed, 0), 1])
    order = rng.permutation(len(labels))
    if scheme == "dirichlet":
        alpha = number_in("alpha", alpha, 0, math.inf, "()")
        owners = np.empty(len(labels), np.int64)
        owners[order] = _dirichlet_owners(labels[order], agents, alpha, rng)
        shards = rows_by_owner(owners, agents)
    else:
        if scheme == "sorted":
            order = order[np.argsort(labels[order], kind="stable")]
        shards = [np.sort(block) for block in np.array_split(order, agents)]
    return [torch.from_numpy(shard) for shard in shards]


def _dirichlet_owners(
    labels: np.ndarray, agents: int, alpha: float, rng: np.random.Generator
) -> np.ndarray:
    classes, codes = np.unique(labels, return_inverse=True)
    if len(classes) > min(MAX_DIRICHLET_CLASSES, max(len(labels) // 2, 20)):
        raise InputError(
            f"The dirichlet partition needs classes, but the {len(labels)} labels take "
            f"{len(classes)} values. Use sorted or iid."
        )
    owners = np.empty(len(labels), np.int64)
    for rows in rows_by_owner(codes, len(classes)):
        ends = np.cumsum(rng.dirichlet(np.full(agents, alpha)))[:-1] * len(rows)
        owners[rows] = np.searchsorted(ends, np.arange(len(rows)) + 0.5)
    # Each empty agent takes a random row that is not the first of its shard.
    empty = np.flatnonzero(np.bincount(owners, minlength=agents) == 0)
    spare = np.delete(np.arange(len(owners)), np.unique(owners, return_index=True)[1])
    owners[spare[: len(empty)]] = empty
    return owners


def rows_by_owner(owners: np.ndarray, agents: int) -> list[np.ndarray]:
    ends = np.cumsum(np.bincount(owners, minlength=agents))
    return np.split(np.argsort(owners, kind="stable"), ends[:-1])


def held_count(rows: int, fraction: float) -> int:
    return min(round(fraction * rows), max(rows - 1, 0))


def hold_out(
    rows: np.ndarray, fraction: float, *key: int, groups: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`rows` as training rows, at least one, and test rows. Those of one group stay together."""
    if groups is not None:
        names, codes = np.unique(groups[rows].astype(str), return_inverse=True)
        is_held = np.isin(codes, hold_out(np.arange(len(names)), fraction, *key)[1])
        return rows[~is_held], rows[is_held]
    held = held_count(len(rows), fraction)
    order = np.random.default_rng([*key, 2]).permutation(len(rows))
    return rows[np.sort(order[held:])], rows[np.sort(order[:held])]
