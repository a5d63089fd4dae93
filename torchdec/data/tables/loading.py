"""Tables as training data: one file for all agents, or one that only its agent may open."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from ..._checks import listing
from ...errors import InputError
from ...network import Cause, Network, Summary
from ...topology.varying import union_of
from ..loaded import Examples, Loaded, Request, checksum
from ..options import Source, Tables, for_rules
from ..own_files import own_paths, rounded_up
from ..partitions import hold_out, partition, rows_by_owner
from . import earlier_columns, sparse, suspect_columns
from . import schema as schemas
from .categories import Agreement, Everyone, rows_with_known_labels
from .earlier_columns import Record
from .formats.npz import label_table
from .reading import Files, complete_rows, read_tables, select, training_files
from .schema import Schema
from .table import Table, check_dense, check_width

Parts = list[tuple[int, np.ndarray]]  # rows, each lot with the number of its file

_MIN_COUNT = 5
_LEAST_CELLS = 3  # one or two could be read from their mean and variance


def load_tables(options: Tables, network: Network, request: Request) -> Loaded:
    options = for_rules(options, request.rules)
    with network.ranks.together(Cause.DATA):
        paths = _paths(options, network)
    return _load(read_tables(paths, options, network, request), options, network, request)


def load_matrices(pairs: list[Any], source: Source, network: Network, request: Request) -> Loaded:
    """The user's SciPy matrix and its targets, and those for testing if there are any."""
    files, matrices = Files([], 0), []
    with network.ranks.together(Cause.DATA):
        for name, (x, y) in zip(("data", "the test data"), pairs, strict=False):
            matrices.append(matrix := sp.csr_array(x, dtype=np.float64, copy=True))
            if matrix.shape != (np.size(y), matrices[0].shape[-1]):
                raise InputError(
                    f"In {name}, x has shape {matrix.shape} and y has shape {np.shape(y)}. Give a "
                    f"row of {matrices[0].shape[-1]} numbers and a target for each example."
                )
            check_width(matrix.shape[1], name)
            matrix.sum_duplicates()
            files.tables.append(label_table(Path(name), np.ravel(y)))
    files.matrices = matrices
    keys = {key.name: getattr(source, key.name) for key in dataclasses.fields(Source)}
    options = Tables(**keys, test_file=files.tables[1].path if pairs[1:] else None)
    return _load(files, options, network, request)


