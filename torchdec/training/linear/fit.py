"""What the data tells of a linear model: its curvature, and how far a fit is from done."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor, nn

from ...data.own_files import rounded_up
from ...data.statistics import Statistics
from ...network import Network, Summary
from ...targets import Target

_LONG = 100  # times the squared length of the median row


@dataclass
class LinearFit:
    network: Network
    statistics: Statistics
    target: Target
    shards: Callable[[], Iterable[tuple[Tensor, Tensor]]]  # of the local agents
    sizes: np.ndarray  # of all agents' shards
    bias: bool
    batch: int | None  # None for full gradients
    decay: Tensor  # of each column
    prox_of: Callable[[int], Any]  # of the weight and of the bias
    rounds_up: bool  # whether the largest row is rounded, since it would tell of a cell
    own_biases: Tensor | None = None  # of the local agents, if each trains its own

    def curvatures(self, column_steps: Tensor | None) -> np.ndarray:
        own = []
        for x, _, share in self._weighted_shards():
            whole, largest = _squared_norms(x, column_steps)
            own.append(float(self._in_a_batch(whole / len(x), largest)) * share)
        everyone = np.zeros(len(self.sizes))
        everyone[self.sizes > 0] = self.statistics.by_agent(
            Summary.CURVATURE, own, int(np.count_nonzero(self.sizes))
        )
        return self.target.curvature * everyone

    def column_curvatures(self) -> Tensor:
        """The largest curvature along each input, and then along the bias."""
        each = (
            self._in_a_batch(*_column_squares(x)) * share for x, _, share in self._weighted_shards()
        )
        own = functools.reduce(torch.maximum, each, 0 * self.decay)
        return self.target.curvature * self.statistics.bound(Summary.CURVATURE, own)

    def has_long_rows(self) -> bool:
        """Whether a few rows of some agent are so long that they alone decide the step."""
        lengths = (x.square().sum(1).to_dense() for x, _ in self.shards())
        found = any(own.max() > _LONG * own.median() for own in lengths)
        return bool(self.statistics.bound(Summary.CURVATURE, torch.tensor([1.0 * found])))

    def slope_left(self, model: nn.Module) -> float:
        """The pooled objective's slope at `model` over the loss's at 0, in each column's unit."""
        ranks, parts = self.network.ranks, [p.detach().cpu().double() for p in model.parameters()]
        weights = torch.cat([p.view(len(p), -1) for p in parts], 1)
        both = torch.stack([weights, 0 * weights]).requires_grad_()
        squares = weights.new_zeros(weights.shape[1])
        places, bias_slopes = np.flatnonzero(self.sizes[self.network.local]), []
        for place, (x, y, _) in zip(places, self.padded_shards(), strict=True):
            squares += _column_squares(x)[0] * len(x)
            shift = torch.zeros_like(weights[:, -1], requires_grad=True)
            if self.own_biases is not None:
                shift.data = self.own_biases[place].detach().cpu().double() - weights[:, -1]
            self.target.losses(x @ both[0].T + shift, y).sum().backward()
            self.target.losses(x @ both[1].T, y).sum().backward()
            decay = len(x) * self.decay[-1] * (weights[:, -1] + shift.detach())
            bias_slopes.append(decay if shift.grad is None else decay + shift.grad)
        slopes = torch.zeros_like(both) if both.grad is None else both.grad
        if self.own_biases is not None:  # each site's must vanish by itself
            slopes[0, :, -1] = sum(own.abs() for own in bias_slopes)
            weights[:, -1] = 0
        rows = sum(ranks.values(Summary.SIZES, int(self.sizes[self.network.local].sum())))
        slope, first = ranks.sum_(Summary.GRADIENT, slopes) / rows
        squares = ranks.sum_(Summary.CURVATURE, squares) / rows + self.decay
        slope += self.decay * weights
        step, count = (
            1 / (self.target.curvature * float(squares.sum()) or 1),
            len(self.network.local),
        )
        squares = squares.where(squares > 0, math.inf)  # no row has such a column
        for index, (x, own) in enumerate(
            zip(parts, slope.split(parts[0].shape[1], 1), strict=False)
        ):
            if (prox := self.prox_of(index)) is not None:
                moved = prox((x - step * own.view_as(x)).expand(count, *x.shape), step)[0]
                own.copy_((x - moved).view_as(own) / step)
        left, whole = ((g.square() / squares).sum().item() for g in (slope, first))
        return ranks.first(Summary.SIGNALS, math.sqrt(left / max(whole, 1e-300)))

    def padded_shards(self) -> Iterator[tuple[Tensor, Tensor, float]]:
        """Each agent's inputs, with a column of ones for a bias, its targets and its weight."""
        for x, y in self.shards():
            ones = torch.ones(len(x), int(self.bias), dtype=torch.float64)
            x = torch.cat([x.double(), ones.to_sparse() if x.is_sparse else ones], 1)
            x = x.coalesce() if x.is_sparse else x
            yield x, y.double() if y.is_floating_point() else y, len(x) / float(self.sizes.mean())

    def _in_a_batch(self, mean: Tensor, largest: Tensor) -> Tensor:
        """In a small batch, the largest row counts too."""
        if self.batch and self.rounds_up:
            largest = torch.as_tensor(rounded_up(largest.numpy())).to(mean)
        return mean + (largest - mean) / self.batch if self.batch else mean

    def _weighted_shards(self) -> Iterator[tuple[Tensor, Tensor, float]]:
        """A class weight bends the loss as a longer row would."""
        for x, y, share in self.padded_shards():
            weights = self.target.row_weights(y)
            yield x if weights is None else x * weights.sqrt()[:, None], y, share


def _column_squares(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's mean square, and its largest."""
    if not x.is_sparse:
        return x.square().mean(0), x.square().amax(0)
    columns, squares = x.indices()[1], x.values().square()
    zeros = squares.new_zeros(x.shape[1])
    return zeros.index_add(0, columns, squares) / len(x), zeros.scatter_reduce(
        0, columns, squares, "amax"
    )


def _squared_norms(x: Tensor, column_steps: Tensor | None) -> tuple[Tensor, Tensor]:
    """The squared spectral norm, and the largest of a row, once the columns are scaled."""
    if not x.is_sparse:
        x = x if column_steps is None else x * column_steps.sqrt().to(x)
        gram = x.T @ x if len(x) > x.shape[1] else x @ x.T
        return torch.linalg.eigvalsh(gram)[-1], x.square().sum(1).max()
    (rows, columns), values = x.indices(), x.values()
    values = values if column_steps is None else values * column_steps.sqrt().to(values)[columns]
    matrix = sp.csr_array((values.numpy(), (rows.numpy(), columns.numpy())), tuple(x.shape))
    largest = matrix.multiply(matrix).sum(1).max()
    if len(x) < 3 or largest == 0:  # too little for Lanczos' method
        whole = np.linalg.eigvalsh((matrix[:2] @ matrix[:2].T).toarray())[-1]
    else:
        gram = LinearOperator((len(x),) * 2, lambda v: matrix @ (matrix.T @ v), dtype=np.float64)
        start = np.random.default_rng(0).normal(size=len(x))
        whole = eigsh(gram, 1, v0=start, tol=1e-13, return_eigenvectors=False)[0]
    return torch.tensor(whole), torch.tensor(largest)
