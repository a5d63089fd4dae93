"""Data that comes as arrays or as a `Dataset`: scikit-learn's bundled sets, and the user's own."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..network import Network
from .loaded import Examples, LazyExamples, Loaded, Request, checksum, fetch
from .options import Source
from .partitions import hold_out, partition
from .tables.formats.typed_columns import is_absent
from .training_frames import without_frames

BUNDLED = ("digits", "iris", "wine", "breast_cancer", "diabetes")


def share_out(
    labels: Tensor, rows: np.ndarray, options: Source, network: Network, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Those of `rows` that this process's agents get, in turn, and the size of every shard."""
    keys = labels[rows].reshape(len(rows), -1)[:, 0] if len(rows) else labels[rows]
    shards = partition(keys, network.size, options.partition, alpha=options.alpha, seed=seed)
    own = torch.cat(shards[network.local.start : network.local.stop])
    return rows[own.numpy()], np.array([len(shard) for shard in shards])


def load_bundled(name: str, options: Source, network: Network, request: Request) -> Loaded:
    from sklearn import datasets

    bunch = getattr(datasets, f"load_{name}")()
    if request.classify and name == "diabetes":
        raise InputError("The target of diabetes is a quantity. Set loss: least_squares.")
    classes = [str(label) for label in bunch.target_names] if request.classify else None
    x, y = torch.from_numpy(bunch.data), torch.from_numpy(bunch.target)
    loaded = _share_arrays(x, y, classes, name == "digits", options, network, request)
    loaded.for_prediction = {"columns": [str(column) for column in bunch.feature_names]}
    return loaded


def load_arrays(pairs: list[Any], options: Source, network: Network, request: Request) -> Loaded:
    """The user's inputs and targets, as arrays, tensors or data frames. A second pair tests."""
    columns = [str(name) for name in getattr(pairs[0][0], "columns", ())]
    pairs, categories = without_frames(pairs)
    try:
        arrays = [
            [np.asarray(part.detach().cpu() if torch.is_tensor(part) else part) for part in pair]
            for pair in pairs
        ]
        x, y = (np.concatenate(parts) for parts in zip(*arrays, strict=True))
        if x.dtype.kind in "mM" or y.dtype.kind in "mM" and not request.classify:
            raise TypeError("it holds dates or durations")
        x, y = x.astype(np.float64), y if request.classify else y.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"data must be a pair of arrays of numbers, (x, y): {error}.") from error
    if x.ndim < 2 or y.shape[:1] != x.shape[:1] or (request.classify and y.size != len(x)):
        raise InputError(
            f"In data, x has shape {x.shape} and y has shape {y.shape}. Give a row of x and a "
            "target for each example."
        )
    unlabelled = y.dtype == object and any(map(is_absent, y.flat))
    if unlabelled or not np.isfinite(x).all() or (y.dtype.kind == "f" and not np.isfinite(y).all()):
        raise InputError("The arrays in data hold NaN or infinity. Fill or drop those rows.")
    classes = None
    if request.classify:
        if y.dtype == object and len({isinstance(label, str) for label in y.flat}) > 1:
            raise InputError("In data, y mixes text with numbers. Give all labels one type.")
        labels, y = np.unique(y.ravel(), return_inverse=True)
        if labels.dtype.kind == "f" and (labels % 1).any() and len(labels) > 20:
            raise InputError(
                f"y takes {len(labels)} values. For a quantity, set loss: least_squares."
            )
        classes = [str(label) for label in labels.tolist()]
    loaded = _share_arrays(
        torch.from_numpy(x),
        torch.from_numpy(y),
        classes,
        x.ndim > 2,
        options,
        network,
        request,
        len(arrays[0][0]) if pairs[1:] else None,
    )
    loaded.for_prediction = {"columns": columns}
    if categories:
        loaded.record["categories"] = categories
    if isinstance(target := getattr(pairs[0][1], "name", None), str) and target not in columns:
        loaded.for_prediction["target"] = target
    return loaded


