"""What running a formula on some kinds of operands and numbers takes, worked out once."""

import inspect
from typing import Any, NamedTuple

from .arithmetic import Formula
from .plain import Program, record

Operands = dict[str, Any]


class Plan(NamedTuple):
    """A formula's recorded calls, and the operands that they touch.

    Attributes:
        inputs: The formula's arguments, but for its numbers.
        listed: The operands that are lists, with a matrix for each parameter.
        matrices: The other operands that are read or written.
        scattered: The one of `listed` that is written, if any is.
    """

    formula: Formula
    inputs: tuple[str, ...]
    program: Program
    listed: tuple[str, ...]
    matrices: tuple[str, ...]
    written: tuple[str, ...]
    scattered: str | None


_plans: dict[Any, Plan] = {}


def plan_for(formula: Formula, operands: Operands, numbers: dict[str, Any]) -> Plan:
    kinds = *map(type, operands.values()), *map(type, numbers.values())
    key = formula, *operands, *numbers, *kinds
    if key not in _plans:
        _plans[key] = _make(formula, operands, numbers)
    return _plans[key]


def _make(formula: Formula, operands: Operands, numbers: dict[str, Any]) -> Plan:
    inputs = tuple(inspect.signature(formula).parameters)[:-1]
    program = record(formula, inputs, operands, numbers, _targets(inputs, operands))
    written = tuple(place for places in program.writes.values() for place in places)
    names = dict.fromkeys([*(name for name in inputs if operands[name] is not None), *written])
    listed = tuple(name for name in names if isinstance(operands[name], list))
    matrices = tuple(name for name in names if name not in listed)
    scattered = next((name for name in written if name in listed), None)
    return Plan(formula, inputs, program, listed, matrices, written, scattered)


def _targets(inputs: tuple[str, ...], operands: Operands) -> dict[str, list[str]]:
    """Where x and the message go. "theirs" is a neighbour's inbox, and "sent" the own outbox."""
    if type(operands.get("message")) is list:  # it waits in the parameters
        return {"message": ["x", "theirs"], "x": ["message"]}
    x = ["x", "sent", "theirs"] if "sent" in inputs else ["x"]
    found = {"x": x if operands["new x"] is None else ["new x"], "message": ["message", "theirs"]}
    return found | {"e": []} if operands["prox is deferred"] else found  # which then sets e
