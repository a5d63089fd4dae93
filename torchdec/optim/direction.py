"""From `.grad` to the direction that a method treats as its gradient."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from .local_optimizers import BY_MATRIX, LocalOptimizer, LocalOptimizers, is_elementwise, name_of
from .state import Rows

# Changes the agents' raw gradients in place, and says whether each now holds all agents' mean.
Adjust = Callable[[Tensor], bool]

_UNSUITED = ("LBFGS", "SparseAdam")
_FIXED_LOCALLY = {"lr": 1.0, "foreach": False, "fused": None}


class MomentumDirection:
    """Weight decay and momentum, as in `torch.optim.SGD`. A missing gradient counts as zero."""

    def __init__(self, rows: Rows, decays: bool = True) -> None:
        self._rows, self._decays, self._shape = rows, decays, (rows.count, rows.width)
        self._gradient: Tensor | None = None
        self._buffers: list[Tensor] = []

    def __call__(self, grad_scale: Tensor | None, adjust: Adjust | None = None) -> Tensor:
        """The direction, which the caller must not change."""
        rows, groups = self._rows, [span.group for span in self._rows.spans]
        is_raw = grad_scale is None and adjust is None and not rows.overflowed
        if is_raw and len(rows.parameters) == 1:
            (grad,), plain = (
                rows.gradients(),
                not (groups[0]["momentum"] or groups[0]["weight_decay"]),
            )
            if plain and grad is not None and grad.dtype == rows.dtype and not grad.is_sparse:
                return grad if grad.shape == self._shape else grad.reshape(self._shape)
        if is_raw and all(group["momentum"] and not group["nesterov"] for group in groups):
            return self._accumulate()
        gradient, learns = self._adjusted(grad_scale, adjust)
        if not learns:
            return gradient
        for group, slot, parameter in rows.each():
            if group["weight_decay"] and self._decays:
                self._views[slot].add_(parameter, alpha=group["weight_decay"])
        for span in rows.spans:
            if momentum := span.group["momentum"]:
                own, buffer = span.of(gradient), span.of(rows.state("momentum_buffer"))
                torch.add(own, buffer, alpha=momentum, out=buffer)
                if span.group["nesterov"]:
                    own.add_(buffer, alpha=momentum)
                else:
                    own.copy_(buffer)
        return gradient

    def _adjusted(self, grad_scale: Tensor | None, adjust: Adjust | None) -> tuple[Tensor, bool]:
        """The gradient, and whether to learn from it. After an overflow an agent only exchanges."""
        gradient = self._gather(grad_scale)
        if self._rows.overflowed:
            gradient.zero_()
        elif adjust is not None and self._rows.resting is not None:
            gradient[torch.from_numpy(self._rows.resting)] = 0
        is_pooled = adjust is not None and adjust(gradient)  # it may learn of another's overflow
        return gradient, is_pooled or not self._rows.overflowed

    def _accumulate(self) -> Tensor:
        """Plain momentum in one pass, straight from each `.grad`."""
        matrix = self._rows.state("momentum_buffer")
        self._buffers = self._buffers or self._rows.as_parameters(matrix)
        grads = self._rows.gradients()
        for group, slot, parameter in self._rows.each():
            buffer, grad = self._buffers[slot], grads[slot]
            if grad is None:
                buffer.mul_(group["momentum"])
            else:
                torch.add(_dense(grad), buffer, alpha=group["momentum"], out=buffer)
            if group["weight_decay"]:
                buffer.add_(parameter, alpha=group["weight_decay"])
        return matrix

    def _gather(self, grad_scale: Tensor | None) -> Tensor:
        if self._gradient is None:
            self._gradient = self._rows.new()
            self._views = self._rows.as_parameters(self._gradient)
        for grad, view in zip(self._rows.gradients(), self._views, strict=True):
            if grad is None:
                view.zero_()
            else:
                view.copy_(_dense(grad))
        return self._gradient if grad_scale is None else self._gradient.div_(grad_scale)


class OptimizerDirection(MomentumDirection):
    """The step that another optimizer takes from the parameters at lr 1.

    At lr 1 the step is not lost to rounding, and a schedule that reaches 0 divides nothing.
    """

    def __init__(self, rows: Rows, state: dict[Tensor, Any], build: LocalOptimizer) -> None:
        super().__init__(rows)
        self._gather(None)
        self._moved = rows.new()
        self._copies = rows.split(self._moved)
        groups = [{"params": [self._copies[slot] for slot in span.slots]} for span in rows.spans]
        self._local = build(groups, lr=1.0)
        assert self._gradient is not None
        gradients = rows.split(self._gradient)
        for parameter, copy, grad in zip(rows.parameters, self._copies, gradients, strict=True):
            copy.grad = grad
            own = self._local.state[copy]
            for name, value in state[parameter].get("local", {}).items():
                own[name] = value.to(copy) if getattr(value, "ndim", 0) else value
            state[parameter]["local"] = own

    def __call__(self, grad_scale: Tensor | None, adjust: Adjust | None = None) -> Tensor:
        gradient, learns = self._adjusted(grad_scale, adjust)
        if not learns:
            return gradient
        for span, local in zip(self._rows.spans, self._local.param_groups, strict=True):
            shared = (key for key in self._local.defaults if key in span.group)
            local.update({key: span.group[key] for key in shared})
            local.update({key: value for key, value in _FIXED_LOCALLY.items() if key in local})
        for parameter, copy in zip(self._rows.values, self._copies, strict=True):
            copy.copy_(parameter)
        self._local.step()
        for parameter, copy in zip(self._rows.values, self._copies, strict=True):
            torch.sub(parameter, copy, out=copy)
        return self._moved


class DirectStep(MomentumDirection):
    """Lets a local optimizer step the parameters themselves, so the method gets no gradient."""

    def __init__(
        self, rows: Rows, state: dict[Tensor, Any], build: LocalOptimizer, are_alike: bool
    ) -> None:
        """`are_alike` says that all agents always step together."""
        super().__init__(rows)
        is_stacked = are_alike and is_elementwise(build)
        self.optimizers = LocalOptimizers(rows, state, build, is_stacked)

    def __call__(self, grad_scale: Tensor | None, adjust: Adjust | None = None) -> Any:
        gradient, learns = self._adjusted(grad_scale, adjust)
        if learns:
            with self._rows.in_place() as values:
                self.optimizers.step(values, self._rows.split(gradient))


def take_back(rows: Rows, grad_scale: Tensor | None) -> None:
    """Undo a step that has not been committed, and take its gradient out of the momentum."""
    rows.discard()
    if rows.overflowed or not rows.has("momentum_buffer"):
        return
    buffers, gradients = rows.flat(rows.state("momentum_buffer")), rows.flat_gradients(grad_scale)
    for group, slot, parameter in rows.each():
        if group["momentum"]:
            buffer = buffers[slot].sub_(gradients[slot])
            buffer.sub_(parameter.reshape(buffer.shape), alpha=group["weight_decay"])
            buffer.div_(group["momentum"])


def direction_defaults(
    given: dict[str, Any], build: LocalOptimizer | None, inexact: bool, is_direct: bool
) -> dict[str, Any]:
    """A group's momentum, nesterov and weight decay, and any options of the local optimizer."""
    defaults = {"momentum": 0.0, "nesterov": False, "weight_decay": 0.0}
    if name_of(build) in BY_MATRIX and not is_direct:
        raise InputError(
            f"{name_of(build)} is not elementwise, so this method cannot step with it. "
            "Use it inside AllReduce or DiLoCo, or take one such as AdamW, RMSprop or Adagrad."
        )
    defaults |= _local_defaults(build, given, inexact) if build else {}
    defaults |= {key: value for key, value in given.items() if value}
    return defaults | ({"weight_decay": 0.0} if given["weight_decay"] == 0 else {})


