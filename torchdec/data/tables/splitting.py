"""Which rows of the tables each agent trains on, and which are held out."""

from typing import Any

import numpy as np

from ..._checks import listing
from ...errors import InputError
from ...network import Network
from ...topology.varying import union_of
from ..loaded import Request
from ..options import Tables
from ..partitions import hold_out, partition, rows_by_owner
from ..validation import validation_split
from . import schema as schemas
from .table import Table

Parts = list[tuple[int, np.ndarray]]  # rows, each lot with the number of its file


def split_rows(
    y: list[np.ndarray],
    tables: list[Table],
    count: int,
    options: Tables,
    network: Network,
    request: Request,
) -> tuple[Parts, Parts]:
    """Training and test rows: of the local agents' own files, or of all agents in a shared one."""
    given = [(k, np.arange(len(y[k]))) for k in range(count, len(y))]
    fraction, seed = 0 if given else options.test_fraction, request.seed
    groups, owners = [t.side.get("group") for t in tables], tables[0].side.get("agent_column")
    names = list(map(str, union_of(network.topology).nodes))
    if options.files is not None:
        own = [(k, np.arange(len(y[k])), request.split_key(a)) for k, a in enumerate(network.local)]
    elif owners is not None:
        names = owner_names(owners, options, network)
        agent_of = {name: k for k, name in enumerate(names)}
        owned = rows_by_owner(np.array([agent_of[name] for name in owners.tolist()]), network.size)
        own = [(0, rows, agent) for agent, rows in enumerate(owned)]
    else:
        _testers(options, [])
        train, held = hold_out(np.arange(len(y[0])), fraction, seed, groups=groups[0])
        shards = _deal(y[0], train, groups[0], options, network.size, seed)
        return [(0, rows) for rows in shards], given or [(0, held)]
    agents, testers = (
        network.local if options.files else range(len(names)),
        _testers(options, names),
    )
    splits = [
        (rows[:0], rows)
        if agent in testers
        else hold_out(rows, fraction, seed, key, groups=groups[k])
        for agent, (k, rows, key) in zip(agents, own, strict=True)
    ]
    sides = [
        [(k, split[side]) for (k, _, _), split in zip(own, splits, strict=True)] for side in (0, 1)
    ]
    return sides[0], given or sides[1]


def without_validation(
    train: Parts, agents: range, tables: list[Table], options: Tables, request: Request
) -> Parts:
    """The rows that are left to fit, once each of these agents has held some out to validate."""
    if not (share := options.validation_fraction):
        return train
    return [
        (k, validation_split(rows, share, agent, tables[k].side.get("group"), request)[0])
        for agent, (k, rows) in zip(agents, train, strict=True)
    ]


def as_one_lot(parts: Parts) -> Parts:
    """Of a table that all agents share."""
    return [(0, np.concatenate([rows for _, rows in parts]))]


def _testers(options: Tables, names: list[str]) -> set[int]:
    wanted = list(map(str, options.test_sites or ()))
    if wanted and (not names or options.test_file or options.test_files):
        raise InputError(
            "data.test_sites needs sites with rows of their own, in data.files or by "
            "data.agent_column, and no file of test rows."
        )
    if not set(wanted) < set(names) and wanted:
        raise InputError(
            f"data.test_sites is {listing(wanted)}, but must be some of the sites, which are "
            f"{listing(names)}, and must leave one to train."
        )
    return set(map(names.index, wanted))


def _deal(
    y: np.ndarray, rows: np.ndarray, groups: Any, options: Tables, agents: int, seed: int
) -> list[np.ndarray]:
    """A group goes to one agent, by the target of its first row."""
    keys = rows if groups is None else groups[rows].astype(str)
    _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
    shards = partition(y[rows[firsts]], agents, options.partition, alpha=options.alpha, seed=seed)
    if groups is None:
        return [rows[shard.numpy()] for shard in shards]
    return [rows[np.isin(codes, shard.numpy())] for shard in shards]


def owner_names(owners: np.ndarray, options: Tables, network: Network) -> list[str]:
    """Of each agent in turn."""
    found = sorted(set(owners.tolist()), key=schemas.label_order)
    nodes = [str(node) for node in union_of(network.topology).nodes]
    if len(found) != network.size:
        raise InputError(
            f"The column {options.agent_column!r} names {len(found)} owners ({listing(found)}), "
            f"but the graph has {network.size} agents. Use a graph with one agent per owner, or "
            "list the column in data.drop."
        )
    named = [node for node in nodes if not node.isdecimal()]
    if named and set(found) != set(nodes) and not all(map(str.isdecimal, found)):
        raise InputError(
            f"The owners {listing(sorted(set(found) - set(nodes)))} in the column "
            f"{options.agent_column!r} are not nodes of the graph, which are {listing(nodes)}. "
            "Spell them alike."
        )
    return nodes if set(found) == set(nodes) else found
