"""A formula and the writing of its results, compiled into one pass over memory."""

import functools
import types
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._torch import compile_graph, sizes_kept_apart
from ...network.exchange import Differences
from .plans import Operands, Plan

Launch = Callable[[], object]

_kernels: dict[Any, "_Kernel"] = {}
_can_compile = True


def prepare_kernel(plan: Plan, operands: Operands, numbers: dict[str, Any]) -> Launch | None:
    """What is left to do to run it on a tile, or None if torch cannot compile here.

    The numbers travel in one tensor, so a change of theirs builds nothing.
    """
    global _can_compile
    if not _can_compile:
        return None
    named = _named_tensors(plan, operands, numbers)
    tensors = list(named.values())
    key = plan.program.run, tensors[0].device, *named, *((own.dtype, own.ndim) for own in tensors)
    if launch := key in _kernels and _kernels[key].known_launch(tensors):
        return launch
    if key in _kernels:
        _kernels[key].run(tensors)
        return _nothing
    kernel = _Kernel(_as_function(plan, operands, numbers, list(named)))
    try:
        kernel.run(tensors)
    except Exception as error:  # torch has many kinds; all are raised before anything is written
        _can_compile, cause = False, str(error).strip().splitlines()[0][:200]
        warnings.warn(
            f"fused=True needs torch.compile, which has failed ({cause}). The steps are taken "
            "plainly, with the same results. Install a C++ compiler, or leave fused out.",
            stacklevel=2,
        )
        return None
    _kernels[key] = kernel
    return _nothing


class _Kernel:
    """A compiled function of tensors, which skips torch's checks for layouts that have passed them.

    After a pass over memory the caches are cold, and those checks then take a quarter of its time.
    """

    def __init__(self, function: Any) -> None:
        # torch keeps its builds with a function's code, and gives up after eight.
        own = types.FunctionType(
            function.__code__.replace(), globals(), None, None, function.__closure__
        )
        self._checked = torch.compile(own, dynamic=True, fullgraph=True, backend=self._compile)
        self._last: list[Any] = []  # the graph that torch has just called, and its arguments
        self._known: dict[Any, tuple[Any, list[tuple[int | None, Any]]]] = {}

    def run(self, tensors: list[Tensor]) -> None:
        # As views, their bases and their starts in memory would each call for another build.
        given = [torch.from_dlpack(own.detach()) for own in tensors]
        with sizes_kept_apart():
            self._checked(*given)
        last, self._last = self._last, []
        places = {id(own): place for place, own in enumerate(given)}
        if last and all(id(own) in places or type(own) is int for own in last[1:]):
            slots = [(places.get(id(own)), own if type(own) is int else None) for own in last[1:]]
            self._known[_layouts(tensors)] = last[0], slots

    def known_launch(self, tensors: list[Tensor]) -> Launch | None:
        if (known := self._known.get(_layouts(tensors))) is None:
            return None
        arguments = (size if place is None else tensors[place] for place, size in known[1])
        return functools.partial(known[0], *arguments)

    def _compile(self, graph: Any, examples: list[Any]) -> Callable[..., Any]:
        compiled = compile_graph(graph, examples)

        def noted(*arguments: Any) -> Any:
            self._last = [compiled, *arguments]
            return compiled(*arguments)

        return noted


class _Numbers:
    """A namespace that `torch.compile` can trace."""

    def __init__(self, values: dict[str, Any]) -> None:
        self._values = values

    def __getattr__(self, name: str) -> Any:
        return self._values[name]


def _named_tensors(plan: Plan, operands: Operands, numbers: dict[str, Any]) -> dict[str, Tensor]:
    """A kernel's arguments. One agent's row is a vector, so that its stride does not count."""
    found, scalars = dict[str, Tensor](), []
    for name in *plan.listed, *plan.matrices:
        if isinstance(own := operands[name], Differences):
            found |= {f"heard {k}": row for k, row in enumerate(own.heard)}
            name, own = "weights", own.weights
        found[name] = own
    like = found[plan.written[0]]
    for name in plan.program.numbers:
        if isinstance(numbers[name], Tensor):
            found[f"n.{name}"] = numbers[name]
        else:
            scalars.append(numbers[name])
    packed = torch.tensor(scalars, dtype=like.dtype, device="cpu")
    found["scalars"] = packed.to(like.device, non_blocking=True)
    return {name: own[0] if own.shape[:-1] == (1,) else own for name, own in found.items()}


def _as_function(
    plan: Plan, operands: Operands, numbers: dict[str, Any], names: list[str]
) -> Callable[..., None]:
    formula, inputs, writes = plan.formula, plan.inputs, plan.program.writes
    columns = [name for name in plan.program.numbers if f"n.{name}" in names]
    scalars = [name for name in plan.program.numbers if name not in columns]
    unused = {name: None if own is None else 1.0 for name, own in numbers.items()}
    heard = [name for name in names if name.startswith("heard ")]
    sent = operands["pull"].own if heard else ""

    def kernel(*tensors: Tensor) -> None:
        own = dict(zip(names, tensors, strict=True))
        n = unused | {name: own["scalars"][k] for k, name in enumerate(scalars)}
        n = n | {name: own["n." + name] for name in columns}
        if heard:
            own["pull"] = Differences(own["weights"], [own[name] for name in heard], sent).of(own)
        results: Any = formula(*[own.get(name) for name in inputs], _Numbers(n))
        for name, places in writes.items():
            for place in places:
                own[place].copy_(results[name])

    return kernel


def _layouts(tensors: list[Tensor]) -> tuple[Any, ...]:
    return tuple([(own.shape, own.stride()) for own in tensors])


def _nothing() -> None:
    pass
