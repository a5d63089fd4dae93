"""From files to tables that have the same columns on every rank, with the target last."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...files.foreign_formats import refuse_foreign
from ...files.text import decode, read_bytes
from ...network import Cause, Network, Summary
from ..loaded import Request
from ..options import CellwiseParsing, Tables
from .alignment import aligned
from .checks.columns import why_too_wide
from .chosen_columns import by_name, only_chosen
from .formats import (
    arff,
    delimited,
    image_folder,
    json_lines,
    leaf,
    libsvm,
    npz,
    parquet,
    private_layout,
    prose,
    statistics_files,
    workbook,
)
from .selection import mark_missing
from .table import MAX_COLUMNS, Declared, Sparse, Table, check_dense, check_width, name_key
from .text_column import with_text_alone

_FORMATS = "CSV, JSON Lines, Parquet, xlsx, Stata, SPSS, SAS, ARFF, LEAF JSON, LIBSVM or .npz"
_LEAST_SPARSE_CELLS = 2**24  # a smaller table is made dense, so that it can be centred
_MOST_SPARSE_SHARE = 0.1


@dataclass
class Files:
    """This rank's files. Sparse ones that stay so have only their labels in `tables`."""

    tables: list[Table]
    target: int = -1  # its place, unless the config says
    matrices: list[Any] | None = None
    first: int = 0  # the files' own index for the first column of `matrices`
    options: Tables | None = None  # those that apply now, if the tables have lost columns
    all_columns: list[str] | None = None  # of the first file, in that case

    def keep(self, number: int, rows: np.ndarray) -> None:
        """Cut one file down to these rows."""
        if len(rows) < len(self.tables[number]):
            self.tables[number] = self.tables[number].rows(rows)
            if self.matrices is not None:
                self.matrices[number] = self.matrices[number][rows]


class _Extent(NamedTuple):
    """What the other ranks learn of a sparse file."""

    low: int
    high: int
    rows: int
    entries: int
    has_width: bool


def read_tables(paths: list[Path], options: Tables, network: Network, request: Request) -> Files:
    """The columns are in the order of rank 0's first file."""
    with network.ranks.together(Cause.DATA):
        files = [read_file(paths[0], options)]
        if request.describes and isinstance(files[0], Table):  # before the others are read
            width = len(options.columns or files[0].names[len(options.drop) + 1 :]) + 1
            if reason := why_too_wide(width, network.size if options.files else 1):
                raise InputError(reason)
        files += [read_file(path, options) for path in paths[1:]]
        files = files if options.text is None else [with_text_alone(f, options) for f in files]
    sparse = [file for file in files if isinstance(file, Sparse)]
    tables = [file for file in files if isinstance(file, Table)]
    with network.ranks.together(Cause.DATA):
        own = [_extent(file, options, request) for file in sparse]
    is_sent = options.files or request.statistics.is_exact
    told = network.ranks.values(Summary.SIZES, own) if is_sent else [own]
    gathered = [[_Extent(*extent) for extent in each] for each in told]
    extents = [extent for each in gathered for extent in each]
    with network.ranks.together(Cause.DATA):
        if tables and (extents or options.sparse):
            raise InputError(
                f"{tables[0].path} is not LIBSVM or a SciPy matrix, "
                + (
                    "unlike the other data files. Use one format."
                    if extents
                    else "so data.sparse does not apply. Unset it."
                )
            )
    if extents:
        # The same on every placement: a file that all ranks read counts once.
        holders = gathered if options.files else gathered[:1]
        counted = [e for each in holders for e in each[: training_files(len(each), options)]]
        with network.ranks.together(Cause.DATA):
            first, width = _window(extents, options, paths[0])
            if len({extent.has_width for extent in extents}) > 1:
                raise InputError("The data files mix LIBSVM and SciPy's .npz. Use one format.")
            settled = replace(options, sparse=True) if sparse[0].has_width else options
            stays = _stays_sparse(counted, width, settled, request)
            if stays and options.target not in (None, "label") and not sparse[0].has_width:
                raise InputError(
                    "The target of sparse LIBSVM data is its label. Unset data.target."
                )
            if not stays:
                check_dense(sum(len(file.labels) for file in sparse), width, options, paths[0])
                tables = [file.dense(first, width, options) for file in sparse]
        if stays:
            matrices = [file.window(first, width) for file in sparse]
            return Files([file.labels for file in sparse], 0, matrices, first)
    tables, target = [_with_owner(table, options) for table in tables], 0 if extents else -1
    if options.columns is None:
        return Files(aligned(tables, network), target)
    with network.ranks.together(Cause.DATA):
        given = target if options.target is None else options.target
        named = by_name(replace(options, target=given), tables[0])
        chosen = [only_chosen(table, named) for table in tables]
    return Files(aligned(chosen, network), options=named, all_columns=tables[0].names)


