"""Standardizing by noisy statistics. Under a budget, the loaders leave the inputs as they are."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import listing
from ...config import Config
from ...data.loaded import Examples, Loaded, Request
from ...data.tables.table import name_key
from ...errors import InputError
from ...privacy.statistics import NoisyStatistics

LIMIT = 4.0  # of a standardized input, since a noisy scale may be far too small


@dataclasses.dataclass
class NoisyScaling:
    statistics: NoisyStatistics
    data: Loaded
    shards: Sequence[Tensor]  # each local agent's rows of `data.train`
    config: Config
    request: Request

    def apply(self) -> None:
        """Change `data.record` and `data.prepare`."""
        record, keys = self.data.record, self.config.data_keys
        if "features" in record and not (self.request.base or record.get("images")):
            self._table(keys["standardize"], keys["missing"] == "fill")
        elif self.config.privacy and self.config.privacy.ranges:
            raise InputError("privacy.ranges is for the columns of a dense table. Unset it.")
        elif "mean" in record and not record.get("images") and keys["standardize"]:
            is_image = self.data.train.take(torch.tensor([0]))[0].dtype == torch.uint8
            self._images() if is_image else self._arrays()

    def _table(self, standardize: bool, fills: bool) -> None:
        features = self.data.record["features"]
        numeric = [k for k, feature in enumerate(features) if "equals" not in feature]
        names = [features[k]["column"] for k in numeric]
        declared = self._declared_ranges(names)
        if earlier := self.request.earlier:
            features[:] = earlier["features"]
        elif numeric and (standardize or fills):
            shards = [self._inputs(rows)[:, numeric, None] for rows in self.shards]
            for k, *found in zip(numeric, *self._estimate(shards, names, declared), strict=True):
                features[k]["fill"] = found[0]
                if standardize:
                    features[k] |= {"mean": found[0], "scale": found[1], "limit": LIMIT}
        limits = [feature.get("limit", np.inf) for feature in features]
        self._prepare_by(*([f[key] for f in features] for key in ("fill", "mean", "scale")), limits)

    def _arrays(self) -> None:
        has_one_scale = len(self.data.input_shape) > 1 or self.config.data.name == "digits"  # type: ignore[union-attr]
        groups = 1 if has_one_scale else self.data.input_shape[0]
        shards = [self._inputs(rows).reshape(len(rows), groups, -1) for rows in self.shards]
        mean, scale = self._estimate(shards, list(map(str, range(groups))), {})
        self.data.record |= {"mean": mean, "scale": scale, "limit": LIMIT}
        self._prepare_by(mean, mean, scale, [LIMIT])

    def _images(self) -> None:
        def powers(place: int) -> np.ndarray:
            parts = [_pixel_powers(self.data.train, rows) for rows in self.shards[place].split(512)]
            return torch.cat(parts, 1).numpy()

        channels, dtype = self.data.input_shape[0], self.request.dtype
        mean, scale = self.statistics.moments(powers, ["pixels", channels], channels, self._rows)
        mean, scale = (mean + 1) / 2, scale / 2
        self.data.record |= {"mean": mean.tolist(), "scale": scale.tolist()}
        shift, divisor = (torch.tensor(255 * v, dtype=dtype).view(-1, 1, 1) for v in (mean, scale))
        self.data.prepare = lambda x: x.to(dtype).sub_(shift).div_(divisor)

    def _estimate(
        self, shards: list[np.ndarray], names: list[str], declared: dict[int, Any]
    ) -> tuple[list[float], list[float]]:
        """The mean and the deviation of each group of `[rows, groups, cells]`."""
        ends = np.array([declared.get(k, (0.0, 0.0)) for k in range(len(names))], float).T
        if unknown := [k for k in range(len(names)) if k not in declared]:
            own = [shard[:, unknown] for shard in shards]
            ends[:, unknown] = self.statistics.ranges(own, [names[k] for k in unknown], self._rows)
        middle, half = ends.mean(0), (ends[1] - ends[0]) / 2

        def powers(place: int) -> np.ndarray:
            u = ((shards[place] - middle[:, None]) / half[:, None]).clip(-1, 1)
            return np.nan_to_num(np.stack([~np.isnan(u), u, u**2])).mean(3)

        found = self.statistics.moments(powers, [names, ends.tolist()], len(names), self._rows)
        return (middle + half * found[0]).tolist(), (half * found[1]).tolist()

    def _declared_ranges(self, names: list[str]) -> dict[int, Any]:
        assert self.config.privacy is not None
        places, given = {name_key(n): k for k, n in enumerate(names)}, self.config.privacy.ranges
        for name, (low, high) in (given or {}).items():
            if name_key(name) not in places or not low < high:
                raise InputError(
                    f"privacy.ranges gives {name!r} the range [{low:g}, {high:g}]. Give a lower "
                    f"and a higher end, for any of the columns of numbers: {listing(names)}."
                )
        return {places[name_key(name)]: ends for name, ends in (given or {}).items()}

    def _prepare_by(self, *values: list[float]) -> None:
        fill, mean, scale, limit = (torch.tensor(own, dtype=self.request.dtype) for own in values)
        self.data.prepare = lambda x: ((x.where(x == x, fill) - mean) / scale).clamp_(-limit, limit)

    def _inputs(self, rows: Tensor) -> np.ndarray:
        return self.data.train.take(rows)[0].double().numpy()

    @property
    def _rows(self) -> int:
        return int(self.data.sizes.sum())


def _pixel_powers(images: Examples, rows: Tensor) -> Tensor:
    u = images.take(rows)[0].flatten(2).float().div_(127.5).sub_(1)
    return torch.stack([torch.ones(u.shape[:2]), u.mean(2), u.square_().mean(2)])
