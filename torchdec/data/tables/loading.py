"""Tables as training data: one file for all agents, or one that only its agent may open."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from ..._rules import Behaviour
from ...errors import InputError
from ...network import Cause, Network, Summary
from ...topology.varying import union_of
from ..loaded import Examples, Loaded, Request, checksum
from ..options import CellsApart, Source, Tables, for_rules
from ..own_files import own_paths
from . import earlier_columns, sparse
from .categories import Agreement, rows_with_known_labels
from .checks import run_checks, suspect_columns
from .formats.npz import label_table
from .inputs import Encoder
from .reading import Files, read_tables, training_files
from .selection import complete_rows, require_cells, select
from .splitting import Parts, owner_names, split_rows
from .table import Table, check_width
from .text_column import options_for_text

_MIN_COUNT = 5


def load_tables(options: Tables, network: Network, request: Request) -> Loaded:
    options = for_rules(options, request.rules, request.statistics.is_exact)
    with network.ranks.together(Cause.DATA):
        paths = _paths(options, network)
    files = read_tables(paths, options, network, request)
    options = options if options.text is None else options_for_text(options, files.tables[0])
    return _load(files, options, network, request)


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
    if not request.statistics.is_exact:
        options = for_rules(options, request.rules, is_exact=False)
    return _load(files, options, network, request)


def _load(files: Files, options: Tables, network: Network, request: Request) -> Loaded:
    has_own_files, count = options.files is not None, training_files(len(files.tables), options)
    usual_count = _MIN_COUNT if Behaviour.RARE_VALUES_STAY.holds(request.rules) else 1
    min_count = (options.min_count or usual_count) if has_own_files else 1

    def everyone(kind: Summary, own: Any) -> list[Any]:
        return request.statistics.each(kind, own) if has_own_files else [own]

    held_by_all = range(count if has_own_files else 0, count + bool(options.test_file))
    shared = [_checksum(files, k) for k in held_by_all]
    columns = files.tables[0].names if len(files.tables[0].names) <= 1000 else None
    with network.ranks.together(Cause.DATA):
        options = _with_format_owner(options, files.tables[0])
        listed = _select(files, options)
        as_read = [_exact_checksum(files, k) for k in range(len(files.tables))]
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
    keeps_rows = isinstance(options, CellsApart)  # those that cannot be used get no target
    agreeing = (request.statistics.agreement if keeps_rows or has_own_files else None) or Agreement
    agreement = agreeing(tables, count, options, min_count, network, everyone)
    classes = agreement.classes(listed, request)
    classes = earlier["classes"] if earlier else classes
    with network.ranks.together(Cause.DATA):
        _keep_known_labels(files, count, classes or [], keeps_rows)
    schema, written = agreement.schema(classes), agreement.spellings(classes or [])
    if has_own_files or network.rank == 0:
        suspect_columns.warn_of_columns(tables[0], schema.classes, set(schema.categories))
    with network.ranks.together(Cause.DATA):
        if earlier and not files.matrices:
            schema = earlier_columns.earlier_schema(schema, tables, earlier)
        y = [schema.targets(table) for table in tables]
        request.target.require_columns(tables[0].side.keys() & {"time", "exposure"})
        for table, own in zip(tables, y, strict=True):
            require_cells(table, len(table.names) - 1, *request.target.unfit(own))
        train, test = split_rows(y, tables, count, options, network, request)
    owners = tables[0].side.get("agent_column")
    names = None if owners is None else owner_names(owners, options, network)
    pooled = everyone(Summary.SIZES, [[len(rows) for _, rows in side] for side in (train, test)])
    sizes, test_sizes = (np.concatenate(side) for side in zip(*pooled, strict=True))
    fitted = train if has_own_files else [(0, np.concatenate([rows for _, rows in train]))]
    encoder = Encoder(files, fitted, options, request, network, everyone, min_count)
    inputs = encoder.inputs(schema, int(sizes.sum()))

    def examples(parts: Parts) -> Examples:
        lots = [
            request.target.stored(
                y[k][rows], {key: v[rows] for key, v in tables[k].side.items()}, n
            )
            for n, (k, rows) in enumerate(parts)
        ]
        targets = torch.from_numpy(np.concatenate(lots))
        return inputs.examples(parts, targets if schema.classes else targets.to(request.dtype))

    notes = [note for table in [*tables[:2], *tables[2:][-1:]] for note in table.notes]
    notes += inputs.notes
    if files.matrices is not None:
        is_scaled = options.standardize and request.statistics.is_exact
        notes.append(f"The data stays sparse{', and is scaled but not centred' * is_scaled}.")
    tested = examples(test)
    has_owners = (has_own_files or owners is not None) and not options.test_file
    agents = network.local if has_own_files else range(network.size)
    own = train if has_own_files else train[network.local.start : network.local.stop]
    is_plain = files.matrices is None and not tables[0].raw
    given = tables[:count], names, has_own_files, schema, min_count, request.statistics
    description, warnings = run_checks(*given) if is_plain else ([], None)
    return Loaded(
        examples(own),
        sizes,
        tested,
        len(tested) if options.test_file else int(test_sizes.sum()),
        inputs.shape,
        schema.classes,
        {"target": schema.names[-1], "classes": schema.classes, **inputs.record},
        for_prediction={"written_as": written, "file_columns": columns},
        has_own_files=has_own_files,
        test_is_split=has_own_files and not options.test_file,
        test_owners=np.repeat(agents, test_sizes[agents]) if has_owners else None,
        owner_names=names,
        withheld_classes=agreement.withheld_classes(schema.classes or []),
        notes=[f"The target is {schema.names[-1]!r}.", *notes],
        is_sparse=files.matrices is not None,
        shared=shared,
        prepare=inputs.prepare,
        groups=None
        if "group" not in tables[0].side
        else np.concatenate([tables[k].side["group"][rows] for k, rows in own]),
        description=description,
        warnings=warnings,
        own_checksums={
            str(union_of(network.topology).nodes[agent]): _checksum(files, k)[1]
            + "".join(as_read[k::count] if options.test_files else [as_read[k]])
            for k, agent in enumerate(network.local)
            if has_own_files
        },
        shared_checksum="".join(as_read[k] for k in held_by_all),
    )


def _checksum(files: Files, number: int) -> list[Any]:
    """Of what was read, so that two copies of a file may differ in encoding and line ends."""
    table, matrix = files.tables[number], files.matrices[number] if files.matrices else None
    entries = () if matrix is None else (matrix.data, matrix.indices, matrix.indptr)
    words = ["\n".join(table.words[column]) for column in sorted(table.words)]
    words += ["\n".join(cells) for cells in table.raw.values() if table.unit != "image"]
    return [len(table), checksum(table.numbers, *entries, *words)]


def _exact_checksum(files: Files, number: int) -> str:
    """Of all columns that a run uses, to the last digit. An image counts by its name and size."""
    table = files.tables[number].whole or files.tables[number]
    matrix = files.matrices[number] if files.matrices else None
    parts: list[Any] = [table.numbers, *([] if matrix is None else [matrix.data])]
    parts += [own for by in (table.words, table.exact) for _, own in sorted(by.items())]
    parts += table.side.values()
    for cells in table.raw.values():
        named = (f"{Path(own).name} {Path(own).stat().st_size}" for own in cells)
        parts.append(np.array(list(named), object) if table.unit == "image" else cells)
    bits = (
        "\n".join(own) if own.dtype == object else np.nan_to_num(own + 0.0, nan=-0.0).view(np.int64)
        for own in parts
    )
    return checksum(*bits, *(() if matrix is None else (matrix.indices, matrix.indptr)))


def _with_format_owner(options: Tables, table: Table) -> Tables:
    """Where the format names each row's user, that is its agent, unless the config says more."""
    if table.owner is None or table.owner in (*options.drop, options.agent_column):
        return options
    if options.files is not None or options.agent_column is not None:
        return dataclasses.replace(options, drop=[*options.drop, table.owner])
    return dataclasses.replace(options, agent_column=table.owner)


def _select(files: Files, options: Tables) -> set[str]:
    """Cut `files` down to features and target. Gives the columns that are listed as categories."""
    first = files.tables[0]
    if files.matrices is not None:
        for matrix, labels in zip(files.matrices, files.tables, strict=True):
            sparse.require_finite(matrix, labels)
        for k, labels in enumerate(files.tables):
            files.tables[k] = complete_rows(labels, options, 0)
            if len(files.tables[k]) < len(labels):
                files.matrices[k] = files.matrices[k][np.isin(labels.lines, files.tables[k].lines)]
        return set()
    listed = {first.names[first.find("categorical", column)] for column in options.categorical}
    files.tables = [select(table, options, files.target) for table in files.tables]
    return listed


def _keep_known_labels(files: Files, count: int, classes: list[str], keeps_rows: bool) -> None:
    for k, table in enumerate(files.tables) if classes else ():
        if k < count:
            rows = rows_with_known_labels(table, classes)
        else:
            files.tables[k], rows = suspect_columns.match_labels(table, set(classes))
        if not keeps_rows:
            files.keep(k, rows)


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
