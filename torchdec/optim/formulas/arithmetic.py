"""What formulas are written with. None stands for a term or an option that is absent."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...prox import L1, Box, ElasticNet, NonNegative, SquaredL2
from ...prox.base import Constrained

# Its attributes are floats in a plain step, and tensors in a compiled one or if agents differ.
Numbers = Any
Results = dict[str, Tensor | None]
Formula = Callable[..., Results]


class Recorded:
    """Stands for a tile or a number while a formula's calls are being recorded."""

    is_float: bool


def _is_float(factor: Any) -> bool:
    return factor.is_float if isinstance(factor, Recorded) else not isinstance(factor, Tensor)


def plus(a: Tensor, factor: Any, b: Tensor | None) -> Tensor:
    """`a + factor · b`."""
    if factor is None or b is None:
        return a
    if type(factor) is float and abs(factor) == 1:  # a constant of the formula
        return a + b if factor > 0 else a - b
    return a.add(b, alpha=factor) if _is_float(factor) else a.addcmul(b, factor)


def plus_product(a: Tensor, factor: Any, b: Tensor, c: Tensor) -> Tensor:
    """`a + factor · b · c`, multiplied from the left, as `b · c` alone might overflow."""
    return a.addcmul(b, c, value=factor) if _is_float(factor) else a.addcmul(b * factor, c)


def plus_ratio(a: Tensor, factor: Any, b: Tensor, c: Tensor) -> Tensor:
    """`a + factor · b / c`."""
    return a.addcdiv(b, c, value=factor) if _is_float(factor) else a.addcdiv(b * factor, c)


def sgd_direction(
    g: Tensor, x: Tensor, momentum: Tensor | None, n: Numbers
) -> tuple[Tensor, Tensor | None]:
    """The gradient after weight decay and momentum, as in `torch.optim.SGD`, and the new buffer."""
    if n.momentum is None:
        return plus(g, n.decay, x), None
    g = plus(g, n.decay, x)
    momentum = plus(g, n.momentum, momentum)
    return plus(g, n.nesterov, momentum) if n.nesterov is not None else momentum, momentum


def prox(v: Tensor, step: Any, n: Numbers) -> Tensor:
    """That of `l1 · |x| + l2/2 · x²` within bounds."""
    if n.l1 is not None:
        by = step * n.l1
        v = torch.nn.functional.softshrink(v, by) if _is_float(by) else v - v.clamp(-by, by)
    if n.l2 is not None:
        v = v / (1 + step * n.l2)
    return v if n.lower is None else v.clamp(n.lower, n.upper)


NO_PROX: dict[str, Any] = dict.fromkeys(["l1", "l2", "lower", "upper"])


def prox_numbers(operator: Any) -> dict[str, Any] | None:
    """What makes `prox` this operator, or None if it is of another kind."""
    kind: Any = type(operator)
    if operator is None:
        return NO_PROX
    if kind is L1 or kind is SquaredL2:
        name, weight = "l1" if kind is L1 else "l2", operator.weight.data
        return None if type(weight) is Tensor else NO_PROX | {name: weight}
    if kind is Constrained:
        first, second = prox_numbers(operator.penalty), prox_numbers(operator.constraint)
        if first is None or second is None:
            return None
        return first | {name: second[name] for name in ("lower", "upper")}
    if kind is NonNegative:
        return NO_PROX | {"lower": 0.0, "upper": math.inf}
    if kind is Box:
        bounds = {"lower": operator.lower.data, "upper": operator.upper.data}
        is_plain = all(own.is_cpu and not own.ndim for own in bounds.values())
        return NO_PROX | {name: float(own) for name, own in bounds.items()} if is_plain else None
    if kind is not ElasticNet:
        return None
    found = {"l1": operator.l1.data, "l2": operator.l2.data}
    return None if Tensor in map(type, found.values()) else NO_PROX | found