def _share_arrays(
    x: Tensor,
    y: Tensor,
    classes: list[str] | None,
    pixels: bool,
    options: Source,
    network: Network,
    request: Request,
    first_test: int | None = None,
) -> Loaded:
    train, test = hold_out(np.arange(len(y)), options.test_fraction, request.seed)
    if first_test is not None:
        train, test = np.split(np.arange(len(y)), [first_test])
    own, sizes = share_out(y, train, options, network, request.seed)
    shared = [[len(y), checksum(x, y)]]
    mean, scale = x.new_zeros(()), x.new_ones(())
    if (
        options.standardize and request.statistics.is_exact
    ):  # pixels share one scale, as in other images
        scale, mean = torch.std_mean(x[train], None if pixels else 0, correction=0)
        scale = scale.where(scale > 1e-12 * mean.abs(), 1)
    x, y = (
        ((x - mean) / scale).to(request.dtype),
        y.long() if request.classify else y.to(request.dtype),
    )
    record = {"classes": classes, "mean": mean.tolist(), "scale": scale.tolist()}
    parts = (Examples(x[rows], y[rows]) for rows in (own, test))
    return Loaded(
        next(parts),
        sizes,
        next(parts),
        len(test),
        tuple(x.shape[1:]),
        classes,
        record,
        shared=shared,
    )


def load_dataset(sets: list[Any], options: Source, network: Network, request: Request) -> Loaded:
    """The user's `Dataset` as it is, and its test set if there is one."""
    if not all(hasattr(s, "__len__") and hasattr(s, "__getitem__") and len(s) for s in sets):
        raise InputError("The data set must have a length above 0, and items by index.")
    labels = [_labels_of(dataset, request.seed) for dataset in sets]
    classes = None
    if request.classify:
        labels = [y.squeeze(1) if y.ndim == 2 else y for y in labels]
        every = torch.cat(labels)
        if every.ndim != 1 or (every != every.long()).any() or every.min() < 0:
            raise InputError(
                "With a classification loss, the data set's targets must be class numbers from 0. "
                "Number them so, or set loss: least_squares."
            )
        classes = class_names(sets[0], int(every.max()) + 1)
    labels = [y.long() if request.classify else y.to(request.dtype) for y in labels]
    train, test = split_of(labels, options, request.seed)
    own, sizes = share_out(labels[0], train, options, network, request.seed)
    sample = [
        float(fetch(sets[0], int(k), request.seed)[0].sum()) for k in train[:: len(train) // 16 + 1]
    ]
    return Loaded(
        LazyExamples(sets[0], own, labels[0]),
        sizes,
        LazyExamples(sets[-1], test, labels[-1]),
        len(test),
        tuple(fetch(sets[0], int(own[0]), request.seed)[0].shape),
        classes,
        {"classes": classes},
        prepare=lambda x: x.to(request.dtype) if x.is_floating_point() else x,
        sample=sample,
        shared=[summary_of(labels, " ".join(f"{total:.4g}" for total in sample))],
    )


def summary_of(labels: list[Tensor], *inputs: Any) -> list[Any]:
    """Of a set too large to compare whole: all its targets, and some of its inputs."""
    return [sum(map(len, labels)), checksum(*(y.double() for y in labels), *inputs)]


def class_names(dataset: Any, count: int) -> list[str]:
    """The set's own names if they cover `count` classes, and otherwise numbers."""
    names = getattr(dataset, "classes", [])
    return [str(name) for name in (names if len(names) >= count else range(count))]


def split_of(labels: list[Tensor], options: Source, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The training rows of the first set, and the test rows of the last."""
    if len(labels) == 2:
        return np.arange(len(labels[0])), np.arange(len(labels[1]))
    return hold_out(np.arange(len(labels[0])), options.test_fraction, seed)


def _labels_of(dataset: Any, seed: int) -> Tensor:
    known = getattr(dataset, "targets", None)
    if known is not None and len(known) == len(dataset):
        listed = np.asarray(known)
        # `targets` saves a pass over the data, unless the items transform it.
        probes = np.linspace(0, len(known) - 1, 32).astype(int).tolist()
        if listed.dtype.kind in "biuf" and all(
            np.array_equal(fetch(dataset, item, seed)[1], listed[item]) for item in probes
        ):
            return torch.tensor(listed)
    return torch.stack([fetch(dataset, item, seed)[1] for item in range(len(dataset))])
