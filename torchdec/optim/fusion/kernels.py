"""Running a sweep: a long one as a loop that `torch.compile` builds, a short one in NumPy."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import fx

from .sweeps import Pass

# A shorter stretch gains less than a compiled call costs.
LEAST_ENTRIES = 2**15


def run_compiled(passes: tuple[Pass, ...], numbers: np.ndarray, pieces: list[np.ndarray]) -> None:
    # Coming from NumPy, each piece has a storage of its own, so the compiler sees no aliases.
    _kernel(passes, len(pieces))(*map(torch.from_numpy, [numbers, *pieces]))


def run_plainly(passes: tuple[Pass, ...], numbers: np.ndarray, pieces: list[np.ndarray]) -> None:
    with np.errstate(all="ignore"):
        _follow(passes, numbers, pieces, np.copyto)


def _follow(
    passes: tuple[Pass, ...], numbers: Any, pieces: Sequence[Any], fill: Callable[[Any, Any], Any]
) -> None:
    unread = (numbers[k] for k in itertools.count())
    for formula, slots in passes:
        out, *operands = [next(unread) if slot is None else pieces[slot] for slot in slots]
        fill(out, formula(*operands))


@functools.cache
def _kernel(passes: tuple[Pass, ...], pieces: int) -> Callable[..., None]:
    """A graph gives each sweep code of its own: torch limits the variants of one function."""
    graph = fx.Graph()
    numbers, *rest = (fx.Proxy(graph.placeholder(f"input{k}")) for k in range(1 + pieces))
    _follow(passes, numbers, rest, lambda out, value: out.copy_(value))
    graph.output(None)
    return torch.compile(fx.GraphModule({}, graph).forward, dynamic=True, fullgraph=True)