def _extent(file: Sparse, options: Tables, request: Request) -> _Extent:
    (low, high), entries = file.index_range(), int(file.matrix.nnz)
    if not request.statistics.is_exact and options.files and not file.has_width:
        if low < 1 or high > (options.features or 0):
            raise InputError(
                f"{file.path} has indices from {low} to {high}, which under privacy may not be "
                "told. Number them from 1, and declare the highest in data.features."
            )
        low, high = 1, options.features or 0
    entries *= not (
        isinstance(options, CellwiseParsing) or (not request.statistics.is_exact and options.files)
    )
    return _Extent(low, high, len(file.labels), entries, file.has_width)


def training_files(count: int, options: Tables) -> int:
    """How many of a rank's files are for training. Those for testing come after them."""
    return count // 2 if options.test_files else count - bool(options.test_file)


def read_file(path: Path, options: Tables, needs_target: bool = True) -> Table | Sparse:
    of_all = [value for value in options.missing_values if not isinstance(value, dict)]
    file = _parse(path, replace(options, missing_values=of_all), needs_target)
    if isinstance(file, Table) and of_all:  # a label stands for its code
        labelled = [name for name in file.names if file.declared.get(name, Declared()).labels]
        mark_missing(file, dict.fromkeys(labelled, of_all), may_lack=False)
    for by_column in (value for value in options.missing_values if isinstance(value, dict)):
        if isinstance(file, Sparse):
            raise InputError(f"{path} has no named columns. Give data.missing_values as a list.")
        mark_missing(file, by_column, may_lack=not needs_target)
    return file


def _parse(path: Path, options: Tables, needs_target: bool) -> Table | Sparse:
    if needs_target and path.is_dir():
        return image_folder.parse(path, options)
    data, least_width = read_bytes(path), 1 + (needs_target and options.text is None)
    if data.startswith(b"PK\x03\x04") and b".npy" in data[:200]:
        return npz.parse_npz(data, path, options, needs_target)
    if data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data:
        return workbook.parse(data, path, options, least_width)
    if data.startswith(b"PAR1\x15"):
        return parquet.parse(data, path, options)
    if kind := statistics_files.kind_of(data):
        return statistics_files.parse(data, kind, path, options, needs_target)
    text = decode(data, path, options.encoding, _FORMATS)
    if isinstance(options, CellwiseParsing):
        private_layout.require_declared_encoding(data, path, options)
    del data
    if arff.is_arff(text):
        return arff.parse(text, path, options)
    if json_lines.is_json_lines(text, path):
        return json_lines.parse(text, path, options)
    if leaf.is_leaf(text):
        return leaf.parse(text, path, options)
    if options.separator is None:
        refuse_foreign(text, path, _FORMATS)
        if options.text is None and libsvm.is_libsvm(text):
            return libsvm.parse(text, path)
    if options.text is not None:
        return prose.parse(text, path, options, needs_target)
    return delimited.parse(text, path, options, least_width)


def _window(extents: list[_Extent], options: Tables, path: Path) -> tuple[int, int]:
    """The first index of sparse files, and their width."""
    first = min(1, *(extent.low for extent in extents))
    width = max(extent.high for extent in extents) + 1 - first
    if options.features is not None and options.features < width:
        raise InputError(
            f"data.features is {options.features}, but the files use {width}. Raise it."
        )
    check_width(options.features or width, path)
    return first, options.features or width


def _stays_sparse(extents: list[_Extent], width: int, options: Tables, request: Request) -> bool:
    keys = ["drop", "columns", "categorical", "agent_column", "missing_values"]
    keys += ["group", "time", "exposure"]
    by_column = [key for key in keys if getattr(options, key) not in (None, [])]
    if options.sparse and by_column:
        raise InputError(
            f"data.{by_column[0]} needs a dense table, and this one is sparse. Unset it."
        )
    if options.sparse is not None or by_column:
        return bool(options.sparse)
    rows, entries = sum(e.rows for e in extents), sum(e.entries for e in extents)
    if not request.prefers_sparse or options.target not in (None, "label"):
        held = rows if options.files is None else max(extent.rows for extent in extents)
        return width > MAX_COLUMNS or held * width * 8 > options.memory_limit_gb * 2**30
    large = rows * width >= _LEAST_SPARSE_CELLS and entries <= _MOST_SPARSE_SHARE * rows * width
    return large or width > MAX_COLUMNS


def _with_owner(table: Table, options: Tables) -> Table:
    """Test rows belong to no agent and are never split, so their file may lack those columns."""
    for name in (options.agent_column, options.group) if table.path == options.test_file else ():
        if isinstance(name, str) and name_key(name) not in map(name_key, table.names):
            numbers = np.column_stack([table.numbers, np.arange(len(table))])
            table = replace(table, names=[*table.names, name], numbers=numbers)
    return table
