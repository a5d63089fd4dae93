"""The equations of `Adam`, whose docstring names their symbols."""

import torch
from torch import Tensor

from ..formulas import Numbers, Results, plus, plus_product, plus_ratio, prox


def _average_square(g: Tensor, v: Tensor, c: Tensor, n: Numbers) -> Tensor:
    # Bounded by |g|, v cannot feed on a c that is far off, as after unequal starts.
    size = torch.minimum((g - c).abs(), g.abs())
    return plus_product(v * n.beta2, n.square_weight, size, size)


def _divisor(v: Tensor, common: Tensor, floor: Tensor | None, n: Numbers) -> Tensor:
    """`d = max(√v̂ + ε, D)`. A prox that couples entries gives a higher `floor` than D."""
    common = common if floor is None else floor
    return (v.sqrt() * n.root_debias + n.eps).clamp_min(common)


def adam_before(
    x: Tensor,
    g: Tensor,
    m: Tensor,
    v: Tensor,
    c: Tensor,
    common: Tensor,
    floor: Tensor | None,
    e: Tensor,
    n: Numbers,
) -> Results:
    """`z = (1 − α · weight_decay) x + α (c − m̂) / d`, and the message is `z + e`."""
    m, v = m.lerp(g, n.mean_weight), _average_square(g, v, c, n)
    x = x if n.kept is None else x * n.kept
    z = plus_ratio(x, n.rate, plus(c, n.minus_debias, m), _divisor(v, common, floor, n))
    return {"message": plus(z, 1.0, e), "m": m, "v": v}


def adam_after(
    message: Tensor,
    pull: Tensor,
    v: Tensor,
    c: Tensor,
    common: Tensor,
    floor: Tensor | None,
    e: Tensor | None,
    n: Numbers,
) -> Results:
    """`x⁺ = prox(z + p, α / d)`, `c⁺ = c + θ p D / α` and `e⁺ = x⁺ − z − p`."""
    mixed, c = plus(plus(message, -1.0, e), n.mixing, pull), plus_product(c, n.theta, pull, common)
    if e is None:
        return {"x": mixed, "c": c}
    over_d = _divisor(v, common, floor, n).reciprocal() * n.is_taken
    x = prox(mixed, over_d * n.rate, n)
    return {"x": x, "c": c, "e": x - mixed, "over_d": over_d}


def next_divisor(g: Tensor, v: Tensor, c: Tensor, common: Tensor, n: Numbers) -> Results:
    return {"d": _divisor(_average_square(g, v, c, n), common, None, n)}


def start_tallies(m: Tensor, v: Tensor, n: Numbers) -> Results:
    """Each agent's part of the mean v̂ and m̂, bounded since an infinite D would spoil c."""
    squares = (v * n.square_share).clamp_max(n.most_square)
    return {"squares": squares, "means": (m * n.mean_share).clamp(-n.most_mean, n.most_mean)}


def conclude_tallies(squares: Tensor, means: Tensor, signal: Tensor, n: Numbers) -> Results:
    """D from the sums. v has the pooled gradient's noise, but just 1/n of its mean's square."""
    signal = signal.lerp(means.square(), n.signal_weight)
    squares = plus(squares, n.missing_share, signal).clamp_min(signal)
    return {"squares": squares.sqrt() + n.eps, "signal": signal}
