"""The parts of a step's matrices that a formula gets at once."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...network.exchange import Differences
from ...network.exchange.blocks import runs
from ..state import Rows, Span
from .plans import Operands, Plan

CACHED = 2**17  # entries, for which a plain formula's temporaries stay in a CPU's cache
SHORT = 2**14  # entries, below which a call costs more than its arithmetic
_MOST_JOINED = 2**20  # entries of short parameters that go together, where no cache limits them


class ByParameter(list[float]):
    """A number for each parameter of a group, by its place there."""


def by_parameter(values: list[Any] | None, number: Callable[[Any], float]) -> float | ByParameter:
    """A number from each parameter's value, or one for all. With no values, each counts as 0."""
    if not values or values.count(values[0]) == len(values):
        return number(values[0] if values else 0)
    return ByParameter(map(number, values))


def per_agent(scale: np.ndarray | None) -> Any:
    """A number for each local agent, or a float where one serves. None counts as 1."""
    if scale is None:
        return 1.0
    return float(scale[0]) if len(scale) == 1 else scale


class Block(NamedTuple):
    """An operand that holds only the columns from `start` on."""

    values: Tensor | Differences
    start: int


@dataclasses.dataclass(eq=False)
class Tile:
    """Some agents' rows of some columns: a run of one parameter, or several short ones whole.

    Attributes:
        places: Those of the parameters in their group.
        slots: Those of the parameters among all trained ones.
        entries: Of one flattened parameter. With several, it is each one's width.
        index: Of the tile in a matrix, or None if it is the whole of one.
        is_parameter: Whether it has all of its parameters' entries.
    """

    span: Span
    places: list[int]
    slots: list[int]
    entries: Any
    agents: slice
    columns: slice
    index: tuple[slice, slice] | None
    size: int
    is_parameter: bool
    dtype: torch.dtype
    _views: dict[str, tuple[Any, Tensor]] = dataclasses.field(default_factory=dict)
    _rows: dict[str, tuple[list[float], Tensor]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.is_joined = len(self.slots) > 1

    def parts_of(self, operands: Operands, plan: Plan) -> Operands:
        """Views, but for short parameters and their gradients, which are joined in a copy."""
        found = operands.copy()
        for name in plan.listed:
            whole = operands[name]
            if not self.is_joined:
                own = whole[self.slots[0]]
                own = own if self.is_parameter else own[self.agents, self.entries]
            elif name in plan.inputs:
                own = torch.cat(self._own(whole), 1)
            else:  # it is only written
                width = self.columns.stop - self.columns.start
                own = whole[self.slots[0]].new_empty(self.size // width, width)
            found[name] = own if own.dtype is self.dtype else own.to(self.dtype)
        for name in () if self.index is None else plan.matrices:
            if isinstance(whole := operands[name], tuple):
                found[name] = self._of_block(*whole if type(whole) is Block else (whole, 0))
            elif name in ("g", "pull"):  # these may be new in each step, and must not be held
                found[name] = whole[self.index]
            else:
                if (known := self._views.get(name)) is None or known[0] is not whole:
                    known = self._views[name] = whole, whole[self.index]
                found[name] = known[1]
        return found

    def _of_block(self, values: Tensor | Differences, start: int) -> Tensor | Differences:
        index = self.agents, slice(self.columns.start - start, self.columns.stop - start)
        if isinstance(values, Differences):
            return values._replace(heard=[row[index] for row in values.heard])
        return values[index]

    def scatter(self, values: Tensor, flat: list[Tensor]) -> None:
        torch.split_with_sizes_copy(values, self.entries, 1, out=self._own(flat))

    def spread(self, name: str, numbers: ByParameter, like: Tensor) -> float | Tensor:
        """One number, or if they differ a row with each parameter's in its columns."""
        own = [numbers[place] for place in self.places]
        if len(set(own)) == 1:
            return own[0]
        if (known := self._rows.get(name)) is None or known[0] != own:
            row = torch.from_numpy(np.repeat(own, self.entries)[None])
            known = self._rows[name] = own, row.to(like, non_blocking=True)
        return known[1]

    def _own(self, flat: list[Tensor]) -> list[Tensor]:
        own = flat[self.slots[0] : self.slots[-1] + 1]
        return own if self.agents.stop is None else [rows[self.agents] for rows in own]


def is_one_tile(rows: Rows) -> bool:
    return rows.device_type == "cpu" and rows.count * rows.width <= CACHED


def tiles_of(rows: Rows, within: slice, most: int | None) -> list[Tile]:
    """The tiles of these columns, each of at most `most` entries."""
    found = []
    for span in rows.spans:
        for places, slots, columns in _runs_of(rows, span, within, most):
            width, first = columns.stop - columns.start, rows.edges[slots[0]]
            entries: Any = slice(columns.start - first, columns.stop - first)
            if len(slots) > 1:
                entries = [rows.edges[slot + 1] - rows.edges[slot] for slot in slots]
            each = rows.count if most is None else max(most // width, 1)
            for agents in runs(rows.count, each) if each < rows.count else [slice(None)]:
                index = None if width == rows.width and each >= rows.count else (agents, columns)
                size = width * len(range(rows.count)[agents])
                is_whole = size == rows.count * (rows.edges[slots[-1] + 1] - first)
                place = agents, columns, index, size, is_whole, rows.dtype
                found.append(Tile(span, places, slots, entries, *place))
    return found


def _runs_of(
    rows: Rows, span: Span, within: slice, most: int | None
) -> Iterator[tuple[list[int], list[int], slice]]:
    places: list[int] = []
    slots: list[int] = []
    edges, longest = rows.edges, most or _MOST_JOINED
    all_fit = most is not None and rows.count * rows.width <= most
    for place, slot in zip(span.parts, span.slots, strict=True):
        start, stop = max(edges[slot], within.start), min(edges[slot + 1], within.stop)
        is_whole = (start, stop) == (edges[slot], edges[slot + 1])
        is_short = is_whole and (all_fit or (stop - start) * rows.count < SHORT)
        if slots and (not is_short or (stop - edges[slots[0]]) * rows.count > longest):
            yield from _joined(places, slots, edges)
            places, slots = [], []
        if is_short:
            places, slots = [*places, place], [*slots, slot]
        elif start < stop:
            count = -(-(stop - start) // (most or stop))
            for run in runs(stop - start, -(-(stop - start) // count)):
                yield [place], [slot], slice(start + run.start, start + run.stop)
    yield from _joined(places, slots, edges)


def _joined(
    places: list[int], slots: list[int], edges: list[int]
) -> Iterator[tuple[list[int], list[int], slice]]:
    if slots and edges[slots[0]] < edges[slots[-1] + 1]:
        yield places, slots, slice(edges[slots[0]], edges[slots[-1] + 1])
