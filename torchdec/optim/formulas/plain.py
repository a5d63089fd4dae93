"""A formula as plain torch calls that write their results in place.

Called as it is written, a formula would allocate every value and then copy its results to where
they belong, which doubles the passes over memory. So its calls are recorded once, and each is
given an `out`: the result's own place, or a temporary that is no longer needed.
"""

import types
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from .arithmetic import Formula, Recorded

# These may lie in one piece of memory, so none is written while another is still to be read.
_MAY_OVERLAP = {"x", "new x", "sent", "message", "g"}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}


class Program(NamedTuple):
    """`run(operands, numbers)` takes two dicts, and changes the operands in `writes`."""

    run: Callable[[dict[str, Any], dict[str, Any]], None]
    reads: tuple[str, ...]
    writes: dict[str, list[str]]  # for each result, the operands that get it
    numbers: tuple[str, ...]


class _Call(NamedTuple):
    result: "_Value"
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]


class _Value(Recorded):
    """`code` is how a program spells it. A tile has a formula's full shape, and a number less."""

    def __init__(self, code: str, calls: list[_Call], is_tile: bool, is_float: bool) -> None:
        self.code, self.calls, self.is_tile, self.is_float = code, calls, is_tile, is_float

    def __repr__(self) -> str:
        return self.code

    def __getattr__(self, name: str) -> Any:
        return lambda *rest, **options: self._call(getattr(torch, name), (self, *rest), options)

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, arguments: Any, options: Any = None) -> Any:
        return cls._call(arguments[0], function, arguments, options or {})

    def _call(self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> "_Value":
        result = _Value("", self.calls, True, False)
        self.calls.append(_Call(result, function, arguments, options))
        return result

    def _operator(self, name: str, other: Any) -> "_Value":
        if self.is_tile:
            return self._call(getattr(torch, name), (self, other), {})
        if isinstance(other, _Value) and other.is_tile:
            assert name in ("add", "mul"), "write the tile first"
            return self._call(getattr(torch, name), (other, self), {})
        is_float = self.is_float and (not isinstance(other, _Value) or other.is_float)
        return _Value(f"({self} {_OPERATORS[name]} {other})", self.calls, False, is_float)

    def __add__(self, other: Any) -> "_Value":
        return self._operator("add", other)

    def __sub__(self, other: Any) -> "_Value":
        return self._operator("sub", other)

    def __mul__(self, other: Any) -> "_Value":
        return self._operator("mul", other)

    def __truediv__(self, other: Any) -> "_Value":
        return self._operator("div", other)

    def __neg__(self) -> "_Value":
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


def record(
    formula: Formula,
    inputs: tuple[str, ...],
    operands: dict[str, Any],
    numbers: dict[str, Any],
    targets: dict[str, list[str]],
) -> Program:
    """Only the kinds of the values count. A result goes to its `targets`, or else to its name."""
    calls: list[_Call] = []
    given = {name: _Value(f"o[{name!r}]", calls, True, False) for name in inputs}
    n = {
        name: None
        if own is None
        else _Value(f"n[{name!r}]", calls, False, not torch.is_tensor(own))
        for name, own in numbers.items()
    }
    arguments = (None if operands[name] is None else given[name] for name in inputs)
    results, writes = formula(*arguments, types.SimpleNamespace(**n)), {}
    for name, value in results.items():
        places = [own for own in targets.get(name, [name]) if operands[own] is not None]
        if places := [own for own in places if value is not None and value is not given.get(own)]:
            writes[name] = places
    calls = _needed(calls, [results[name] for name in writes])
    lines = _in_place(calls, given, {name: (results[name], own) for name, own in writes.items()})
    source, names = "\n    ".join(["def run(o, n):", *lines, "pass"]), dict[str, Any]()
    exec(source, {f"f{k}": call.function for k, call in enumerate(calls)}, names)
    read = {id(own) for call in calls for own in call.arguments}
    read |= {id(results[name]) for name in writes}
    reads = tuple(name for name in inputs if id(given[name]) in read)
    return Program(names["run"], reads, writes, tuple(k for k in numbers if f"n[{k!r}]" in source))


def _needed(calls: list[_Call], results: list[Any]) -> list[_Call]:
    needed, kept = set(map(id, results)), []
    for call in reversed(calls):
        if id(call.result) in needed:
            needed |= set(map(id, call.arguments))
            kept.append(call)
    return kept[::-1]


def _in_place(
    calls: list[_Call], given: dict[str, _Value], results: dict[str, tuple[Any, list[str]]]
) -> list[str]:
    """The lines of a program. It sets each value's `code` to where that value lies."""
    made = {id(call.result) for call in calls}
    last_use = {id(own): k for k, call in enumerate(calls) for own in call.arguments}
    last_use |= {id(value): len(calls) for value, _ in results.values()}
    goes_to = {id(value): places[0] for value, places in results.values()}
    for k, call in reversed(list(enumerate(calls))):  # a chain of calls needs no temporary
        ending = [own for own in call.arguments if last_use[id(own)] == k and id(own) in made]
        place = goes_to.get(id(call.result), "")
        if ending and (place in given or place in _MAY_OVERLAP):  # others may be an input's alias
            goes_to[id(ending[0])] = place
    lines, free = [], list[str]()
    for k, call in enumerate(calls):
        text = ", ".join(
            [*map(repr, call.arguments), *(f"{a}={b}" for a, b in call.options.items())]
        )
        for own in {id(own): own for own in call.arguments if isinstance(own, _Value)}.values():
            if own.code.startswith("t") and last_use[id(own)] == k:
                free.append(own.code)
        place = goes_to.get(id(call.result), "")
        overlapping = _MAY_OVERLAP if place in _MAY_OVERLAP else {place}
        if place and all(last_use.get(id(given.get(name)), k) <= k for name in overlapping):
            call.result.code = f"o[{place!r}]"
        elif free:
            call.result.code = free.pop()
        else:
            call.result.code = f"t{k}"
            lines.append(f"t{k} = f{k}({text})")
            continue
        first, _, others = text.partition(", ")
        in_place = f"{call.function.__name__}_"  # which takes less time to call than an `out`
        if first == call.result.code and hasattr(torch.Tensor, in_place):
            lines.append(f"{first}.{in_place}({others})")
        else:
            lines.append(f"f{k}({text}, out={call.result})")
    for value, places in results.values():
        lines += [f"o[{own!r}].copy_({value})" for own in places if value.code != f"o[{own!r}]"]
    return lines
