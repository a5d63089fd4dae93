"""Regrouping passes over memory into sweeps, each of which visits its entries once."""

import bisect
import functools
import itertools
from typing import NamedTuple

from .formulas import Formula

_MOST_ROUNDS = 16  # cuts never end where a stretch meets a shifted copy of itself

Stretch = tuple[int, int]  # the addresses of its first entry and of its end, counted in entries
Pass = tuple[Formula, tuple[int | None, ...]]  # its output, then its operands. None is a number.


class Piece(NamedTuple):
    stretch: int
    entries: slice


class Sweep(NamedTuple):
    """Passes on pieces of one length, which lie apart."""

    passes: tuple[Pass, ...]
    pieces: list[Piece]
    numbers: list[int]  # which of all the passes' numbers it takes


class _Cut(NamedTuple):
    formula: Formula
    operands: list[tuple[int, Piece] | None]  # with their addresses
    numbers: range


def sweeps_of(passes: list[Pass], stretches: list[Stretch]) -> list[Sweep]:
    """Sweeps that leave, if they run in order, what these passes over the stretches would."""
    moved, shift, end = list(stretches), 0, 0
    for k in sorted(range(len(stretches)), key=stretches.__getitem__):
        start, stop = stretches[k]
        if start >= end:  # only overlaps matter, so a plan outlives the gradients' addresses
            shift = (k << 48) - start
        moved[k], end = (start + shift, stop + shift), max(end, stop)
    return _plan(tuple(passes), tuple(moved))


@functools.lru_cache(maxsize=256)
def _plan(passes: tuple[Pass, ...], stretches: tuple[Stretch, ...]) -> list[Sweep]:
    used = [[stretches[k] for k in slots if k is not None] for _, slots in passes]
    offsets, cuts, taken = _offsets(used), [], 0
    for place, (formula, slots) in enumerate(passes):
        numbers = range(taken, taken := taken + slots.count(None))
        own = offsets[place] if offsets else [0, used[place][0][1] - used[place][0][0]]
        for part in itertools.starmap(slice, itertools.pairwise(own)):
            operands = [
                None if k is None else (stretches[k][0] + part.start, Piece(k, part)) for k in slots
            ]
            cuts.append(_Cut(formula, operands, numbers))
    return list(map(_sweep, _groups(cuts) if offsets else ([cut] for cut in cuts)))


def _offsets(used: list[list[Stretch]]) -> list[list[int]] | None:
    """Where to cut each pass, so that no piece of memory partly overlaps another."""
    edges = {edge for own in used for stretch in own for edge in stretch}
    for _ in range(_MOST_ROUNDS):
        known, found = sorted(edges), []
        for own in used:
            offsets = {
                edge - start
                for start, stop in own
                for edge in known[bisect.bisect_left(known, start) : bisect.bisect(known, stop)]
            }
            edges.update(start + offset for start, _ in own for offset in offsets)
            found.append(sorted(offsets))
        if len(edges) == len(known):
            return found
    return None


def _groups(cuts: list[_Cut]) -> list[list[_Cut]]:
    """Those that share memory, in their order."""
    leaders: dict[int, int] = {}

    def leaders_of(cut: _Cut) -> list[int]:
        found = []
        for address, _ in filter(None, cut.operands):
            while leaders.setdefault(address, address) != address:
                address = leaders[address]
            found.append(address)
        return found

    for cut in cuts:
        first, *others = leaders_of(cut)
        leaders.update(dict.fromkeys(others, first))
    groups: dict[int, list[_Cut]] = {}
    for cut in cuts:
        groups.setdefault(leaders_of(cut)[0], []).append(cut)
    return list(groups.values())


def _sweep(cuts: list[_Cut]) -> Sweep:
    pieces = dict(operand for cut in cuts for operand in cut.operands if operand)
    places = {address: place for place, address in enumerate(pieces)}
    passes = tuple(
        (cut.formula, tuple(places[operand[0]] if operand else None for operand in cut.operands))
        for cut in cuts
    )
    return Sweep(passes, list(pieces.values()), [k for cut in cuts for k in cut.numbers])
