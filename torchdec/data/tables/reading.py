"""From files to tables that have the same columns on every rank, with the target last."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...files.cells import to_number
from ...files.foreign_formats import refuse_foreign
from ...files.text import decode, read_bytes
from ...network import Cause, Network, Summary
from ..loaded import Request
from ..options import CellsApart, Tables
from .alignment import aligned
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
    workbook,
)
from .table import MAX_COLUMNS, Sparse, Table, check_dense, check_width, name_key
from .text_column import with_text_alone
from .threshold import split_target

_FORMATS = "CSV, JSON Lines, Parquet, xlsx, ARFF, LEAF JSON, LIBSVM or .npz"
_LEAST_SPARSE_CELLS = 2**24  # a smaller table is made dense, so that it can be centred
_MOST_SPARSE_SHARE = 0.1


@dataclass
class Files:
    """This rank's files. Sparse ones that stay so have only their labels in `tables`."""

    tables: list[Table]
    target: int = -1  # its place, unless the config says
    matrices: list[Any] | None = None
    first: int = 0  # the files' own index for the first column of `matrices`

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
        files = [read_file(path, options) for path in paths]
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
    return Files(aligned([_with_owner(t, options) for t in tables], network), 0 if extents else -1)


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
        isinstance(options, CellsApart) or (not request.statistics.is_exact and options.files)
    )
    return _Extent(low, high, len(file.labels), entries, file.has_width)


def training_files(count: int, options: Tables) -> int:
    """How many of a rank's files are for training. Those for testing come after them."""
    return count // 2 if options.test_files else count - bool(options.test_file)


def read_file(path: Path, options: Tables, needs_target: bool = True) -> Table | Sparse:
    if needs_target and path.is_dir():
        return image_folder.parse(path, options)
    data, least_width = read_bytes(path), 1 + (needs_target and options.text is None)
    if data.startswith(b"PK\x03\x04") and b".npy" in data[:200]:
        return npz.parse_npz(data, path, options, needs_target)
    if data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data:
        return workbook.parse(data, path, options, least_width)
    if data.startswith(b"PAR1\x15"):
        return parquet.parse(data, path, options)
    text = decode(data, path, options.encoding, _FORMATS)
    if isinstance(options, CellsApart):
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
    keys = ("drop", "categorical", "agent_column", "missing_values")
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
    """Test rows belong to no agent, so their file may lack that column."""
    owner = options.agent_column
    named = isinstance(owner, str) and table.path == options.test_file
    if not named or name_key(str(owner)) in map(name_key, table.names):
        return table
    numbers = np.column_stack([table.numbers, np.zeros(len(table))])
    return replace(table, names=[*table.names, str(owner)], numbers=numbers)


def select(table: Table, options: Tables, default_target: int) -> tuple[Table, np.ndarray | None]:
    """The features and then the target, without missing cells unless they are to be filled.

    Also each row's owner, if a column says.
    """
    column, test = split_target(options.target, table)
    target = default_target if column is None else table.find("target", column)
    target %= len(table.names)
    dropped = {table.find("drop", column) for column in options.drop}
    owner = (
        [] if options.agent_column is None else [table.find("agent_column", options.agent_column)]
    )
    if target in (*dropped, *owner):
        raise InputError(
            f"The target is {table.names[target]!r}, which data.drop or data.agent_column also "
            "names. Set data.target to the column to predict."
        )
    left_out = {target, *dropped, *owner}
    features = [column for column in range(len(table.names)) if column not in left_out]
    if not features:
        raise InputError(f"{table.path} has no column left as a feature. Drop fewer.")
    table.require_usable([*features, target, *owner])
    table = complete_rows(table.columns([*features, target, *owner]), options, len(features))
    table = table if test is None else test.applied(table, len(features))
    if not owner:
        return table, None
    return table.columns(list(range(len(features) + 1))), table.labels(len(features) + 1)


def complete_rows(table: Table, options: Tables, features: int) -> Table:
    for number in (to_number(str(value)) for value in options.missing_values):
        table.numbers[table.numbers == number] = np.nan
    for row, column in np.argwhere(np.isinf(table.numbers))[:1]:
        raise InputError(f"{table.place(row, column)}: the value is infinite. Correct it.")
    missing = table.is_missing()
    if not missing.any():
        return table
    if options.missing == "error":
        raise InputError(
            f"{table.place(*np.argwhere(missing)[0])}: the value is missing, as in "
            f"{missing.any(1).sum():,} rows in all. Set data.missing to drop, which leaves out "
            "those rows, or to fill, which puts in the column's mean."
        )
    lost = missing[:, features if options.missing == "fill" else 0 :].any(1)
    if lost.all():
        worst = table.names[missing.sum(0).argmax()]
        raise InputError(
            f"Every row of {table.path} has a missing value, most often in {worst!r}. List that "
            "column in data.drop."
        )
    if lost.any():
        table.notes.append(f"{lost.sum():,} rows of {table.path.name} lack a value: left out.")
    if isinstance(options, CellsApart):  # the count and the split must not depend on a cell
        table.blank(np.flatnonzero(lost), features + 1)
        lost = missing[:, features + 1 :].any(1)  # a row with no owner is no agent's to count
    return table.rows(np.flatnonzero(~lost))
