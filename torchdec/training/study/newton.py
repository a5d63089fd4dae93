"""Newton's method on gradients and Hessians that are summed over the sites."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError

MOST_ROUNDS = 28
_LARGEST = 1e34  # which a masked sum can still hold
_FLAT = 1e-9  # the share of a column's curvature that earlier columns must leave unexplained


class Fit(NamedTuple):
    estimates: np.ndarray
    covariance: np.ndarray  # the inverse of the Hessian
    next_step: np.ndarray  # it is not small where an estimate is on its way to infinity
    repeats: np.ndarray  # a mask of the columns that earlier ones explain; they stay at 0
    loss: float
    rounds: int


def newton(
    own_loss: Callable[[Tensor], Tensor], start: np.ndarray, summed: Callable[[Tensor], Tensor]
) -> Fit:
    """Minimize the sum over all sites of `own_loss`. A step that raises it is halved."""
    x, step, least, size = start, 0 * start, np.inf, len(start)
    for rounds in range(1, MOST_ROUNDS + 1):
        own = _derivatives(own_loss, x + step)
        # Asked first, since a total without the site that overflows would show the others' parts.
        overflows = summed(own.new_tensor([not own.abs().max() < _LARGEST])).item()
        total = own.numpy() if overflows else summed(own).numpy()
        if overflows and rounds == 1:
            raise InputError(
                "The loss overflows at the start. Set data.standardize=true, and check the target."
            )
        if overflows or not total[0] <= least + 1e-12 * abs(least):
            step = step / 2
            continue
        x, least, hessian = x + step, total[0], total[1 + size :].reshape(size, size)
        if rounds == 1:
            repeats = _repeated_columns(hessian)
        used, covariance = np.ix_(~repeats, ~repeats), np.zeros((size, size))
        unit = np.sqrt(np.outer(*[np.diag(hessian)[~repeats].clip(1e-300)] * 2))
        covariance[used] = np.linalg.inv(hessian[used] / unit + 1e-15 * np.eye(len(unit))) / unit
        step = -covariance @ total[1 : 1 + size]
        if rounds > 1 and -step @ total[1 : 1 + size] < 1e-11 * (least if least > 1 else 100):
            break
    return Fit(x, covariance, step, repeats, float(least), rounds)


def _derivatives(loss_of: Callable[[Tensor], Tensor], at: np.ndarray) -> Tensor:
    """The loss, its gradient and its Hessian, end to end."""
    x = torch.tensor(at, requires_grad=True)
    with torch.enable_grad():
        (slope,) = torch.autograd.grad(
            loss := loss_of(x) + 0 * x.square().sum(), x, create_graph=True
        )
        rows = [torch.autograd.grad(own, x, retain_graph=True)[0] for own in slope]
    return torch.cat([loss.view(1), slope, *rows]).detach()


def _repeated_columns(hessian: np.ndarray) -> np.ndarray:
    left, repeats = hessian.copy(), np.zeros(len(hessian), bool)
    for k, whole in enumerate(np.diag(hessian)):
        if left[k, k] <= _FLAT * max(whole, 1e-4 * hessian.max()):
            repeats[k] = True
        else:
            left -= np.outer(left[k], left[k]) / left[k, k]
    return repeats
