"""A data set as one process holds it."""

import math
import random
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .._checks import listing
from .._random import derive_seed
from .._rules import RULES
from ..errors import InputError
from ..targets import Target
from .statistics import Statistics


class Examples:
    """Inputs and targets in tensors."""

    is_stored = True  # otherwise each is made anew, and may differ from time to time

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x, self.y = x, y

    def __len__(self) -> int:
        return len(self.y)

    def targets(self) -> Tensor:
        return self.y

    def take(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The examples at `rows`, with its dimensions in front."""
        flat = rows.reshape(-1)
        x, y = self.x.index_select(0, flat), self.y.index_select(0, flat)
        return x.view(*rows.shape, *x.shape[1:]), y.view(*rows.shape, *y.shape[1:])


class LazyExamples(Examples):
    """Some items of a `Dataset`, fetched when they are needed.

    Its random transforms follow from torch's current seed and the item, not from the placement.
    """

    is_stored = False

    def __init__(self, dataset: Any, items: np.ndarray, labels: Tensor) -> None:
        self._dataset, self._items, self._labels = dataset, items, labels

    def __len__(self) -> int:
        return len(self._items)

    def targets(self) -> Tensor:
        return self._labels[self._items]

    def take(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        items, seed = self._items[rows.reshape(-1).numpy()], torch.initial_seed()
        with torch.random.fork_rng(devices=[]):
            pairs = [fetch(self._dataset, item, seed) for item in items.tolist()]
        if len({x.shape for x, _ in pairs}) > 1:
            shapes = sorted({tuple(x.shape) for x, _ in pairs})[:3]
            raise InputError(
                f"The data set's inputs differ in shape: {shapes}. Resize or pad them."
            )
        x, y = torch.stack([x for x, _ in pairs]), self._labels[items]
        return x.unflatten(0, rows.shape), y.unflatten(0, rows.shape)


class Selection(Examples):
    """Some rows of other examples, with no copy."""

    def __init__(self, whole: Examples, rows: Tensor) -> None:
        self._whole, self._rows, self.is_stored = whole, rows, whole.is_stored

    def __len__(self) -> int:
        return len(self._rows)

    def targets(self) -> Tensor:
        return self._whole.targets()[self._rows]

    def take(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self._whole.take(self._rows[rows])


def has_target(y: Tensor) -> Tensor:
    """For each row. One without a target has NaN there, or the class −1."""
    return (y == y if y.is_floating_point() else y >= 0).reshape(len(y), -1).all(1)


def seed_everything(seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)


def fetch(dataset: Any, item: int, seed: int) -> tuple[Tensor, Tensor]:
    seed_everything(derive_seed(seed, item))
    try:
        pair = dataset[item]
    except OSError as error:
        raise InputError(f"Item {item} of the data set cannot be read: {error}") from error
    try:
        x, y = pair
        return torch.as_tensor(x), torch.as_tensor(y)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"Item {item} of the data set must be a pair of tensors, arrays or numbers, "
            f"(input, target): {error}."
        ) from error


@dataclass
class TableFacts:
    """What only the loader of a table knows of the rows that a run uses."""

    read_rows: int | None  # in all; None if they may not be told
    read_by_site: list[int] | None  # None if one table is dealt out
    event: str | None
    min_count: int  # a site's smaller counts are not shown
    times: np.ndarray | None  # of follow-up or exposure, for each local row that is fitted
    undivided: Examples | None  # the training rows of a table that is dealt out, as one lot
    groups: np.ndarray | None = None  # of the rows of `undivided`, or else of the local fitted ones


@dataclass
class Loaded:
    train: Examples  # the rows of this process's agents, one agent after another
    sizes: np.ndarray  # the number of training rows of every agent in the network
    test: Examples
    test_rows: int  # in all
    input_shape: tuple[int, ...]
    classes: list[str] | None  # None for a numeric target
    record: dict[str, Any]  # what it takes to apply the model to new rows
    sequences: bool = False  # whether an example is tokens, with a target for each
    has_own_files: bool = False  # whether each agent has one that no other rank opens
    has_exact_statistics: bool = True
    test_is_split: bool = False  # whether each process holds only its own agents' test rows
    test_owners: np.ndarray | None = None  # the agent of each row of `test`, if they have any
    validation: Examples | None = None  # held out of this process's training rows
    validation_sizes: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # as `sizes`
    owner_names: list[str] | None = None  # of the agents, if the data and not the graph has them
    withheld_classes: list[int] = field(default_factory=list)  # too rare here to be spoken of
    prepare: Callable[[Tensor], Tensor] = lambda x: x  # from stored inputs to the model's
    augment: Callable[[Tensor, int], Tensor] | None = None  # of a step's stored inputs
    sample: list[float] = field(default_factory=list)  # tells changed inputs, where `record` cannot
    for_prediction: dict[str, Any] = field(default_factory=dict)  # more than tells the data apart
    notes: list[str] = field(default_factory=list)
    is_sparse: bool = False  # whether inputs come as sparse COO tensors
    shared: list[Any] = field(default_factory=list)  # rows and checksum of what all ranks hold
    groups: np.ndarray | None = None  # of each row of `train`, before any is held out to validate
    description: list[dict[str, Any]] = field(default_factory=list)  # the lines of describe.csv
    warnings: list[dict[str, Any]] | None = None  # None unless the data is a table
    table: TableFacts | None = None
    own_checksums: dict[str, str] = field(default_factory=dict)  # by agent; they are never sent
    shared_checksum: str = ""  # of `shared`, also where that may not be sent

    @property
    def is_fixed(self) -> bool:
        """Whether a training row is the same each time that it is taken."""
        return self.train.is_stored and self.augment is None

    @property
    def validation_rows(self) -> int:
        return int(self.validation_sizes.sum())

    def shards(self, local: range) -> tuple[Tensor, ...]:
        """Each local agent's rows of `train`."""
        return torch.arange(len(self.train)).split(self.sizes[local].tolist())

    def with_targets(self, local: range) -> "Loaded":
        """A copy without the rows that a private run keeps in place although it cannot use them."""
        kept: dict[str, Any] = {}
        for part, sizes in (("train", "sizes"), ("validation", "validation_sizes"), ("test", "")):
            if (whole := getattr(self, part)) is None or not len(whole):
                continue
            usable = has_target(whole.targets())
            kept[part] = Selection(whole, usable.nonzero()[:, 0])
            if sizes:
                kept[sizes] = counts = getattr(self, sizes).copy()
                counts[local] = [int(own.sum()) for own in usable.split(counts[local].tolist())]
            elif self.test_owners is not None:
                kept["test_owners"] = self.test_owners[usable.numpy()]
        return replace(self, **kept)

    def facts(self) -> dict[str, Any]:
        """What was understood. A stored run is known by them too, so they must not change."""
        rows, classes = int(self.sizes.sum()), self.classes
        return {
            "rows": rows + self.validation_rows + self.test_rows,
            "training rows": rows,
            **({"validation rows": self.validation_rows} if self.validation_rows else {}),
            "test rows": self.test_rows,
            "features": math.prod(self.input_shape),
            "classes": f"{len(classes)} ({listing(classes)})" if classes else "none",
            "rows per agent": f"{self.sizes.min()} to {self.sizes.max()}",
        }


class Preprocessing(Protocol):
    """A model's own way to turn texts or images into its inputs."""

    def most_tokens(self, wanted: int | None) -> int: ...

    def tokens(self, texts: list[str], most: int) -> Tensor:
        """`[texts, most]`, with −1 after the end of each."""

    def pixels(self, image: Any) -> Tensor: ...


@dataclass(frozen=True)
class Request:
    """What the run asks of its data."""

    classify: bool
    dtype: torch.dtype
    seed: int
    statistics: Statistics
    prefers_sparse: bool = True  # otherwise a sparse file is made dense if that fits
    rules: int = RULES  # those that a stored run began with
    earlier: dict[str, Any] | None = None  # the record of a model that goes on learning
    site: str | None = None  # this rank's name, if its number may change
    base: Preprocessing | None = None
    target: Target = Target(
        torch.sub
    )  # only its ways to check and store a table's targets are used
    describes: bool = False  # the files as written, in place of the rows that are used

    def split_key(self, agent: int) -> int:
        """It decides which of an agent's own rows are held out, so a site's must stay the same."""
        return agent if self.site is None else zlib.crc32(self.site.encode())


def checksum(*parts: Any) -> str:
    """Of arrays and texts. Single precision hides the last bits in which machines differ."""
    total = 0
    for part in parts:
        if isinstance(part, str):
            total = zlib.crc32(part.encode(errors="replace"), total)
            continue
        values = np.asarray(part)
        with np.errstate(over="ignore"):
            kind = np.float32 if values.dtype.kind == "f" else np.int64
            total = zlib.crc32(np.ascontiguousarray(values, kind).data, total)
    return f"{total:08x}"
