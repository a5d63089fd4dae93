"""Giving all tables the same columns in one order. A name that one rank alone has is never sent."""

import hashlib
from collections import Counter

from ..._checks import listing
from ...errors import InputError
from ...network import Cause, Network, Summary
from .table import Table, name_key


def aligned(tables: list[Table], network: Network) -> list[Table]:
    """In the order and the spelling of the first agent's file."""
    first, ranks = tables[0], network.ranks
    with ranks.together(Cause.DATA):
        tables = [_in_order(table, first.names, str(first.path)) for table in tables]
    # A first row that was mistaken for a header, or a column named after a person, is data.
    digests = ranks.values(Summary.COLUMN_DIGESTS, [_digest(name) for name in first.names])
    holders = Counter(digest for own in digests for digest in set(own))
    known = [name for name in first.names if holders[_digest(name)] >= min(2, len(digests))]
    named = ranks.values(Summary.COLUMN_NAMES, known)
    sets = [sorted(own) for own in digests]
    usual = sets.index(max(sets, key=sets.count))
    with ranks.together(Cause.DATA):
        if len(set(map(tuple, sets))) > 1 and sets[network.rank] != sets[usual]:
            unknown = len(digests[usual]) - len(named[usual])
            raise _mismatch(first, named[usual], f"rank {usual}", unknown)
    return [_in_order(table, named[0], "rank 0") for table in tables]


def _digest(name: str) -> str:
    return hashlib.sha256(name_key(name).encode(errors="replace")).hexdigest()[:8]


def _in_order(table: Table, names: list[str], source: str) -> Table:
    if table.names == names:
        return table
    own, wanted = ([name_key(name) for name in side] for side in (table.names, names))
    if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
        raise _mismatch(table, names, source)
    table = table.columns([own.index(key) for key in wanted])
    respelled = dict(zip(table.names, names, strict=True))
    table.spellings = {respelled.get(name, name): own for name, own in table.spellings.items()}
    table.nominal = {respelled.get(name, name) for name in table.nominal}
    table.declared = {respelled.get(name, name): own for name, own in table.declared.items()}
    table.names = names
    return table


def _mismatch(table: Table, names: list[str], source: str, unknown: int = 0) -> InputError:
    own, wanted = ({name_key(name) for name in side} for side in (table.names, names))
    lacking = [name for name in names if name_key(name) not in own]
    lacking += [f"{unknown} that only {source} has"] * bool(unknown)
    extra = [name for name in table.names if name_key(name) not in wanted]
    return InputError(
        f"{table.path} does not have the columns of {source}: it lacks [{listing(lacking)}] "
        f"and adds [{listing(extra)}]. Give all data files the same columns."
    )
