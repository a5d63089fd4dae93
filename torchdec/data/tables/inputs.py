"""From the rows of tables to a model's inputs, with the scaling that all agents agree on."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._rules import Behaviour
from ...errors import InputError
from ...network import Cause, Network, Summary
from ..image_files import FOLDER_SIZE, MAX_CACHED_BYTES, ImageFiles, open_image, square_pixels
from ..loaded import Examples, LazyExamples, Request
from ..options import Tables
from ..own_files import rounded_up
from . import earlier_columns, sparse
from . import schema as schemas
from .categories import Everyone
from .reading import Files
from .schema import Schema
from .splitting import Parts
from .table import check_dense
from .text_column import NO_TARGET

_MOST_EXPANDED = 2**24  # cells of a table with a column for each category
_LEAST_CELLS = 3  # one or two could be read from their mean and variance


class Inputs(NamedTuple):
    examples: Callable[[Parts, Tensor], Examples]  # of some rows, given their targets
    shape: tuple[int, ...]
    record: dict[str, Any]
    notes: tuple[str, ...] = ()
    prepare: Callable[[Tensor], Tensor] = lambda x: x


@dataclasses.dataclass
class Encoder:
    files: Files
    fitted: Parts  # the rows that decide the scaling
    options: Tables
    request: Request
    network: Network
    everyone: Everyone
    min_count: int

    def inputs(self, schema: Schema, rows_in_all: int) -> Inputs:
        with self.network.ranks.together(Cause.DATA):
            kinds = {table.unit == "image" for table in self.files.tables}
            _check_keys(self.options, self.request, kinds)
            if self.options.text is not None:
                return self._texts(schema)
            if any(kinds):
                return self._images(schema)
        return self._sparse() if self.files.matrices else self._dense(schema, rows_in_all)

    def _texts(self, schema: Schema) -> Inputs:
        assert self.request.base is not None
        base, predicts_next = self.request.base, schema.names[-1] == NO_TARGET
        most = base.most_tokens(self.options.max_tokens)
        x = [base.tokens(table.raw[0].tolist(), most) for table in self.files.tables]

        def examples(parts: Parts, targets: Tensor) -> Examples:
            ids = torch.cat([x[k][rows] for k, rows in parts])
            return Examples(ids, (ids >= 0).sum(1) - 1 if predicts_next else targets)

        full = float(torch.cat([own[:, -1] >= 0 for own in x]).double().mean())
        note = f"{full:.1%} of the texts reach data.max_tokens, and are cut to {most} tokens."
        return Inputs(examples, (most,), {"features": schema.features()}, (note,) * bool(full))

    def _images(self, schema: Schema) -> Inputs:
        """Without a model's own scaling, a fixed one needs no statistics."""
        base, tables = self.request.base, self.files.tables
        side, dtype = self.options.size or FOLDER_SIZE, self.request.dtype
        transform = base.pixels if base else functools.partial(square_pixels, side=side)

        def examples(parts: Parts, targets: Tensor) -> Examples:
            files = ImageFiles(
                [path for k, rows in parts for path in tables[k].raw[0][rows]], transform
            )
            lazy = LazyExamples(files, np.arange(len(targets)), targets)
            fits = not base and 0 < 3 * side**2 * len(lazy) <= MAX_CACHED_BYTES
            return Examples(*lazy.take(torch.arange(len(lazy)))) if fits else lazy

        shape = tuple(transform(open_image(tables[0].raw[0][0])).shape)
        record = {"features": schema.features(), "images": True}
        if base:
            return Inputs(examples, shape, record, prepare=lambda x: x.to(dtype))
        record |= {"mean": [0.5] * 3, "scale": [0.25] * 3}
        return Inputs(examples, shape, record, prepare=lambda x: (x.to(dtype) / 255 - 0.5) / 0.25)

    def _dense(self, schema: Schema, rows_in_all: int) -> Inputs:
        features, tables, request = schema.features(), self.files.tables, self.request
        with self.network.ranks.together(Cause.DATA):
            rows = sum(map(len, tables))
            is_large = rows * len(features) > _MOST_EXPANDED and len(features) > 2 * len(
                schema.names
            )
            is_lazy = is_large and request.statistics.is_exact
            check_dense(1 if is_lazy else rows, len(features), self.options, "The encoded table")
            x = [schema.compact(table) for table in tables]
        fill, mean, scale = self._scaling(x, schema, rows_in_all)
        for feature, *values in zip(
            features, fill.tolist(), mean.tolist(), scale.tolist(), strict=True
        ):
            feature.update(zip(("fill", "mean", "scale"), values, strict=True))

        def encoded(compact: np.ndarray) -> Tensor:
            taken = schema.expanded(compact)
            if request.statistics.is_exact:
                np.copyto(taken, fill, where=np.isnan(taken))
                np.divide(np.subtract(taken, mean, out=taken), scale, out=taken)
            return torch.from_numpy(taken).to(request.dtype)

        def examples(parts: Parts, targets: Tensor) -> Examples:
            taken = np.concatenate([x[k][rows] for k, rows in parts])
            return (
                _Compact(taken, targets, encoded) if is_lazy else Examples(encoded(taken), targets)
            )

        return Inputs(examples, (len(features),), {"features": features})

    def _scaling(self, x: list[np.ndarray], schema: Schema, rows_in_all: int) -> list[np.ndarray]:
        """Each feature's fill, mean and scale."""
        zeros = np.zeros(len(schema.features()))
        if not self.request.statistics.is_exact:
            return [zeros, zeros, zeros + 1]
        # A masked total that lacked a site's few cells would show them, beside one that has them.
        is_masked = self.request.statistics.hides_models
        takes_all = is_masked and Behaviour.SCALED_BY_FITTED_ROWS.holds(self.request.rules)
        least = 1 if takes_all else min(self.min_count, _LEAST_CELLS)
        own = [_moments(x[k][rows], schema, least) for k, rows in self.fitted if len(rows)]
        names = ["=".join(filter(None, (k["column"], k.get("equals")))) for k in schema.features()]
        summaries = self.request.statistics.moments(own, names) if self.options.files else own
        if self.request.earlier:
            return earlier_columns.earlier_scaling(self.request.earlier)
        fill, scale = schemas.pool_moments(summaries, rows_in_all)
        return [fill, fill, scale] if self.options.standardize else [fill, 0 * fill, zeros + 1]

    def _sparse(self) -> Inputs:
        x, earlier = self.files.matrices or [], self.request.earlier
        scale = np.ones(x[0].shape[1])
        if self.options.standardize and self.request.statistics.is_exact:
            own = sparse.largest_entries([x[k][rows] for k, rows in self.fitted])
            own = rounded_up(own) if self.min_count > 1 else own
            scale = np.max(self.everyone(Summary.SCALING, own.tolist()), 0)
            scale[scale == 0] = 1
        scale = np.array(earlier["scale"]) if earlier else scale

        def examples(parts: Parts, targets: Tensor) -> Examples:
            matrix = sparse.scaled([x[k][rows] for k, rows in parts], scale)
            return sparse.SparseExamples(matrix, targets, self.request.dtype)

        record = {"first_index": self.files.first, "scale": scale.tolist()}
        return Inputs(examples, scale.shape, record)


