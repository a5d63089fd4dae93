"""Gradient clipping that keeps the optimum, and a warning for the kind that does not.

At the joint optimum an agent's own gradient is not small: only the sum over the agents is. Cutting
it short would move the optimum. So only the part that the method does not cancel is clipped.
"""

import warnings

import torch
from torch import Tensor

from .._devices import widened
from .._torch import version_of
from ..network.multi_rank_agents import sum_over_shards
from .state import Rows

WATCHED_STEPS = {first + k for first in (1, 10, 100, 1000, 10_000) for k in range(3)}


def clip_(rows: Rows, gradient: Tensor, most: float, centre: Tensor | None = None) -> Tensor:
    """Cut each agent's `gradient − centre` to the length `most`, in place. Return the lengths.

    `centre` is given as the method sees gradients, after momentum and `entry_steps`. It is
    overwritten.
    """
    rest = gradient
    if centre is not None:
        for span in rows.spans:
            steps = span.group.get("entry_steps")
            span.of(centre).div_(span.gain if steps is None else span.gain * steps.to(centre))
        rest = torch.sub(gradient, centre.nan_to_num_(0, 0, 0), out=centre)
    squares = torch.linalg.vector_norm(rest, dim=1, keepdim=True).square_()
    lengths = sum_over_shards(squares, rows.parameters[0]).sqrt_()
    shares = (most / (lengths + 1e-6)).clamp_(max=1)
    gradient.mul_(shares) if centre is None else gradient.addcmul_(rest, shares - 1)
    return lengths


def warn_of_moved_optimum(method: str, has_local_optimizer: bool) -> None:
    cause = "With a local_optimizer, " + method if has_local_optimizer else method
    warnings.warn(
        f"{cause} clips each agent's own gradient, so on unlike data it settles away from the "
        "optimum. NIDS, PGExtraPush, Adam and AllReduce keep it. Use one of those, or do not clip.",
        stacklevel=2,
    )


class OwnClippingWatch:
    """Tells that a script clips the gradients itself, which leaves them all of one length.

    It is shown the `WATCHED_STEPS`, three in a row at five points of a run, and warns once.
    """

    def __init__(self) -> None:
        self._lengths: list[Tensor] = []
        self._has_warned = False

    def look(self, rows: Rows, step: int) -> None:
        if self._has_warned:
            return
        grads = [grad for grad in rows.gradients() if grad is not None and not grad.is_sparse]
        if not grads or not all(map(version_of, grads)):  # nothing has changed them in place
            self._lengths = []
            return
        parts = torch.stack([widened(grad.reshape(rows.count, -1)).norm(dim=1) for grad in grads])
        lengths = torch.cat([parts.norm(dim=0), parts.norm()[None]])  # each agent's, and of all
        self._lengths = [*self._lengths[-2:], lengths] if step - 1 in WATCHED_STEPS else [lengths]
        seen = torch.stack(self._lengths)
        is_level = (seen.amax(0) - seen.amin(0) < 1e-5 * lengths) & _is_round(lengths)
        if len(seen) == 3 and is_level.any():
            self._has_warned = True
            warnings.warn(
                f"The gradients keep the length {float(lengths[is_level][0]):.3g}, so the script "
                "seems to clip them. On unlike data that moves the optimum. Give the optimizer "
                "max_grad_norm in its place.",
                stacklevel=2,
            )


def _is_round(lengths: Tensor) -> Tensor:
    """To two digits, as a bound that a person chose is. A settled gradient's length is not."""
    digits = lengths / 10 ** (lengths.log10().floor() - 1)
    return (digits - digits.round()).abs() < 1e-5 * digits
