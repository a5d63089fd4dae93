"""torchvision's data sets, standardized per channel, with the usual augmentation."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import listing
from .._random import uniform_rows
from .._rules import Behaviour
from ..errors import InputError
from ..files.cells import to_number
from ..network import Cause, Network, Summary
from .datasets import class_names, share_out, split_of, summary_of
from .image_files import MAX_CACHED_BYTES
from .image_sets import open_sets
from .loaded import Examples, LazyExamples, Loaded, Request, checksum
from .options import Images

_NOT_MIRRORED = ("MNIST", "EMNIST", "KMNIST", "QMNIST", "SVHN", "USPS", "SEMEION", "GTSRB")


def names() -> list[str]:
    from torchvision import datasets

    return [name for name in datasets.__all__ if name[0].isupper()]


def load_images(name: str, options: Images, network: Network, request: Request) -> Loaded:
    if request.base:
        with network.ranks.together(Cause.DATA):
            return _preprocessed(name, options, network, request)
    with network.ranks.together(Cause.DATA):
        sets = open_sets(name, options, not Behaviour.NAMED_IMAGE_SPLITS.holds(request.rules))
        labels = [_labels_of(dataset, name) for dataset in sets]
        probes = [sets[0][k][0] for k in range(0, len(labels[0]), len(labels[0]) // 16 + 1)]
        if len(shapes := sorted({tuple(image.shape[1:]) for image in probes})) > 1:
            raise InputError(f"{name}'s images differ in size: {listing(shapes)}. Set data.size.")
        shared = summary_of(labels, *probes)
        train_rows, test_rows = split_of(labels, options, request.seed)
        own, sizes = share_out(labels[0], train_rows, options, network, request.seed)
        count = max(int(y.max()) for y in labels) + 1
        labels = _targets(labels, class_names(sets[0], count), name, request)
        train, test = _held(sets[0], own, labels[0]), _held(sets[-1], test_rows, labels[-1])
        shape = tuple(train.take(torch.tensor([0]))[0].shape[1:])
        sums = _channel_sums(train) if options.standardize and request.statistics.is_exact else None
    mean, scale = torch.tensor([[0.0], [255.0]], dtype=torch.float64).expand(2, shape[0])
    if sums is not None:  # whole numbers, so the pooled ones are the same on any placement
        pixels, total, squares = request.statistics.sum(Summary.SCALING, sums).double()
        mean = total / pixels
        scale = (squares / pixels - mean**2).sqrt().clamp_min(1)
    shift, divisor = (values.to(request.dtype).view(-1, 1, 1) for values in (mean, scale))
    classes = class_names(sets[0], count)
    record = {"classes": classes, "mean": (mean / 255).tolist(), "scale": (scale / 255).tolist()}
    loaded = Loaded(
        train, sizes, test, len(test), shape, classes if request.classify else None, record
    )
    loaded.shared, loaded.shared_checksum = (
        [shared],
        checksum(shared[1], test.x) if test.is_stored else "",
    )
    loaded.prepare = lambda x: x.to(request.dtype).sub_(shift).div_(divisor)
    is_grey = all(torch.equal(image[0], image[-1]) for image in probes)
    is_colour = shape[0] == 3 and not (is_grey and Behaviour.FOLDERS_AS_SHOWN.holds(request.rules))
    if is_colour if options.augment is None else options.augment:
        loaded.augment = functools.partial(
            shift_and_flip, agents=network.local, seed=request.seed, flip=name not in _NOT_MIRRORED
        )
    return loaded


def _targets(labels: list[Tensor], classes: list[str], name: str, request: Request) -> list[Tensor]:
    """For a quantity, a folder's name is the number."""
    if request.classify:
        return labels
    if name != "ImageFolder" or not Behaviour.FOLDERS_AS_SHOWN.holds(request.rules):
        return [y.to(request.dtype) for y in labels]
    if words := [own for own in classes if to_number(own) is None]:
        raise InputError(
            f"This loss needs numbers, but there are folders named {listing(words)}. Name each "
            "after its number, or set loss: cross_entropy."
        )
    return [torch.tensor(list(map(to_number, classes)), dtype=request.dtype)[y] for y in labels]


