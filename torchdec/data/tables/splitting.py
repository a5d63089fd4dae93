"""Which rows of the tables each agent trains on, and which are held out."""

import numpy as np

from ..._checks import listing
from ...errors import InputError
from ...network import Network
from ...topology.varying import union_of
from ..loaded import Request
from ..options import Tables
from ..partitions import hold_out, partition, rows_by_owner
from . import schema as schemas

Parts = list[tuple[int, np.ndarray]]  # rows, each lot with the number of its file


def split_rows(
    y: list[np.ndarray],
    count: int,
    owners: np.ndarray | None,
    options: Tables,
    network: Network,
    request: Request,
) -> tuple[Parts, Parts]:
    """Training and test rows: of the local agents' own files, or of all agents in a shared one."""
    given = [(k, np.arange(len(y[k]))) for k in range(count, len(y))]
    fraction, seed = 0 if given else options.test_fraction, request.seed
    if options.files is None:
        shards, held = _share_out(y[0], owners, fraction, options, network, seed)
        return [(0, rows) for rows in shards], given or [(0, rows) for rows in held]
    own = zip(map(request.split_key, network.local), y, strict=False)
    splits = [hold_out(np.arange(len(targets)), fraction, seed, agent) for agent, targets in own]
    train, test = zip(*splits, strict=True)
    return list(enumerate(train)), given or list(enumerate(test))


def _share_out(
    y: np.ndarray,
    owners: np.ndarray | None,
    fraction: float,
    options: Tables,
    network: Network,
    seed: int,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Every agent's training rows of one table, and the test rows: by agent, if it has owners."""
    if owners is None:
        train, test = hold_out(np.arange(len(y)), fraction, seed)
        shards = partition(
            y[train], network.size, options.partition, alpha=options.alpha, seed=seed
        )
        return [train[shard.numpy()] for shard in shards], [test]
    agent_of = {name: k for k, name in enumerate(owner_names(owners, options, network))}
    owned = rows_by_owner(np.array([agent_of[name] for name in owners.tolist()]), network.size)
    splits = [hold_out(rows, fraction, seed, agent) for agent, rows in enumerate(owned)]
    return [rows for rows, _ in splits], [rows for _, rows in splits]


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