def _load(files: Files, options: Tables, network: Network, request: Request) -> Loaded:
    private, count = options.files is not None, training_files(len(files.tables), options)
    min_count = (options.min_count or (_MIN_COUNT if request.rules > 2 else 1)) if private else 1

    def everyone(kind: Summary, own: Any) -> list[Any]:
        return network.ranks.values(kind, own) if private else [own]

    held_by_all = range(count if private else 0, count + bool(options.test_file))
    shared = [_checksum(files, k) for k in held_by_all]
    columns = files.tables[0].names if len(files.tables[0].names) <= 1000 else None
    with network.ranks.together(Cause.DATA):
        options = _with_format_owner(options, files.tables[0])
        owners, listed = _select(files, options)
        if earlier := request.earlier:
            width = files.matrices[0].shape[1] if files.matrices else 0
            earlier_columns.require_same_kind(
                earlier, bool(files.matrices), width, request.classify
            )
            if not files.matrices:
                files.tables = earlier_columns.in_earlier_order(files.tables, earlier)
    tables = files.tables
    nominal = [
        name for name in tables[0].names[:-1] if any(name in t.nominal for t in tables[:count])
    ]
    listed |= {name for own in everyone(Summary.COLUMN_NAMES, nominal) for name in own}
    agreement = Agreement(tables, count, options, min_count, network, everyone)
    classes = agreement.classes(listed, request)
    classes = earlier["classes"] if earlier else classes
    with network.ranks.together(Cause.DATA):
        _keep_known_labels(files, count, classes or [])
    schema, written = agreement.schema(classes), agreement.spellings(classes or [])
    if private or network.rank == 0:
        suspect_columns.warn_of_columns(tables[0], schema.classes, set(schema.categories))
    with network.ranks.together(Cause.DATA):
        if earlier and not files.matrices:
            schema = earlier_columns.earlier_schema(schema, tables, earlier)
        y = [schema.targets(table) for table in tables]
        train, test = _split(y, count, owners, options, network, request)
    pooled = everyone(Summary.SIZES, [[len(rows) for _, rows in side] for side in (train, test)])
    sizes, test_sizes = (np.concatenate(side) for side in zip(*pooled, strict=True))
    fitted = train if private else [(0, np.concatenate([rows for _, rows in train]))]
    if files.matrices is None:
        least = min(min_count, _LEAST_CELLS)
        inputs, record = _dense(
            tables, schema, fitted, sizes.sum(), least, options, network, everyone, earlier
        )
    else:
        inputs, record = _sparse(files, fitted, min_count > 1, options, everyone, earlier)

    def examples(parts: Parts) -> Examples:
        targets = torch.from_numpy(np.concatenate([y[k][rows] for k, rows in parts]))
        targets = targets if schema.classes else targets.to(request.dtype)
        if files.matrices is not None:
            return sparse.SparseExamples(inputs(parts), targets, request.dtype)
        return Examples(inputs(parts).to(request.dtype), targets)

    notes = [note for table in [*tables[:2], *tables[2:][-1:]] for note in table.notes]
    if files.matrices is not None:
        notes.append(
            f"The data stays sparse{', and is scaled but not centred' * options.standardize}."
        )
    tested = examples(test)
    has_owners = (private or owners is not None) and not options.test_file
    agents = network.local if private else range(network.size)
    return Loaded(
        examples(train if private else train[network.local.start : network.local.stop]),
        sizes,
        tested,
        len(tested) if options.test_file else int(test_sizes.sum()),
        (len(record.get("features") or record["scale"]),),
        schema.classes,
        {"target": schema.names[-1], "classes": schema.classes, **record},
        for_prediction={"written_as": written, "file_columns": columns},
        is_private=private,
        test_is_split=private and not options.test_file,
        test_owners=np.repeat(agents, test_sizes[agents]) if has_owners else None,
        owner_names=None if owners is None else _owner_names(owners, options, network),
        withheld_classes=agreement.withheld_classes(schema.classes or []),
        notes=[f"The target is {schema.names[-1]!r}.", *notes],
        is_sparse=files.matrices is not None,
        shared=shared,
    )


def _checksum(files: Files, number: int) -> list[Any]:
    """Of what was read, so that two copies of a file may differ in encoding and line ends."""
    table, matrix = files.tables[number], files.matrices[number] if files.matrices else None
    entries = () if matrix is None else (matrix.data, matrix.indices, matrix.indptr)
    words = ["\n".join(table.words[column]) for column in sorted(table.words)]
    return [len(table), checksum(table.numbers, *entries, *words)]


def _with_format_owner(options: Tables, table: Table) -> Tables:
    """Where the format names each row's user, that is its agent, unless the config says more."""
    if table.owner is None or table.owner in (*options.drop, options.agent_column):
        return options
    if options.files is not None or options.agent_column is not None:
        return dataclasses.replace(options, drop=[*options.drop, table.owner])
    return dataclasses.replace(options, agent_column=table.owner)


def _select(files: Files, options: Tables) -> tuple[np.ndarray | None, set[str]]:
    """Cut `files` down to features and target. Gives the owners, and the listed categories."""
    first = files.tables[0]
    if files.matrices is not None:
        for matrix, labels in zip(files.matrices, files.tables, strict=True):
            sparse.require_finite(matrix, labels)
        for k, labels in enumerate(files.tables):
            files.tables[k] = complete_rows(labels, options, 0)
            if len(files.tables[k]) < len(labels):
                files.matrices[k] = files.matrices[k][np.isin(labels.lines, files.tables[k].lines)]
        return None, set()
    listed = {first.names[first.find("categorical", column)] for column in options.categorical}
    chosen = [select(table, options, files.target) for table in files.tables]
    files.tables = [table for table, _ in chosen]
    return chosen[0][1], listed


