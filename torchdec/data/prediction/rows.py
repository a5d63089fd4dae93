"""New rows or images, encoded as a run's record says that its training data was."""

import dataclasses
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..._checks import listing
from ...errors import InputError
from ...files.cells import to_number
from ...files.text import natural_key
from ..image_files import images_under, open_image
from ..options import Tables
from ..tables.formats.npz import label_table
from ..tables.reading import read_file
from ..tables.schema import class_codes
from ..tables.sparse import require_finite, scaled, sparse_tensor
from ..tables.table import Sparse, Table, name_key, numbered_columns
from ..tables.threshold import split_target
from .cells import encoded, targets_of, with_names
from .tables import new_table

_BATCH = 1024


@dataclasses.dataclass
class NewRows:
    batches: Iterable[Tensor]
    shape: tuple[int, ...]
    targets: np.ndarray | None  # class numbers or quantities, and NaN where there is none
    files: list[str] | None = None


def read_rows(source: Any, record: dict[str, Any], options: Tables | None) -> NewRows:
    """`source` is a path, a data frame, an array or a tensor."""
    if "first_index" in record:
        return _read_sparse(source, record, options or Tables())
    features = record.get("features") or _plain_features(record)
    names, target = (
        list(dict.fromkeys(f["column"] for f in features)),
        record.get("target", "target"),
    )
    table = new_table(source, names, record, options)
    if isinstance(table, Sparse):
        table = _from_sparse(table, names, options or Tables())
    places = _find_columns(table, names, target, record)
    for marker in options.missing_values if options else ():
        table.numbers[table.numbers == to_number(str(marker))] = np.nan
    threshold = split_target(options.target, table)[1] if options else None
    levels: dict[str, list[str]] = {target: [] if threshold else record["classes"] or []}
    for feature in (own for own in features if "equals" in own):
        levels.setdefault(feature["column"], []).append(feature["equals"])
    for name in (own for own in places if levels.get(own)):
        recorded = record.get("value_labels", {}).get(name, {})
        table = with_names(table, places[name], levels[name], recorded)
    x = np.column_stack(
        [
            encoded(table, places[name], [f for f in features if f["column"] == name])
            for name in names
        ]
    )
    fill, mean, scale = (np.array([f[key] for f in features]) for key in ("fill", "mean", "scale"))
    if (gaps := np.isnan(x).any(1)).any() and not (options and options.missing == "fill"):
        warnings.warn(
            f"{gaps.sum():,} rows of {table.path} lack a value, the first on {table.unit} "
            f"{table.lines[gaps][0]}. The training mean stands in for it.",
            stacklevel=2,
        )
    limit = np.array([f.get("limit", record.get("limit", np.inf)) for f in features])
    inputs = torch.from_numpy(((np.where(np.isnan(x), fill, x) - mean) / scale).clip(-limit, limit))
    shape = tuple(record.get("shape", x.shape[1:]))
    if target in places and threshold:
        table = threshold.applied(table, places[target])
    targets = targets_of(table, places[target], record["classes"]) if target in places else None
    return NewRows(inputs.view(-1, *shape).split(_BATCH), shape, targets)


def _plain_features(record: dict[str, Any]) -> list[dict[str, Any]]:
    """Those of arrays, or of a data set of scikit-learn's."""
    count = int(np.prod(record.get("shape") or np.size(record["mean"])))
    if count == 1 and "shape" not in record:
        raise InputError("This run's data.json lacks the number of features. Train it again.")
    mean, scale = (np.broadcast_to(np.ravel(record[key]), count) for key in ("mean", "scale"))
    names = record.get("columns") or numbered_columns(count)
    inputs = [
        {"column": name} | ({} if label is None else {"equals": label})
        for name in names
        for label in record.get("categories", {}).get(name, [None])
    ]
    return [
        one | {"fill": m, "mean": m, "scale": s}
        for one, m, s in zip(inputs, mean, scale, strict=True)
    ]


