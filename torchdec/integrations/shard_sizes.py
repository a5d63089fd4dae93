"""How much data each rank's own loader holds, and so how much its loss counts."""

import contextlib
import copy
import random
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils import data

from ..network import Summary
from ..network.collectives.collective import world
from ..runs import snapshot


class Shards(NamedTuple):
    """The sizes of one loader on all ranks. Unless every rank's has a length, all are None."""

    own_rows: int | None = None
    mean_rows: float | None = None
    batches: list[int] | None = None

    @classmethod
    def of(cls, loader: Any) -> "Shards":
        """Every rank must call it."""
        own = _row_count(loader), _length(loader)
        sizes = world().values(Summary.SIZES, [-1 if size is None else size for size in own])
        if min(map(min, sizes)) < 0:
            return cls()
        rows, batches = zip(*sizes, strict=True)
        return cls(own[0], sum(rows) / len(rows), list(batches))

    @property
    def have_equal_batches(self) -> bool:
        return self.batches is not None and len(set(self.batches)) == 1


def loss_weight(loaders: list[Shards]) -> float:
    """The factor on this rank's mean loss by which the ranks' losses average to the pooled one."""
    if any(shards.batches is None for shards in loaders):
        warnings.warn(
            "The training data has no length on some rank, so all ranks count equally, however "
            "many rows each has. To weight them by their rows, give every stream a __len__.",
            stacklevel=2,
        )
        return 1.0
    mean = sum(shards.mean_rows or 0 for shards in loaders)
    return sum(shards.own_rows or 0 for shards in loaders) / mean if mean else 1.0


def row_indices(loader: Any) -> Sequence[Any] | None:
    """The rows of its data set that a loader draws from, or None if they cannot be listed."""
    if isinstance(loader.dataset, data.IterableDataset) or _length(loader) is None:
        return None
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    sampler = sampler.sampler if type(sampler) is data.BatchSampler else sampler
    if type(sampler) in (data.SequentialSampler, data.RandomSampler):
        return range(len(sampler.data_source))
    if type(sampler) is data.WeightedRandomSampler:
        return sampler.weights.nonzero().flatten().tolist()
    # Iterating over the sampler itself would advance its generator.
    sampler = copy.deepcopy(sampler, {id(loader.dataset): loader.dataset})
    with keeping_random_state():
        seed_everything()
        drawn = zip(range(len(sampler)), sampler, strict=False)
        return sorted({index for _, indices in drawn for index in np.ravel(indices).tolist()})


def seed_everything() -> None:
    torch.default_generator.manual_seed(0)
    np.random.seed(0)
    random.seed(0)


@contextlib.contextmanager
def keeping_random_state() -> Iterator[None]:
    before = snapshot.random_state()
    try:
        yield
    finally:
        snapshot.set_random_state(before)


def _row_count(loader: Any) -> int | None:
    if not isinstance(loader, data.DataLoader):  # Lightning takes any iterable of batches
        return _length(getattr(loader, "dataset", loader))
    indices = row_indices(loader)
    return _length(loader.dataset if indices is None else indices)


def _length(thing: Any) -> int | None:
    try:
        return len(thing)
    except (TypeError, NotImplementedError):
        return None