def _keep_known_labels(files: Files, count: int, classes: list[str]) -> None:
    for k, table in enumerate(files.tables) if classes else ():
        if k < count:
            rows = rows_with_known_labels(table, classes)
        else:
            files.tables[k], rows = suspect_columns.match_labels(table, set(classes))
        files.keep(k, rows)


def _split(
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


def _dense(
    tables: list[Table],
    schema: Schema,
    fitted: Parts,
    rows_in_all: int,
    least_cells: int,
    options: Tables,
    network: Network,
    everyone: Everyone,
    earlier: Record | None,
) -> tuple[Callable[[Parts], Any], dict[str, Any]]:
    """What gives the model's inputs for some rows, and its record."""
    features = schema.features()
    with network.ranks.together(Cause.DATA):
        check_dense(sum(map(len, tables)), len(features), options, "The encoded table")
        x = [schema.inputs(table) for table in tables]
    summaries = everyone(
        Summary.SCALING, [schemas.moments(x[k][rows], least_cells) for k, rows in fitted]
    )
    fill, scale = schemas.pool_moments([one for own in summaries for one in own], rows_in_all)
    mean, scale = (fill, scale) if options.standardize else (0 * fill, np.ones_like(scale))
    if earlier:
        fill, mean, scale = earlier_columns.earlier_scaling(earlier)
    for feature, *values in zip(
        features, fill.tolist(), mean.tolist(), scale.tolist(), strict=True
    ):
        feature.update(zip(("fill", "mean", "scale"), values, strict=True))

    def inputs(parts: Parts) -> torch.Tensor:
        taken = np.concatenate([x[k][rows] for k, rows in parts])
        np.copyto(taken, fill, where=np.isnan(taken))
        return torch.from_numpy(taken).sub_(torch.from_numpy(mean)).div_(torch.from_numpy(scale))

    return inputs, {"features": features}


def _sparse(
    files: Files,
    fitted: Parts,
    rounded: bool,
    options: Tables,
    everyone: Everyone,
    earlier: Record | None,
) -> tuple[Callable[[Parts], Any], dict[str, Any]]:
    x = files.matrices or []
    scale = np.ones(x[0].shape[1])
    if options.standardize:
        own = sparse.largest_entries([x[k][rows] for k, rows in fitted])
        own = rounded_up(own) if rounded else own
        scale = np.max(everyone(Summary.SCALING, own.tolist()), 0)
        scale[scale == 0] = 1
    scale = np.array(earlier["scale"]) if earlier else scale
    record = {"first_index": files.first, "scale": scale.tolist()}
    return lambda parts: sparse.scaled([x[k][rows] for k, rows in parts], scale), record


def _paths(options: Tables, network: Network) -> list[Path]:
    if options.test_files and (options.test_file or options.files is None):
        raise InputError(
            "data.test_files gives each agent its own test rows, so it needs data.files and no "
            "data.test_file. For one table of test rows, use data.test_file alone."
        )
    tests = [options.test_file] if options.test_file else []
    if options.files is None:
        assert options.file is not None
        return [options.file, *tests]
    if options.agent_column is not None:
        raise InputError("data.files gives each agent its rows already. Unset data.agent_column.")
    if options.test_files:
        tests = own_paths(options.test_files, network, "test_files")
    return [*own_paths(options.files, network), *tests]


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
    agent_of = {name: k for k, name in enumerate(_owner_names(owners, options, network))}
    owned = rows_by_owner(np.array([agent_of[name] for name in owners.tolist()]), network.size)
    splits = [hold_out(rows, fraction, seed, agent) for agent, rows in enumerate(owned)]
    return [rows for rows, _ in splits], [rows for _, rows in splits]


def _owner_names(owners: np.ndarray, options: Tables, network: Network) -> list[str]:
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
