"""Tables as training data: one file for all agents, or one that only its agent may open."""

import dataclasses
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from ..._rules import Behaviour
from ...errors import InputError
from ...files.cells import to_number
from ...network import Cause, Network, Summary
from ...topology.varying import union_of
from ..loaded import Examples, Loaded, Request, TableFacts
from ..options import CellwiseParsing, Source, Tables, for_rules
from ..own_files import own_paths
from . import earlier_columns, sparse
from .categories import Agreement, rows_with_known_labels
from .checks import Used, run_checks, suspect_columns
from .checksums import exact_checksum, rows_and_checksum
from .declarations import Codes, put_event_last, with_events
from .formats.npz import label_table
from .inputs import Encoder
from .reading import Files, read_tables, training_files
from .schema import Schema
from .selection import complete_rows, require_cells, select
from .splitting import Parts, as_one_lot, owner_names, split_rows, without_validation
from .table import Table, check_width
from .text_column import options_for_text
from .threshold import split_target

_MIN_COUNT = 5
_MOST_NOTES = 12


def load_tables(options: Tables, network: Network, request: Request) -> Loaded:
    options = for_rules(options, request.rules, request.statistics.is_exact)
    with network.ranks.together(Cause.DATA):
        paths = _paths(options, network)
    files = read_tables(paths, options, network, request)
    options = files.options or options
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
    """The stages in turn. Each is a method of `_Loader`, and all ranks go through them alike."""
    loader = _Loader(files, options, network, request)
    listed = loader.select()
    schema = loader.agree_on_columns(listed)
    y, train, test = loader.split(schema)
    return loader.encode(schema, y, train, test)