def _preprocessed(name: str, options: Images, network: Network, request: Request) -> Loaded:
    assert request.base is not None
    if options.size or options.augment:
        raise InputError("This model prepares images itself. Unset data.size and augment.")
    sets = open_sets(name, options, transform=request.base.pixels)
    labels = [_labels_of(dataset, name) for dataset in sets]
    train_rows, test_rows = split_of(labels, options, request.seed)
    own, sizes = share_out(labels[0], train_rows, options, network, request.seed)
    classes = class_names(sets[0], max(int(y.max()) for y in labels) + 1)
    classes_or_none, shared = classes if request.classify else None, [summary_of(labels)]
    labels = _targets(labels, classes, name, request)
    train, test = (
        LazyExamples(sets[0], own, labels[0]),
        LazyExamples(sets[-1], test_rows, labels[-1]),
    )
    shape, record = tuple(sets[0][0][0].shape), {"classes": classes_or_none, "images": True}
    loaded = Loaded(train, sizes, test, len(test), shape, classes_or_none, record, shared=shared)
    loaded.prepare = lambda x: x.to(request.dtype)
    return loaded


def shift_and_flip(images: Tensor, step: int, *, agents: range, seed: int, flip: bool) -> Tensor:
    """Random crops of `[agents, batch, channels, height, width]`, padded by an eighth a side."""
    count, batch, channels, height, width = images.shape
    pad = min(height, width) // 8
    draws = torch.from_numpy(uniform_rows((seed, step, 4), agents[:count], 3 * batch)).reshape(
        -1, 3, 1
    )
    rows = (draws[:, 0] * (2 * pad + 1)).long() + torch.arange(height)
    columns = (draws[:, 1] * (2 * pad + 1)).long() + torch.arange(width)
    if flip:
        columns = torch.where(draws[:, 2] < 0.5, columns.flip(1), columns)
    places = (rows[:, :, None] * (width + 2 * pad) + columns[:, None, :]).view(count * batch, 1, -1)
    padded = torch.nn.functional.pad(images, (pad,) * 4).view(count * batch, channels, -1)
    return padded.gather(2, places.expand(-1, channels, -1)).view(images.shape)


def _labels_of(dataset: Any, name: str) -> Tensor:
    found = (getattr(dataset, key, None) for key in ("targets", "labels", "_labels", "y"))
    known = next((y for y in found if y is not None and np.ndim(y) == 1), None)
    labels = [label for _, label in dataset] if known is None else known
    if not all(
        np.ndim(label) == 0 and np.asarray(label).dtype.kind in "iu" for label in labels[:9]
    ):
        raise InputError(f"{name} has no class per image. Wrap it in a Dataset of your own.")
    return torch.tensor(np.asarray(labels)).long()


def _held(dataset: Any, rows: np.ndarray, labels: Tensor) -> Examples:
    """`rows` of the set as bytes in memory if they fit, so that the rest of it can be dropped."""
    lazy = LazyExamples(dataset, rows, labels)
    first, raw = dataset[0][0], getattr(dataset, "data", None)
    if raw is not None and np.ndim(raw) in (3, 4):
        raw = torch.as_tensor(raw)
        for layout in [raw[:, None]] if raw.ndim == 3 else [raw.permute(0, 3, 1, 2), raw]:
            if layout[0].shape == first.shape and torch.equal(layout[0], first):
                return Examples(layout[rows].contiguous(), labels[rows])
    if not 0 < first.numel() * len(rows) <= MAX_CACHED_BYTES:
        return lazy
    return Examples(*lazy.take(torch.arange(len(rows))))


def _channel_sums(images: Examples) -> Tensor:
    sums = []
    for rows in torch.arange(len(images)).split(1024):
        x = images.take(rows)[0].transpose(0, 1).flatten(1).int()
        sums.append(torch.stack([torch.full((len(x),), x.shape[1]), x.sum(1), x.square().sum(1)]))
    return torch.stack(sums).sum(0)
