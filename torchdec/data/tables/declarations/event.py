"""Which of a target's two values counts as the event."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np

from ...._checks import listing
from ....errors import InputError
from ....files.cells import to_number
from ....files.text import loose_name
from ....network import Cause, Summary
from ..categories import CLASS_NUMBERS
from ..schema import label_order, require_one_coding, spelled_label
from ..selection import require_cells
from ..table import Table
from .codes import Codes

_YES, _NO = ("1", "true", "yes"), ("0", "false", "no")


def put_event_last(classes: list[str], target: str, codes: Codes, is_disputed: bool) -> None:
    """The second of two classes is the one whose odds a model gives."""
    if (wanted := codes.options.event) is None:
        if is_disputed and len(classes) == 2:
            raise _no_default(target, classes, "the sites' files order them in different ways")
        return
    if len(classes) != 2:
        raise InputError(
            f"data.event is for a target with two values, but {target!r} has {len(classes)}: "
            f"{listing(classes)}. Merge some, or unset data.event."
        )
    event = _find(wanted, classes, codes.names.get(target, {}), target)
    classes.sort(key=lambda value: value == event)


def with_events(tables: list[Table], codes: Codes) -> str:
    """Turn a survival model's target into 1 for the event and else 0. Returns the event's name."""
    target, wanted, last = tables[0].names[-1], codes.options.event, len(tables[0].names) - 1
    free = {*CLASS_NUMBERS, *_YES, *_NO, *map(str.lower, codes.names.get(target, {}).values())}
    free |= {spelled_label(wanted).lower()}
    with codes.network.ranks.together(Cause.DATA):
        for table in tables:
            _require_two_values(table, last)
        own = [
            [
                v
                for v, n in t.people_with(last).items()
                if v and (n >= codes.min_count or v.lower() in free)
            ]
            for t in tables[: codes.training_files]
        ]
    named = [sorted(each) for told in codes.everyone(Summary.COMMON_VALUES, own) for each in told]
    require_one_coding(named, target)
    values = sorted({value for each in named for value in each}, key=label_order)
    is_disputed = bool(codes.put_in_order(tables, {target: values}))
    event = _event_among(values, target, codes, is_disputed)
    known = [loose_name(value) for value in [event, *(own for own in values if own != event)]]
    with codes.network.ranks.together(Cause.DATA):
        for number, table in enumerate(tables):
            whole = table.whole and _as_zeros_and_ones(table.whole, known, event)
            tables[number] = dataclasses.replace(
                _as_zeros_and_ones(table, known, event), whole=whole
            )
    return event


def _event_among(values: list[str], target: str, codes: Codes, is_disputed: bool) -> str:
    names, plain = codes.names.get(target, {}), {loose_name(value) for value in values}
    if len(plain) > 2:
        raise InputError(
            f"The sites have the values {listing(values)} in {target!r}, but an event either comes "
            "or does not. Agree on one coding with two values."
        )
    if codes.options.event is not None:
        return _find(codes.options.event, values, names, target)
    if is_disputed:
        raise _no_default(target, values, "the sites' files order them in different ways")
    if plain <= {*_YES, *_NO} and not names:
        return next((value for value in values if loose_name(value) in _YES), "1")
    has_codes = all(own in names.values() or to_number(own) is not None for own in values)
    if len(values) == 2 and (has_codes or target in codes.ordered):
        return values[1]
    raise _no_default(target, values, "nothing tells which is the event")


def _find(wanted: Any, values: list[str], names: dict[str, str], target: str) -> str:
    """By its label in any letter case, or by its code. TRUE, yes and 1 stand for each other."""
    text = spelled_label(wanted)
    twins = next((own for own in (_YES, _NO) if text.lower() in own), ())
    spellings = [text, names.get(text, text), *twins]
    for spelling in map(loose_name, spellings):
        for value in (own for own in values if loose_name(own) == spelling):
            return value
    raise InputError(
        f"data.event is {wanted!r}, but the values of {target!r} are {listing(values)}. Name one."
    )


def _no_default(target: str, values: list[str], reason: str) -> InputError:
    return InputError(
        f"The target {target!r} has the values {listing(values)}, and {reason}. Name it in "
        "data.event."
    )


def _require_two_values(table: Table, column: int) -> None:
    cells = [loose_name(cell) for cell in table.labels(column).tolist()]
    counts = Counter(filter(None, cells))
    usual = sorted(counts, key=lambda cell: (cell not in ("0", "1"), -counts[cell]))[:2]
    wrong = ~np.isin(cells, ["", *usual])
    require_cells(table, column, wrong, "an event must be 0 or 1, or one of two other values")


def _as_zeros_and_ones(table: Table, known: list[str], event: str) -> Table:
    """`known` has the event, and then the other value if some site has named that."""
    last = len(table.names) - 1
    cells = np.array([loose_name(cell) for cell in table.labels(last).tolist()], object)
    if known[1:]:
        wrong = ~np.isin(cells, ["", *known])
        require_cells(table, last, wrong, f"the event is {event}, and its absence {known[1]}")
    numbers = table.numbers.copy()
    numbers[:, last] = np.where(cells == "", np.nan, cells == known[0])
    words, exact = ({k: v for k, v in by.items() if k != last} for by in (table.words, table.exact))
    return dataclasses.replace(table, numbers=numbers, words=words, exact=exact)
