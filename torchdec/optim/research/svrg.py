"""Gradients of small batches whose noise vanishes at the optimum."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from ...network.placement import is_stacked
from ..base import DecentralizedOptimizer
from ..state.parameters import is_trained, moved_to


class SVRG:
    """Sets `.grad` to `∇f_batch(x) − ∇f_batch(a) + ∇f(a)`, for an anchor a.

    With it, an exact method reaches the optimum with small batches and a constant step. Renew the
    anchor about every two passes over the shard. It is saved with the optimizer's state. See
    Johnson and Zhang, "Accelerating Stochastic Gradient Descent using Predictive Variance
    Reduction".

    Args:
        optimizer: Any method, whose `step` follows each call of `gradients`.
    """

    def __init__(self, optimizer: DecentralizedOptimizer) -> None:
        self._optimizer = optimizer

    def renew(self, whole_shard: Callable[[], Any]) -> None:
        """Anchor at the parameters. `whole_shard` calls `backward` on the loss of all own rows."""
        parameters = self._parameters()
        with moved_to(parameters, parameters):
            whole_shard()
            for parameter in parameters:
                state = self._optimizer.state[parameter]
                for name, value in (
                    ("svrg_anchor", parameter),
                    ("svrg_gradient", _grad(parameter)),
                ):
                    rows = value.detach() if is_stacked(parameter) else value.detach()[None]
                    state[name] = state[name].copy_(rows) if name in state else rows.clone()

    def gradients(self, batch: Callable[[], Any]) -> Any:
        """Call `batch` at the anchor and at the parameters, and return what it last returned.

        It must call `backward` on the loss of the same rows both times, with the same dropout.
        """
        parameters = self._parameters()
        states = [self._optimizer.state[parameter] for parameter in parameters]
        if not all("svrg_anchor" in state for state in states):
            raise InputError("SVRG has no anchor for some parameter yet. Call renew first.")
        with moved_to(parameters, [state["svrg_anchor"] for state in states]):
            batch()
            pairs = zip(parameters, states, strict=True)
            changes = [state["svrg_gradient"].view_as(p) - _grad(p) for p, state in pairs]
        self._optimizer.zero_grad()
        result = batch()
        for parameter, change in zip(parameters, changes, strict=True):
            parameter.grad = change.add_(_grad(parameter)).to(parameter.dtype)
        return result

    def _parameters(self) -> list[Tensor]:
        return [
            p for group in self._optimizer.param_groups for p in group["params"] if is_trained(p)
        ]


def _grad(parameter: Tensor) -> Tensor:
    return torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.to_dense()
