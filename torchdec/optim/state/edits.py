"""Notices that a script has changed the weights between two steps."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .parameters import with_agents

_SAMPLED = 32  # entries of each parameter
_SAVED = ("sample_before", "sample_after", "edited", "edited_far", "edited_before")


class EditWatch:
    """Compares evenly spread entries of each parameter with what the last step left there.

    An edit is a *jump*, such as loading other weights, unless it looks like a projection: the
    parameter was edited in the round before too, and by no more than twice the last step's move.
    All that it remembers is in `saved`, with a row for each local agent.
    """

    def __init__(self, parameters: list[Tensor], saved: dict[str, Any], like: Tensor) -> None:
        self._parameters, self._saved, self._like = parameters, saved, like
        self._places: list[int] = []
        self._views: list[Tensor] = []
        widths = [self._entries(parameter).shape[1] for parameter in parameters]
        self._owners = torch.from_numpy(np.repeat(np.arange(len(widths)), widths)).to(like.device)
        sample = self._sample()
        for name in _SAVED:  # a group that was added has its columns at the end
            fresh = sample.clone() if name in _SAVED[:2] else like.new_zeros(len(like), len(widths))
            held = torch.as_tensor(saved.get(name, fresh[:, :0])).to(like)
            fresh[:, : held.shape[1]] = held
            saved[name] = fresh

    def before_step(self) -> None:
        saved, now = self._saved, self._sample()
        before, after = saved["sample_before"], saved["sample_after"]
        if not (now.is_cpu and torch.equal(now, after)):  # asking a GPU would wait for it
            edit, move = self._squares(now - after), self._squares(after - before)
            saved["edited"] += edit > 0
            saved["edited_far"] += edit > 4 * move
        saved["sample_before"] = saved["sample_after"] = now

    def after_step(self) -> None:
        self._saved["sample_after"] = self._sample()

    def jumped(self) -> list[int]:
        """The numbers of the parameters that have jumped in this round, at any local agent."""
        edited, far, earlier = torch.stack([self._saved[name] for name in _SAVED[2:]]).cpu() > 0
        return (far | (edited & ~earlier)).any(0).nonzero().flatten().tolist()

    def begin_round(self) -> None:
        self._saved["edited_before"].copy_(self._saved["edited"])
        self._saved["edited"].zero_()
        self._saved["edited_far"].zero_()

    def _squares(self, change: Tensor) -> Tensor:
        total = torch.zeros_like(self._saved["edited"])
        return total.index_add_(1, self._owners, change.square())

    def _sample(self) -> Tensor:
        places = [parameter.data_ptr() for parameter in self._parameters]
        if places != self._places or not all(places):  # a DTensor tells no address
            self._views = list(map(self._entries, self._parameters))
            is_view = all(parameter.is_contiguous() for parameter in self._parameters)
            self._places = places if is_view else []
        sample = torch.cat(self._views, 1) if len(places) > 1 else self._views[0].clone()
        return sample if sample.dtype is self._like.dtype else sample.to(self._like.dtype)

    @staticmethod
    def _entries(parameter: Tensor) -> Tensor:
        rows = with_agents(parameter)
        size = rows[0].numel()
        stride = max(math.ceil(size / _SAMPLED), 1)
        while math.gcd(stride, max(size, 1)) > 1:  # or it would miss most columns of a matrix
            stride += 1
        if rows.is_contiguous():
            return rows.view(len(rows), size)[:, ::stride]
        index = np.unravel_index(np.arange(0, size, stride), (1, *rows.shape[1:]))
        places: Any = (slice(None), *map(torch.from_numpy, index))
        return rows[:, None][places]
