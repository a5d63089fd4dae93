"""NumPy's and SciPy's .npz files."""

import io
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...._checks import listing
from ....errors import InputError
from ...options import Tables
from ..table import Sparse, Table, check_dense, check_width, numbered_columns
from .text_columns import keep_large_integers
from .typed_columns import is_absent, without_markers

_FEATURE_KEYS = ("x", "data", "features", "inputs", "x_train", "arr_0")
_DAMAGE = (ValueError, KeyError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error)
_TARGET_KEYS = ("y", "target", "targets", "label", "labels", "y_train", "arr_1")


def parse_npz(data: bytes, path: Path, options: Tables, needs_target: bool) -> Table | Sparse:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        check_dense(size // 8, 1, options, path)
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            keys = {key.casefold(): key for key in arrays}
            wanted = (
                [options.target.casefold()] if isinstance(options.target, str) else _TARGET_KEYS
            )
            wanted = [*wanted, *(() if needs_target else _TARGET_KEYS)]
            if "format" in keys and "shape" in keys:
                labels = next((arrays[keys[k]] for k in wanted if k in keys), None)
                return _sparse(sp.load_npz(io.BytesIO(data)), labels, path, options, needs_target)
            found = [[keys[k] for k in names if k in keys] for names in (_FEATURE_KEYS, wanted)]
            if not found[0] or (needs_target and not found[1]):
                raise InputError(
                    f"{path} holds the arrays {listing(keys.values())}. Name the features X and "
                    "the target y, or give the target's name as data.target."
                )
            x, target = arrays[found[0][0]], next(iter(found[1]), "y")
            y = arrays[target] if found[1] else np.full(x.shape[:1], np.nan)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} cannot be read as .npz: {error}. Save plain numeric or string arrays."
        ) from error
    if not x.ndim or not x.size or y.size != len(x) or x.dtype.kind not in "biuf":
        raise InputError(
            f"In {path}, the features are {x.dtype} of shape {x.shape} and the target has shape "
            f"{y.shape}. Give a row of numbers and one target per example."
        )
    x, y = x.reshape(len(x), -1), y.ravel()
    check_dense(len(x), x.shape[1], options, path)
    labels = label_table(path, without_markers(y, options))
    numbers = np.column_stack([without_markers(x, options), labels.numbers]).astype(np.float64)
    words, exact = ({x.shape[1]: by[0]} if by else {} for by in (labels.words, labels.exact))
    names = [*numbered_columns(x.shape[1]), target]
    unused = [key for key in keys.values() if key not in (found[0][0], target)]
    note = (
        f"The arrays {listing(unused)} of {path.name} are not used. Test rows go in data.test_file."
    )
    return Table(
        path, names, numbers, labels.lines, words, [note] * bool(unused), "row", exact=exact
    )


def _sparse(
    stored: Any, y: np.ndarray | None, path: Path, options: Tables, needs_target: bool
) -> Sparse:
    if stored.ndim != 2 or stored.dtype.kind not in "biuf" or not stored.shape[0]:
        raise InputError(f"{path} holds {stored!r}. Give a matrix of numbers, a row per example.")
    check_width(stored.shape[1], path)
    check_dense(stored.shape[0], 1, options, path)
    if hasattr(stored, "check_format"):  # SciPy trusts the indices, and would crash on wrong ones
        stored.check_format()
    matrix = sp.csr_array(stored, dtype=np.float64)
    if (
        y is None
        and isinstance(options.target, int)
        and abs(options.target + 0.5) < stored.shape[1]
    ):
        others = np.delete(np.arange(stored.shape[1]), options.target)
        y, matrix = matrix[:, [options.target]].toarray(), matrix[:, others]
    if y is None and not needs_target:
        y = np.full(stored.shape[0], np.nan)
    if y is None or y.size != stored.shape[0]:
        raise InputError(
            f"{path} holds a sparse matrix of shape {stored.shape}, but no target for each row. "
            "Give its column's position as data.target, or add it with "
            "numpy.savez(path, **numpy.load(path), y=labels)."
        )
    return Sparse(matrix, label_table(path, y.ravel()), has_width=True)


def label_table(path: Path, y: np.ndarray) -> Table:
    numeric = y.dtype.kind in "biuf"
    numbers = y.astype(np.float64) if numeric else np.full(len(y), np.nan)
    words = {} if numeric else {0: y.astype(str).astype(object)}
    if y.dtype == object:  # as from a pandas Series, whose missing cells are not strings
        words[0][[is_absent(label) for label in y]] = ""
    table = Table(path, ["label"], numbers[:, None], np.arange(len(y)), words, unit="row")
    keep_large_integers(table, 0, y)
    return table