def _read_sparse(source: Any, record: dict[str, Any], options: Tables) -> NewRows:
    first, scale = record["first_index"], np.array(record["scale"])
    file: Table | Sparse | None = None
    if isinstance(source, Path):
        file = read_file(source, options, needs_target=False)
    elif (sp.issparse(source) or isinstance(source, np.ndarray)) and source.ndim == 2:
        labels = label_table(Path("the matrix"), np.full(source.shape[0], np.nan))
        file, first = Sparse(sp.csr_array(source, dtype=np.float64), labels, has_width=True), 0
    if not isinstance(file, Sparse):
        raise InputError(
            f"The run's data was sparse, but {file.path if file else 'the new data'} is not. Use "
            "LIBSVM or SciPy's .npz, or in Python a SciPy matrix."
        )
    _check_indices(file, first, first + len(scale) - 1)
    matrix = scaled([file.window(first, len(scale))], scale)
    require_finite(matrix, file.labels)
    lots = (matrix[k : k + _BATCH] for k in range(0, matrix.shape[0], _BATCH))
    batches = (sparse_tensor(lot, lot.shape[:1]) for lot in lots)
    return NewRows(batches, scale.shape, targets_of(file.labels, 0, record["classes"]))


def _from_sparse(file: Sparse, names: list[str], options: Tables) -> Table:
    if not all(name.startswith("feature ") for name in names):
        raise InputError(f"{file.path} is sparse, but the run's data had named columns. Use CSV.")
    first, last = min(int(names[0].split()[1]), 1), int(names[-1].split()[1])
    _check_indices(file, first, last)
    return file.dense(first, last + 1 - first, options)


def _check_indices(file: Sparse, first: int, last: int) -> None:
    low, high = file.index_range()
    if file.has_width and (low, high) != (first, last):
        raise InputError(
            f"{file.path} has the columns 0 to {high}, but the model's are {first} to {last}. Save "
            "it as the training data was."
        )
    if high > last or low < first:
        warnings.warn(
            f"{file.path} has indices from {low} to {high}, but the model knows only {first} to "
            f"{last}. The others are left out.",
            stacklevel=2,
        )


def _find_columns(
    table: Table, names: list[str], target: str, record: dict[str, Any]
) -> dict[str, int]:
    """By name. Columns without names are taken to be in the training file's order."""
    own = table.names
    if own[:-1] == numbered_columns(len(own) - 1) and own[0] == "column 0":
        known = [*names, target]
        whole = record.get("file_columns") or (
            sorted(known, key=natural_key) if target.startswith("column ") else known
        )
        used = [name for name in whole if name in known]
        possible = [whole, [n for n in whole if n != target], used, names]
        if not own[-1].startswith("column "):  # arrays of features and of targets
            possible = [known]
        orders = {tuple(order) for order in possible if len(order) == len(own)}
        if len(orders) != 1:
            raise InputError(
                f"{table.path} has {len(own)} columns and no header, but the run's data had "
                f"{len(whole)} with its target. Add a header, or the missing columns."
            )
        own = list(orders.pop())
    places = {name_key(name): place for place, name in enumerate(own)}
    found = {n: own.index(n) if n in own else places.get(name_key(n), -1) for n in (*names, target)}
    if lacking := [repr(name) for name in names if found[name] < 0]:
        raise InputError(
            f"{table.path} lacks the columns {listing(lacking)}, which the model needs. It has: "
            f"{listing(own)}."
        )
    return {name: place for name, place in found.items() if place >= 0}


def read_images(path: Path, record: dict[str, Any], side: int | None) -> NewRows:
    from torchvision.transforms import functional

    files, targets = labelled_images(path, record)
    mean, scale = (
        255 * torch.tensor(record[k], dtype=torch.float64).view(-1, 1, 1) for k in ("mean", "scale")
    )
    size = record.get("shape", [])[1:] or ([side] * 2 if side else None)

    def load(file: Path) -> Tensor:
        image = open_image(file).convert("L" if len(mean) == 1 else "RGB")
        if size and list(image.size[::-1]) != size:
            image = functional.center_crop(functional.resize(image, max(size)), size)
        return (functional.pil_to_tensor(image) - mean) / scale

    size = size or list(load(files[0]).shape[1:])
    batches = (torch.stack([load(f) for f in files[k : k + 64]]) for k in range(0, len(files), 64))
    return NewRows(batches, (len(mean), *size), targets, list(map(str, files)))


def labelled_images(path: Path, record: dict[str, Any]) -> tuple[list[Path], np.ndarray]:
    """One image, or those under a folder. A folder named like a class gives its images' label."""
    files = images_under(path) if path.is_dir() else [path]
    plain = {text: label for label, text in record.get("written_as", {}).items()}
    names = np.array([plain.get(file.parent.name, file.parent.name) for file in files], object)
    codes = class_codes(names, record["classes"] or [])
    return files, np.where(codes < 0, np.nan, codes)