class _Compact(Examples):
    """Rows whose categories get their columns of 0 and 1 only when they are taken."""

    def __init__(
        self, cells: np.ndarray, y: Tensor, encode: Callable[[np.ndarray], Tensor]
    ) -> None:
        super().__init__(torch.from_numpy(cells), y)
        self._encode = encode

    def take(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        cells, y = super().take(rows)
        return self._encode(cells.flatten(0, -2).numpy()).unflatten(0, rows.shape), y


def _moments(compact: np.ndarray, schema: Schema, least: int) -> list[list[float]]:
    lots = math.ceil(len(compact) * len(schema.features()) / _MOST_EXPANDED)
    if lots == 1:
        return schemas.moments(schema.expanded(compact), least)
    parts = [
        schemas.moments(schema.expanded(own), 1)
        for own in np.array_split(compact, 4 * lots)
        if len(own)
    ]
    joined = schemas.joined_moments(parts)
    return [(own * (joined[0] >= least)).tolist() for own in joined]


def _check_keys(options: Tables, request: Request, are_images: set[bool]) -> None:
    has_text, has_images = options.text is not None, any(are_images)
    faults = [
        (len(are_images) > 1, "Some data paths are folders and some are files. Use one kind"),
        (has_text and not request.base, "data.text needs model.name=pretrained. Set that too"),
        (
            request.base and not (has_text or has_images),
            "A pretrained model reads text or images. Name the column of text in data.text",
        ),
        (options.max_tokens and not has_text, "data.max_tokens needs data.text. Unset it"),
        (
            options.size and (request.base or not has_images),
            "data.size is for image folders, and a pretrained model has its own. Unset it",
        ),
    ]
    for reason in (reason for applies, reason in faults if applies):
        raise InputError(f"{reason}.")
