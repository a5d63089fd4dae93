"""Rows that each agent holds out of its own training rows, to choose a model by."""

import dataclasses

import numpy as np
import torch

from ..errors import InputError
from ..network import Summary
from .loaded import Loaded, Request, Selection
from .partitions import held_count, hold_out

_STREAM = 9  # sets this draw apart from that of the test rows


def validation_split(
    rows: np.ndarray, fraction: float, agent: int, groups: np.ndarray | None, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    return hold_out(rows, fraction, request.seed, request.split_key(agent), _STREAM, groups=groups)


def with_validation(data: Loaded, fraction: float, local: range, request: Request) -> Loaded:
    own = data.sizes[local]
    shards = np.split(np.arange(own.sum()), own.cumsum()[:-1])
    splits = [
        validation_split(rows, fraction, agent, data.groups, request)
        for agent, rows in zip(local, shards, strict=True)
    ]
    held = np.array([held_count(size, fraction) for size in data.sizes.tolist()])
    if data.groups is not None:
        counts = [len(rows) for _, rows in splits]
        held = np.concatenate(request.statistics.each(Summary.SIZES, counts))
    if not held.any():
        raise InputError(
            f"data.validation_fraction is {fraction:g}, which holds out no row of shards with at "
            f"most {data.sizes.max()}. Raise it."
        )
    train, validation = (
        Selection(data.train, torch.from_numpy(np.concatenate(side)))
        for side in zip(*splits, strict=True)
    )
    return dataclasses.replace(
        data,
        train=train,
        validation=validation,
        sizes=data.sizes - held,
        validation_sizes=held,
    )