def _local_defaults(build: LocalOptimizer, given: dict[str, Any], inexact: bool) -> dict[str, Any]:
    """The options of a local optimizer, which then live in the decentralized one's groups."""
    try:
        sample = build([torch.zeros(1, 1)], lr=1.0)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"local_optimizer={build!r} could not be built: {error}. Give an optimizer class, such "
            "as torch.optim.AdamW, or a functools.partial of one with its options."
        ) from error
    name = type(sample).__name__
    if name in _UNSUITED:
        raise InputError(
            f"{name} cannot be the local_optimizer: it is not an elementwise method with "
            "one dense gradient in a step. Use one such as AdamW, RMSprop or Adagrad."
        )
    if inexact and isinstance(sample, torch.optim.Adam | torch.optim.AdamW):
        warnings.warn(
            f"With local_optimizer={name}, agents on unlike data settle away from the optimum. "
            "td.optim.Adam (optimizer: adam) reaches it.",
            stacklevel=2,
        )
    for key, value in given.items():
        if value and key not in sample.defaults:
            raise InputError(f"{key}={value!r} has no meaning for {name}. Leave it out.")
    return {key: value for key, value in sample.defaults.items() if key not in _FIXED_LOCALLY}


def _dense(grad: Tensor) -> Tensor:
    return grad.to_dense() if grad.is_sparse else grad
