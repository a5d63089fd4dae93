"""A formula and the writing of its results, compiled into one pass over memory."""

import types
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._torch import pytree, sizes_kept_apart
from ...network.exchange import Differences
from .arithmetic import Formula
from .plain import Program

Operands = dict[str, Any]

_kernels: dict[Any, Callable[..., None]] = {}
_can_compile = True


def run_compiled(
    formula: Formula,
    inputs: tuple[str, ...],
    program: Program,
    operands: Operands,
    numbers: dict[str, Any],
) -> bool:
    """Whether it could. Numbers travel in one tensor, so a change of theirs builds nothing."""
    global _can_compile
    if not _can_compile:
        return False
    like = next(own for own in operands.values() if isinstance(own, Tensor))
    columns = {k: _bare(numbers[k]) for k in program.numbers if isinstance(numbers[k], Tensor)}
    scalars = [name for name in program.numbers if name not in columns]
    packed = torch.tensor([numbers[name] for name in scalars], dtype=like.dtype, device="cpu")
    tensors = {name: _bare(own) for name, own in operands.items()}
    key = program.run, like.device, *map(_kind, [*tensors.values(), *columns.values()])
    arguments = tensors, packed.to(like.device, non_blocking=True), columns
    if key in _kernels:
        _kernels[key](*arguments)
        return True
    unused = {name: None if own is None else 1.0 for name, own in numbers.items()}
    kernel = _build(formula, inputs, program.writes, scalars, unused)
    try:
        with sizes_kept_apart():
            # Built on views that start within their memory, it would be built anew for one at 0.
            kernel(*pytree.tree_map_only(Tensor, torch.from_dlpack, arguments))
    except Exception as error:  # torch has many kinds; all are raised before anything is written
        _can_compile, cause = False, str(error).strip().splitlines()[0][:200]
        warnings.warn(
            f"fused=True needs torch.compile, which has failed ({cause}). The steps are taken "
            "plainly, with the same results. Install a C++ compiler, or leave fused out.",
            stacklevel=2,
        )
        return False
    _kernels[key] = kernel
    return True


class _Numbers:
    """A namespace that `torch.compile` can trace."""

    def __init__(self, values: dict[str, Any]) -> None:
        self._values = values

    def __getattr__(self, name: str) -> Any:
        return self._values[name]


def _build(
    formula: Formula,
    inputs: tuple[str, ...],
    writes: dict[str, list[str]],
    scalars: list[str],
    unused: dict[str, Any],
) -> Callable[..., None]:
    def kernel(operands: Operands, packed: Tensor, columns: dict[str, Tensor]) -> None:
        n = unused | {name: packed[k] for k, name in enumerate(scalars)} | columns
        given = [operands.get(name) for name in inputs]
        given = [own.of(operands) if isinstance(own, Differences) else own for own in given]
        results: Any = formula(*given, _Numbers(n))
        for name, places in writes.items():
            for place in places:
                operands[place].copy_(results[name])

    # torch keeps its builds with a function's code, and gives up after eight.
    own = types.FunctionType(kernel.__code__.replace(), globals(), closure=kernel.__closure__)
    return torch.compile(own, dynamic=True, fullgraph=True)


def _bare(operand: Any) -> Any:
    """One agent's row as a vector, and no view, so that its strides and its base do not count."""
    if isinstance(operand, Differences):
        return Differences(_bare(operand.weights), [*map(_bare, operand.heard)], operand.own)
    if not isinstance(operand, Tensor):
        return operand
    return (operand[0] if operand.ndim == 2 and len(operand) == 1 else operand).detach()


def _kind(operand: Any) -> Any:
    if isinstance(operand, Differences):
        return len(operand.heard)
    return None if operand is None else (operand.dtype, operand.ndim, operand.shape[-1:] == (1,))
