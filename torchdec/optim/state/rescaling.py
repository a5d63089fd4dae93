"""Keeping a method's fixed point when the step or the momentum changes."""

import math
from typing import Any

from torch import Tensor

from .rows import Rows

# After a larger jump of lr, as in a warm restart, rescaled state would be mostly magnified noise.
_LARGEST_RESCALE = 100.0


def follow_momentum(rows: Rows) -> None:
    """Set each span's gain. After the momentum changes, its buffer takes a while to follow."""
    for span in rows.spans:
        group, momentum = span.group, span.group["momentum"]
        fed = 1 - group.get("dampening", 0)
        steady = fed / (1 - momentum) if momentum else 1
        buffer, last = group.get("momentum_gains", (steady, steady))
        span.gain = steady
        if momentum and not math.isclose(buffer, steady, rel_tol=1e-15):
            buffer = momentum * buffer + fed
            span.gain = 1 + momentum * buffer if group["nesterov"] else buffer
        span.gain_change = span.gain / last
        group["momentum_gains"] = (buffer, span.gain)


def follow_lr(
    rows: Rows, state: dict[Tensor, Any], names: tuple[str, ...]
) -> list[tuple[Tensor, Tensor]]:
    """Scale the state `names` with each group's lr.

    At lr 0, it sits the step out: it is zeroed, and returned with the values to put back.
    """
    set_aside = []
    for span in rows.spans:
        lr = float(span.group["lr"])
        last = span.group.get("state_lr", lr) / span.gain_change
        if lr == 0:
            if last:
                span.group["state_lr"] = last
            for name in names:
                values = span.of(rows.state(name))
                set_aside.append((values, values.clone()))
                values.zero_()
            continue
        for name in names if lr != last else ():
            held = [state[p][name] for p in span.frozen if name in state.get(p, ())]
            for values in [*held, span.of(rows.state(name))] if rows.has(name) else held:
                values.mul_(lr / last if lr / last <= _LARGEST_RESCALE else 0)
        span.group["state_lr"] = lr
    return set_aside
