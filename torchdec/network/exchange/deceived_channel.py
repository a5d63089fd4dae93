"""A channel in a simulation in which some agents send false rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .channel import Channel
from .router import Router


def open_channel(router: Router, *arguments: Any, **options: Any) -> Channel:
    """A `Channel` that carries the lies of the router's liars, if it has any."""
    return (DeceivedChannel if router.liars else Channel)(router, *arguments, **options)


class DeceivedChannel(Channel):
    """Adds to each honest result what the liars' messages change in it."""

    def pull(
        self, weights: str | Tensor = "column", part: int = 0, plus: Tensor | None = None
    ) -> Tensor:
        out = super().pull(weights, part, plus)
        matrix = self.route.named_matrix(weights, out) if isinstance(weights, str) else weights
        dense = matrix.to_dense()
        heeded = torch.cat([-dense.sum(1, keepdim=True), dense], 1)[:, self._router.liars.agents]
        return out.add_(torch.einsum("il,ilw->iw", heeded, self._falsehoods(part)))

    def differences(self, part: int, runs: list[slice]) -> Iterator[Tensor]:
        route, lies, liars = self.route, self._falsehoods(part), np.array(self._router.liars.agents)
        for run, found in zip(runs, super().differences(part, runs), strict=True):
            arcs, which = np.nonzero(route.sources[run][:, None] == liars)
            found[arcs] += lies[route.targets[run][arcs], which]
            yield found

    def _falsehoods(self, part: int) -> Tensor:
        """`[receivers, liars, entries]`: how each message differs from the liar's own row."""
        liars, rows = self._router.liars, self.parts[part]
        apart = liars.messages(rows, self.route.mixing.arcs) - rows[liars.agents]
        apart = apart.expand(len(rows), -1, -1).clone()
        apart[liars.agents] = 0  # they do not deceive each other
        return apart
