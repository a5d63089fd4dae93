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
_TRIAL_ENTRIES = 2**18  # enough for the compiler to plan for threads

_Loop = Callable[..., None]


def run_compiled(passes: tuple[Pass, ...], numbers: np.ndarray, pieces: list[np.ndarray]) -> None:
    """A RuntimeError means that there is no such loop, and that nothing has been written."""
    _kernel(passes, len(numbers), len(pieces), numbers.dtype)(numbers, *pieces)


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
def _kernel(passes: tuple[Pass, ...], numbers: int, pieces: int, dtype: np.dtype) -> _Loop:
    """The compiled loop, once it has agreed with NumPy on random entries."""
    loop, draw = _compile(passes, pieces), np.random.default_rng(0)
    factors = draw.uniform(0.25, 0.75, numbers).astype(dtype)
    expected = [draw.uniform(-1, 1, _TRIAL_ENTRIES).astype(dtype) for _ in range(pieces)]
    found = [piece.copy() for piece in expected]
    loop(factors, *found)
    run_plainly(passes, factors, expected)
    for own, right in zip(found, expected, strict=True):
        if not np.allclose(own, right, rtol=0, atol=1e-4 * abs(right).max()):
            raise RuntimeError("Its loop gave wrong results in a trial.")
    return loop


def _compile(passes: tuple[Pass, ...], pieces: int) -> _Loop:
    """A graph gives each sweep code of its own: torch limits the variants of one function."""
    graph = fx.Graph()
    numbers, *rest = (fx.Proxy(graph.placeholder(f"input{k}")) for k in range(1 + pieces))
    _follow(passes, numbers, rest, lambda out, value: out.copy_(value))
    graph.output(None)
    # With `fullgraph`, torch raises after it has run a function that it chose not to compile.
    compiled = torch.compile(fx.GraphModule({}, graph).forward, dynamic=True)
    # Coming from NumPy, each piece has a storage of its own, so the compiler sees no aliases.
    return lambda *arrays: compiled(*map(torch.from_numpy, arrays))
