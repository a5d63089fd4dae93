"""From the rows of tables to a model's inputs, with the scaling that all agents agree on."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...network import Cause, Network, Summary
from ..loaded import Examples, Request
from ..options import Tables
from ..own_files import rounded_up
from . import earlier_columns, sparse
from . import schema as schemas
from .categories import Everyone
from .reading import Files
from .schema import Schema
from .splitting import Parts
from .table import check_dense

_LEAST_CELLS = 3  # one or two could be read from their mean and variance


class Inputs(NamedTuple):
    examples: Callable[[Parts, Tensor], Examples]  # of some rows, given their targets
    shape: tuple[int, ...]
    record: dict[str, Any]


@dataclasses.dataclass
class Encoder:
    files: Files
    fitted: Parts  # the rows that decide the scaling
    options: Tables
    request: Request
    network: Network
    everyone: Everyone
    min_count: int

    def dense(self, schema: Schema, rows_in_all: int) -> Inputs:
        features, tables, request = schema.features(), self.files.tables, self.request
        with self.network.ranks.together(Cause.DATA):
            check_dense(sum(map(len, tables)), len(features), self.options, "The encoded table")
            x = [schema.inputs(table) for table in tables]
        fill, mean, scale = self._scaling(x, rows_in_all)
        for feature, *values in zip(
            features, fill.tolist(), mean.tolist(), scale.tolist(), strict=True
        ):
            feature.update(zip(("fill", "mean", "scale"), values, strict=True))

        def examples(parts: Parts, targets: Tensor) -> Examples:
            taken = np.concatenate([x[k][rows] for k, rows in parts])
            if not request.has_budget:
                np.copyto(taken, fill, where=np.isnan(taken))
                np.divide(np.subtract(taken, mean, out=taken), scale, out=taken)
            return Examples(torch.from_numpy(taken).to(request.dtype), targets)

        return Inputs(examples, (len(features),), {"features": features})

    def _scaling(self, x: list[np.ndarray], rows_in_all: int) -> list[np.ndarray]:
        """Each feature's fill, mean and scale."""
        zeros = np.zeros(x[0].shape[1])
        if self.request.has_budget:
            return [zeros, zeros, zeros + 1]
        least = min(self.min_count, _LEAST_CELLS)
        own = [schemas.moments(x[k][rows], least) for k, rows in self.fitted]
        summaries = [one for told in self.everyone(Summary.SCALING, own) for one in told]
        if self.request.earlier:
            return earlier_columns.earlier_scaling(self.request.earlier)
        fill, scale = schemas.pool_moments(summaries, rows_in_all)
        return [fill, fill, scale] if self.options.standardize else [fill, 0 * fill, zeros + 1]

    def sparse(self) -> Inputs:
        x, earlier = self.files.matrices or [], self.request.earlier
        scale = np.ones(x[0].shape[1])
        if self.options.standardize and not self.request.has_budget:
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
