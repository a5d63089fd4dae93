"""Anderson's extrapolation, with a block of steps as the map."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

_MOST_BLOCKS, _FEWEST_BLOCKS, _MOST_BYTES = 60, 3, 2**30


@dataclasses.dataclass
class History:
    """What all ranks know alike of the remembered blocks."""

    blocks: int = 0  # since the memory was last emptied
    gram: list[list[float]] = dataclasses.field(default_factory=list)  # of their moves
    least: float = math.inf  # the shortest of their moves
    left: float = math.inf  # the length of the last combination of the moves
    stride: float = 0.0  # the blocks that the last start has skipped along a steady drift


class Extrapolation:
    """Starts each block from that combination of the last blocks' ends whose moves cancel best.

    Where they do not cancel, the state drifts steadily, as it does along a face of a polytope.
    The start then skips ahead along that drift, twice as far each time.
    """

    def __init__(self, like: Tensor, all_bytes: int) -> None:
        """`like` is the local agents' state, and `all_bytes` the size of all agents'."""
        fitting = _MOST_BYTES // (2 * all_bytes)
        self.size = min(max(fitting, _FEWEST_BLOCKS), _MOST_BLOCKS)
        dtype = like.dtype if fitting > _FEWEST_BLOCKS else torch.float32  # enough for differences
        self.moves = like.new_zeros(len(like), self.size, like.shape[1], dtype=dtype)
        # They are kept relative to the newest end, so that large shares magnify no rounding.
        self.ends = torch.zeros_like(self.moves)
        self.history = History()
        self._ridge = max(1e-10, 10 * torch.finfo(dtype).eps)

    @property
    def _slot(self) -> int:
        return self.history.blocks % self.size

    def products(self, move: Tensor) -> Tensor:
        """Remember a block's move, and return this rank's part of its products with all moves."""
        self.moves[:, self._slot] = move.nan_to_num_(0, 0, 0)
        return torch.bmm(self.moves[:, self._slot, None], self.moves.mT).sum((0, 1))

    def has_overshot(self, products: list[float]) -> bool:
        """Whether the block began at an extrapolation, and has moved much farther for it."""
        return self.is_active and not math.sqrt(products[self._slot]) <= 2 * self.history.least

    @property
    def is_active(self) -> bool:
        """Whether the last block began at an extrapolation."""
        return self.history.blocks > 1

    def forget(self) -> None:
        self.history = History(stride=self.history.stride / 16)

    def shift(self, products: list[float], advance: Tensor) -> tuple[Tensor, Tensor | None]:
        """From the newest end to the next start, and any drift to add, in the moves' units.

        `advance` leads from the end before to the newest one.
        """
        history, slot = self.history, self._slot
        used = min(history.blocks + 1, self.size)
        gram = np.zeros((used, used))
        gram[: len(history.gram), : len(history.gram)] = history.gram
        gram[slot] = gram[:, slot] = products[:used]
        self.ends[:, :used] -= advance[:, None].to(self.ends)
        self.ends[:, slot] = 0
        shares = _least_combination(gram, self._ridge)
        left = math.sqrt(max(math.fsum((gram * shares * shares[:, None]).flat), 0))
        length = math.sqrt(gram[slot, slot])
        stride = history.stride
        if drifts := left > 0.99 * history.left and left > 0.7 * length:
            stride = max(2 * stride, 1)
        elif used > 3:
            stride /= 4
        least = min(history.least, length)
        self.history = History(history.blocks + 1, gram.tolist(), least, left, stride)
        weights = torch.from_numpy(shares).to(self.moves)
        drift = stride * (weights @ self.moves[:, :used]) if drifts else None
        return weights @ self.ends[:, :used], drift


def _least_combination(gram: np.ndarray, ridge: float) -> np.ndarray:
    """The shares that sum to 1 and give the shortest combination.

    Plain elimination gives the same bits on every machine, which LAPACK need not.
    """
    scales = np.sqrt(gram.diagonal())
    if not scales.all():
        return (scales == 0) / (scales == 0).sum()
    system = gram / scales / scales[:, None] + ridge * np.eye(len(gram))
    system = np.column_stack([system, scales.min() / scales])
    for k in range(len(gram)):
        pivot = system[k] / max(system[k, k], ridge)
        system -= system[:, k, None] * pivot
        system[k] = pivot
    shares = system[:, -1] * (scales.min() / scales)
    return shares / math.fsum(shares)
