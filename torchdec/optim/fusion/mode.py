"""Holding back a step's entrywise calls until something needs their results."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, wrap_torch_function

from ..._torch import inside_a_transform
from .backlog import Backlog
from .formulas import assignments_of

_ATTRIBUTES = ("shape", "ndim", "dtype", "device", "layout", "nbytes", "grad", "requires_grad")
_BLIND = {  # these read no entries
    *(getattr(Tensor, name).__get__ for name in (*_ATTRIBUTES, "is_sparse", "is_cuda", "is_cpu")),
    *(Tensor.view, Tensor.view_as, Tensor.split_with_sizes, Tensor.__len__, Tensor.element_size),
}
_ANY_TENSOR = (torch.empty(0, device="cpu"),)  # torch asks a mode only about calls on tensors


@wrap_torch_function(lambda *_: _ANY_TENSOR)
def unfused(function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's code with nothing put off, as it may reach memory through NumPy or C."""
    return function(*args)


# These take memory out of torch's sight.
_LEAVING = {Tensor.numpy, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr, unfused}


class Fusion(TorchFunctionMode):
    """Methods know nothing of it: any other torch call on the backlog's memory works it off first.

    So code that reaches a tensor's memory past torch must ask for `data_ptr()` just before.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.backlog = Backlog(dtype)

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs, backlog = kwargs or {}, self.backlog
        if func in _BLIND or (func is Tensor.__getitem__ and _only_slices(args[1])):
            return func(*args, **kwargs)
        if func in _LEAVING or torch.is_grad_enabled() or inside_a_transform():
            backlog.work_off()
        elif (assignments := assignments_of(func, args, kwargs)) and backlog.take(assignments):
            out = assignments[0][1]
            torch.autograd.graph.increment_version(out)
            return out
        elif backlog.concerns([*args, *kwargs.values()]):
            backlog.work_off()
        return func(*args, **kwargs)

    def __exit__(self, *error: object) -> None:
        super().__exit__(*error)
        self.backlog.work_off()


def _only_slices(index: Any) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    return all(part is ... or type(part) in (int, slice) for part in parts)
