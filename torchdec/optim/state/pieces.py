"""Parts of the parameters that are small enough for a step's passes to stay in the cache."""

import itertools
from typing import Any, NamedTuple

from torch import Tensor


class Piece(NamedTuple):
    """A run of one parameter's entries.

    Attributes:
        group: The parameter's group.
        place: Its place in that group.
        slot: Its place among all trained parameters.
        entries: Of the flattened parameter.
        columns: Of the optimizer's matrices.
    """

    group: dict[str, Any]
    place: int
    slot: int
    entries: slice
    columns: slice

    @property
    def width(self) -> int:
        return self.columns.stop - self.columns.start

    def of(self, matrix: Tensor) -> Tensor:
        return matrix[..., self.columns]

    def among(self, tensors: list[Any]) -> Tensor:
        """This piece's part of a list with a `[local agents, entries]` for each parameter."""
        return tensors[self.slot][:, self.entries]


def joined(pieces: list[Piece]) -> list[Piece]:
    """Merge the pieces of each parameter into one."""
    found = []
    for _, own in itertools.groupby(pieces, lambda piece: piece.slot):
        first, *others = own
        last = others[-1] if others else first
        entries = slice(first.entries.start, last.entries.stop)
        columns = slice(first.columns.start, last.columns.stop)
        found.append(first._replace(entries=entries, columns=columns))
    return found
