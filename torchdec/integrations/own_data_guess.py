"""Whose data a loader holds, when `own_data` is left out."""

import hashlib
import io
import pickle
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch.utils.data import Subset

from ..network import Summary
from ..network.collectives.collective import world
from .common import bytes_of
from .shard_sizes import keeping_random_state, row_indices, seed_everything

_SAMPLED_ROWS = 64
_COMPARED_BITS = 32


def guess_is_own(loader: Any) -> bool:
    """Whether to keep the loader whole, which a warning says. Every rank must call it."""
    if len(counts := world().values(Summary.SIZES, _listed_rows(loader))) == 1:
        return False
    if min(counts) < 0:
        own, reason = True, "is a stream, which cannot be compared between the ranks"
    elif len(set(counts)) > 1 or not has_same_rows(loader, _SAMPLED_ROWS):
        own, reason = True, "holds different rows on the ranks"
    else:
        own, reason = False, "seems to hold the same rows on all ranks"
    choice = "each rank keeps all of its own" if own else "it is split between them"
    warnings.warn(
        f"own_data was left out, and a loader {reason}, so {choice}. Pass own_data=True or "
        "own_data=False to say whose data it is.",
        stacklevel=2,
    )
    return own


def has_same_rows(loader: Any, sample: int | None = None) -> bool:
    """Compares all rows between the ranks, or a sample of them.

    From a whole hash, a rank could find another's rows by trying candidates. So the hash is
    compared bit by bit up to the first difference: two bits on average, if the rows differ.
    """
    digest = _digest(loader, sample)
    ranks = world()
    return all(
        len(set(ranks.values(Summary.CHECKSUMS, digest >> bit & 1))) == 1
        for bit in range(_COMPARED_BITS)
    )


def _listed_rows(loader: Any) -> int:
    return -1 if (indices := row_indices(loader)) is None else len(indices)


def _digest(loader: Any, sample: int | None) -> int:
    dataset, indices = loader.dataset, row_indices(loader) or ()
    subset: Sequence[int] = dataset.indices if isinstance(dataset, Subset) else ()
    digest = hashlib.sha256(repr((indices, sorted(map(int, subset)))).encode())
    count = min(len(indices), sample or len(indices))
    with keeping_random_state():
        for place in range(count):
            seed_everything()  # a random transform must not make one data set look like many
            digest.update(
                _content(dataset[indices[place * (len(indices) - 1) // (count - 1 or 1)]])
            )
    return int.from_bytes(digest.digest())


def _content(row: Any) -> bytes:
    try:
        _ContentPickler(stream := io.BytesIO()).dump(row)
    except (pickle.PicklingError, TypeError, AttributeError):
        return repr(row).encode()
    return stream.getvalue()


class _ContentPickler(pickle.Pickler):
    def persistent_id(self, thing: Any) -> bytes | None:
        """A tensor's own pickle holds its address, and all of the tensor that it is a view of."""
        return bytes_of(thing) if torch.is_tensor(thing) else None