class _Loader:
    def __init__(self, files: Files, options: Tables, network: Network, request: Request) -> None:
        self._files, self._options, self._network, self._request = files, options, network, request
        self._has_own_files = options.files is not None
        self._count = training_files(len(files.tables), options)
        usual = _MIN_COUNT if Behaviour.RARE_VALUES_STAY.holds(request.rules) else 1
        self._min_count = (options.min_count or usual) if self._has_own_files else 1
        first = self._count if self._has_own_files else 0
        self._held_by_all = range(first, self._count + bool(options.test_file))
        self._shared = [rows_and_checksum(files, k) for k in self._held_by_all]
        self._read = [len(table) for table in files.tables]
        self._columns = files.all_columns or files.tables[0].names

    def _everyone(self, kind: Summary, own: Any) -> list[Any]:
        return self._request.statistics.each(kind, own) if self._has_own_files else [own]

    def select(self) -> set[str]:
        """Cut the files down to inputs and target. Gives the columns listed as categories."""
        files, request = self._files, self._request
        with self._network.ranks.together(Cause.DATA):
            self._options = _with_format_owner(self._options, files.tables[0])
            listed = _select(files, self._options)
            self._as_read = [exact_checksum(files, k) for k in range(len(files.tables))]
            if earlier := request.earlier:
                width = files.matrices[0].shape[1] if files.matrices else 0
                earlier_columns.require_same_kind(
                    earlier, bool(files.matrices), width, request.classify
                )
                if not files.matrices:
                    files.tables = earlier_columns.in_earlier_order(files.tables, earlier)
        own, inputs = files.tables[: self._count], files.tables[0].names[:-1]
        nominal = [name for name in inputs if any(name in table.nominal for table in own)]
        told = self._everyone(Summary.COLUMN_NAMES, nominal)
        return listed | {name for each in told for name in each}

    def agree_on_columns(self, listed: set[str]) -> Schema:
        """Which columns hold categories, and their values in order."""
        files, options, request = self._files, self._options, self._request
        tables, ranks, earlier = files.tables, self._network.ranks, request.earlier
        given = self._count, options, self._min_count, self._network, self._everyone
        self._codes = codes = Codes(*given)
        has_event, target = request.target.has_event, tables[0].names[-1]
        if options.event is not None and not (request.classify or has_event):
            raise InputError("data.event is for the losses logistic and cox. Unset it.")
        listed = listed | codes.apply(tables, listed, request.classify or has_event)
        self._event = (
            with_events(tables, codes) if has_event and request.statistics.is_exact else None
        )
        listed -= {target} if has_event else set()
        keeps_rows = isinstance(options, CellwiseParsing)  # those that cannot be used get no target
        own_kind = request.statistics.agreement if keeps_rows or self._has_own_files else None
        agreement = (own_kind or Agreement)(tables, *given)
        agreement.known_labels = (
            {*codes.names.get(target, {}).values()} if request.classify else set()
        )
        classes = agreement.classes(listed, request)
        classes = earlier["classes"] if earlier else classes
        with ranks.together(Cause.DATA):
            _keep_known_labels(files, self._count, classes or [], keeps_rows)
        schema, self._written = agreement.schema(classes), agreement.spellings(classes or [])
        by_name = {schema.names[k]: own for k, own in sorted(schema.categories.items())}
        disputed = codes.put_in_order(tables, by_name)
        if schema.classes:
            put_event_last(schema.classes, target, codes, target in disputed)
        if self._has_own_files or self._network.rank == 0:
            suspect_columns.warn_of_columns(tables[0], schema.classes, set(schema.categories))
        with ranks.together(Cause.DATA):
            if earlier and not files.matrices:
                schema = earlier_columns.earlier_schema(schema, tables, earlier)
        self._withheld = agreement.withheld_classes(schema.classes or [])
        return schema

    def split(self, schema: Schema) -> tuple[list[np.ndarray], Parts, Parts]:
        """Each file's targets, and the rows for training and for testing."""
        tables, target = self._files.tables, self._request.target
        with self._network.ranks.together(Cause.DATA):
            y = [schema.targets(table) for table in tables]
            target.require_columns(tables[0].side.keys() & {"time", "exposure"})
            for table, own in zip(tables, y, strict=True):
                require_cells(table, len(table.names) - 1, *target.unfit(own))
            sides = split_rows(y, tables, self._count, self._options, self._network, self._request)
        return y, *sides

    def encode(self, schema: Schema, y: list[np.ndarray], train: Parts, test: Parts) -> Loaded:
        files, options, network, request = self._files, self._options, self._network, self._request
        tables, has_own_files = files.tables, self._has_own_files
        owners = tables[0].side.get("agent_column")
        names = None if owners is None else owner_names(owners, options, network)
        agents = network.local if has_own_files else range(network.size)
        fitted = without_validation(train, agents, tables, options, request)
        scaled_by = fitted if Behaviour.SCALED_BY_FITTED_ROWS.holds(request.rules) else train
        counts = [[len(rows) for _, rows in side] for side in (train, test, scaled_by)]
        pooled = zip(*self._everyone(Summary.SIZES, counts), strict=True)
        sizes, test_sizes, scaled_sizes = map(np.concatenate, pooled)
        lots = scaled_by if has_own_files else as_one_lot(scaled_by)
        encoder = Encoder(files, lots, options, request, network, self._everyone, self._min_count)
        inputs = encoder.inputs(schema, int(scaled_sizes.sum()))

        def examples(parts: Parts) -> Examples:
            lots = [
                request.target.stored(
                    y[k][rows], {key: v[rows] for key, v in tables[k].side.items()}, n
                )
                for n, (k, rows) in enumerate(parts)
            ]
            targets = torch.from_numpy(np.concatenate(lots))
            return inputs.examples(parts, targets if schema.classes else targets.to(request.dtype))

        def of_own_rows(key: str, parts: Parts) -> np.ndarray | None:
            parts = parts if has_own_files else parts[network.local.start : network.local.stop]
            cells = [tables[k].side[key][rows] for k, rows in parts if key in tables[k].side]
            return np.concatenate(cells) if cells else None

        tested, is_dealt = examples(test), not has_own_files and owners is None
        is_undivided = is_dealt and request.target.couples_rows
        groups = of_own_rows("group", fitted)
        if is_undivided and groups is not None:
            groups = np.concatenate([tables[k].side["group"][own] for k, own in as_one_lot(fitted)])
        facts = TableFacts(
            *self._rows_read(names),
            self._event_of(schema),
            self._min_count,
            of_own_rows("time" if "time" in tables[0].side else "exposure", fitted),
            examples(as_one_lot(fitted)) if is_undivided else None,
            groups,
        )
        description, warnings = self._check(
            schema, names, as_one_lot(fitted) if is_dealt else fitted, test
        )
        columns = self._columns if len(self._columns) <= 1000 else None
        for_prediction = {"written_as": self._written, "file_columns": columns}
        return Loaded(
            examples(train if has_own_files else train[network.local.start : network.local.stop]),
            sizes,
            tested,
            len(tested) if options.test_file else int(test_sizes.sum()),
            inputs.shape,
            schema.classes,
            {"target": schema.names[-1], "classes": schema.classes, **inputs.record},
            for_prediction=for_prediction | self._codes.record(),
            has_own_files=has_own_files,
            test_is_split=has_own_files and not options.test_file,
            test_owners=None
            if is_dealt or options.test_file
            else np.repeat(agents, test_sizes[agents]),
            owner_names=names,
            withheld_classes=self._withheld,
            notes=[f"The target is {schema.names[-1]!r}.", *self._notes(), *inputs.notes],
            is_sparse=files.matrices is not None,
            shared=self._shared,
            prepare=inputs.prepare,
            groups=of_own_rows("group", train),
            description=description,
            warnings=warnings,
            table=facts,
            own_checksums=self._own_checksums(),
            shared_checksum="".join(self._as_read[k] for k in self._held_by_all),
        )

    def _of_site(self, values: list[Any], number: int) -> list[Any]:
        """From a value for each file, those of a local agent's own files."""
        return values[number :: self._count] if self._options.test_files else [values[number]]

    def _own_checksums(self) -> dict[str, str]:
        nodes = union_of(self._network.topology).nodes
        return {
            str(nodes[agent]): "".join(
                [rows_and_checksum(self._files, k)[1], *self._of_site(self._as_read, k)]
            )
            for k, agent in enumerate(self._network.local)
            if self._has_own_files
        }

    def _rows_read(self, owners: list[str] | None) -> tuple[int | None, list[int] | None]:
        """In all, and at each site."""
        if not self._request.statistics.is_exact:
            return None, None
        shared, whole = sum(self._read[k] for k in self._held_by_all), self._files.tables[0].whole
        if not self._has_own_files:
            counts = Counter(whole.side["agent_column"].tolist()) if owners and whole else Counter()
            return shared, owners and [counts[name] for name in owners]  # type: ignore[return-value]
        own = [sum(self._of_site(self._read, k)) for k in range(self._count)]
        by_site = [rows for told in self._everyone(Summary.SIZES, own) for rows in told]
        return shared + sum(by_site), by_site

    def _event_of(self, schema: Schema) -> str | None:
        event = schema.classes[1] if schema.classes and len(schema.classes) == 2 else self._event
        target = str(self._options.target).strip()
        if event and target != schema.names[-1] and split_target(target, self._files.tables[0])[1]:
            return target if event == "1" else f"not {target}"
        return (
            event if not event or to_number(event) is not None else self._written.get(event, event)
        )

    def _notes(self) -> list[str]:
        notes = [note for table in self._files.tables for note in table.notes]
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES} more such notes are left out."]
        if self._files.matrices is not None:
            is_scaled = self._options.standardize and self._request.statistics.is_exact
            notes.append(f"The data stays sparse{', and is scaled but not centred' * is_scaled}.")
        return notes + self._codes.notes

    def _check(self, schema: Schema, owners: Any, fitted: Parts, test: Parts) -> tuple[Any, Any]:
        """The description and the warnings. A site that only tests is described by those rows."""
        tables = self._files.tables[: self._count]
        if self._files.matrices is not None or tables[0].raw:
            return [], None
        used = [own if len(own[1]) else test[k] for k, own in enumerate(fitted)]
        rows = [tables[k].rows(own) for k, own in used]
        described = (
            None if self._request.describes else Used(rows, [len(own) > 0 for _, own in fitted])
        )
        statistics = self._request.statistics
        return run_checks(
            tables, owners, self._has_own_files, schema, self._min_count, statistics, described
        )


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
