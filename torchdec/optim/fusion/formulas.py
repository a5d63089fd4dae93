"""The torch calls that can be held back, as formulas that suit NumPy and the compiler alike."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

MOST_ROWS = 8  # of a matrix that is taken row by row

Formula = Callable[..., Any]
Assignment = tuple[Any, ...]  # a formula, the tensor that it fills, and its operands


def assignments_of(function: Any, args: tuple[Any, ...], options: Any) -> list[Assignment]:
    """What this call does, or nothing if it must run as it is."""
    try:
        return _READINGS[function](*args, **options) if function in _READINGS else []
    except TypeError:  # another of its signatures
        return []


def _times(a: Any, b: Any) -> Any:
    return a * b


def _plus(a: Any, b: Any, factor: Any) -> Any:
    return a + factor * b


def _plus_product(a: Any, b: Any, c: Any, factor: Any) -> Any:
    return a + factor * b * c


def _between(a: Any, b: Any, weight: Any) -> Any:
    return a + weight * (b - a)


def _shrunk(a: Any, threshold: Any) -> Any:
    return a - a.clip(-threshold, threshold)


def _row_product(out: Tensor, row: Tensor, table: Tensor, *, beta: float) -> list[Assignment]:
    if beta or row.layout != torch.strided or len(row) != 1 or not 0 < len(table) <= MOST_ROWS:
        return []
    first, *rest = zip(table.split(1), row.split(1, dim=1), strict=True)
    return [(_times, out, *first), *((_plus, out, out, *term) for term in rest)]


_READINGS: dict[Any, Callable[..., list[Assignment]]] = {
    # Inductor takes a bare copy for an alias, and fills it after its source has been overwritten.
    Tensor.copy_: lambda out, a: [(_times, out, a, 1)],
    Tensor.mul_: lambda out, b: [(_times, out, out, b)],
    Tensor.add_: lambda out, b, *, alpha=1: [(_plus, out, out, b, alpha)],
    Tensor.sub_: lambda out, b, *, alpha=1: [(_plus, out, out, b, -alpha)],
    Tensor.addcmul_: lambda out, b, c, *, value=1: [(_plus_product, out, out, b, c, value)],
    Tensor.lerp_: lambda out, b, weight: [(_between, out, out, b, weight)],
    Tensor.addmm_: _row_product,
    torch.mul: lambda a, b, *, out: [(_times, out, a, b)],
    torch.add: lambda a, b, *, alpha=1, out: [(_plus, out, a, b, alpha)],
    torch.sub: lambda a, b, *, alpha=1, out: [(_plus, out, a, b, -alpha)],
    torch.addcmul: lambda a, b, c, *, value=1, out: [(_plus_product, out, a, b, c, value)],
    torch.ops.aten.softshrink.out: lambda a, threshold, *, out: [(_shrunk, out, a, threshold)],
}
