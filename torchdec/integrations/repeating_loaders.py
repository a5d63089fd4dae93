"""Equally many training batches on every rank: a rank with fewer starts over."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from torch.utils.data import IterableDataset

from ..errors import InputError
from ..network import Summary
from ..network.collectives.collective import world
from .shard_sizes import Shards

_READ_AHEAD = 8  # batches of a stream for each time that the ranks compare what is left


class Repeated(IterableDataset):
    """A loader or a batch sampler, lengthened to the longest rank's while it is `enabled`."""

    def __init__(self, source: Any, shards: Shards) -> None:
        if shards.batches and 0 in shards.batches and any(shards.batches):
            raise InputError(
                f"The training loader of rank {shards.batches.index(0)} has no batches, but every "
                "rank must take every step. Give it rows, or set drop_last=False."
            )
        self.source, self.enabled, self.epoch = source, True, 0
        self._longest = None if shards.batches is None else max(shards.batches)

    def __getattr__(self, name: str) -> Any:
        if name == "source":  # while it is unpickled
            raise AttributeError(name)
        return getattr(self.source, name)

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch
        parts = (getattr(self.source, name, None) for name in ("sampler", "dataset"))
        for part in (self.source, *parts):
            if set_epoch := getattr(part, "set_epoch", None):
                set_epoch(epoch)

    def __len__(self) -> int:
        if self.enabled and self._longest is None:
            raise TypeError("The loader has no length on some rank.")
        return self._longest if self.enabled and self._longest else len(self.source)

    def __iter__(self) -> Iterator[Any]:
        if not self.enabled or self._longest == 0:
            return iter(self.source)
        return self._until_all_end() if self._longest is None else self._up_to(self._longest)

    def _up_to(self, longest: int) -> Iterator[Any]:
        own, batches = len(self.source), self._endless()
        extra = longest % own
        yield from islice(batches, longest - extra)
        start = self.epoch * extra % own  # else the first batches would always count once more
        yield from islice(batches, start, start + extra)

    def _until_all_end(self) -> Iterator[Any]:
        first_pass, again, ranks = iter(self.source), self._endless(), world()
        most = _READ_AHEAD
        while most == _READ_AHEAD:
            ahead = list(islice(first_pass, _READ_AHEAD))
            most = max(ranks.values(Summary.SIZES, len(ahead)))
            yield from ahead
            yield from islice(again, most - len(ahead))

    def _endless(self) -> Iterator[Any]:
        while True:
            is_empty = True
            for batch in self.source:
                is_empty = False
                yield batch
            if is_empty:
                raise InputError(
                    "This rank's training stream gave no batch when it was started over, while "
                    "other ranks have more. Let its __iter__ begin again at each call."
                )
