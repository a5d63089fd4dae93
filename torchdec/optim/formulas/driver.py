"""Runs a method's formulas over the tiles of a step, around its exchange of messages."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...network.exchange import Differences, column_of
from ..mixing.polynomial_link import PolynomialLink
from ..state import Rows, Scale, Span
from .arithmetic import NO_PROX, Formula, prox_numbers
from .kernels import Operands, run_compiled
from .plain import Program, record
from .tiles import CACHED, SHORT, Block, ByParameter, Tile, tiles_of


class RawGradients(list[Tensor]):
    """Each parameter's `.grad` where it lies, to which a formula still owes decay and momentum."""


class Driver:
    """A step is `begin`, any number of `run` and `exchange`, and `commit`.

    An operand is a matrix, a list with one for each parameter, a `Block`, `Differences` or None. A
    formula's arguments name the operands that it reads, and its results those that it writes. The
    driver provides `x`, `g` and `momentum`. Every formula's numbers have
    what `sgd_direction` and `prox` need.

    Parameters are read and written where they lie, if they can be. Otherwise, and if a prox is not
    one that `prox` covers, the new x goes to the state "x", from which `commit` takes it.

    Attributes:
        defers_prox: Whether `commit` applies the proxes, so that the formulas see none.
    """

    def __init__(self, rows: Rows, fused: bool) -> None:
        self._rows, self._fused = rows, fused
        self._all, self._like = slice(0, rows.width), rows.like()
        self._numbers: dict[int, tuple[dict[str, Any], tuple[type, ...]]] = {}  # and their kinds
        self._tiles: dict[tuple[int, int, bool], list[Tile]] = {}

    def begin(
        self,
        gradient: Tensor | list[Tensor] | None,
        numbers: Callable[[Span], dict[str, Any]],
        staged: bool = False,
    ) -> None:
        """A number is a float, None, a `ByParameter`, or an array or a column with one per agent.

        With `staged`, x is taken through the state "x" in any case.
        """
        rows, is_raw = self._rows, type(gradient) is RawGradients
        proxes = list(map(_prox_of, rows.spans))
        self.defers_prox, buffer = None in proxes, None
        for span, prox in zip(rows.spans, proxes, strict=True):
            group, own = span.group, numbers(span)
            own["decay"] = (is_raw and group["weight_decay"]) or None
            own["momentum"] = momentum = (is_raw and group["momentum"]) or None
            own["nesterov"] = momentum if group["nesterov"] else None
            own.update(NO_PROX if self.defers_prox or not prox else prox)
            self._numbers[id(span)] = own, tuple(map(type, own.values()))
            buffer = buffer if momentum is None else rows.state("momentum_buffer")
        flat = None if staged else rows.flat_in_place()
        self._is_staged = flat is None or self.defers_prox
        self._given: Operands = {
            "x": rows.read() if flat is None else flat,
            "new x": rows.state("x") if self._is_staged else None,
            "g": gradient,
            "momentum": buffer,
        }
        self._compiles = self._fused and not self._is_staged and not rows.overflowed

    def run(
        self,
        formula: Formula,
        operands: Operands,
        within: slice | None = None,
        skipped: np.ndarray | None = None,
        is_rare: bool = False,
    ) -> None:
        """Apply it to all columns, or those `within`.

        `skipped` masks agents that do not step. A formula that `is_rare` is not worth a kernel.
        """
        operands, compiles = self._given | operands, self._compiles and not is_rare
        kinds = formula, self._is_staged, *map(type, operands.values())
        flat, span = operands["x"], None
        for tile in self._tiles_of(within or self._all, compiles):
            if tile.span is not span:
                numbers, key = self._numbers[id(tile.span)]
                span = tile.span if _PLAIN.issuperset(key) else None
                if span is None:
                    key = tuple(map(type, (numbers := self._resolved(numbers, tile)).values()))
                plan = _plans.get((kinds, key)) or self._plan(
                    formula, operands, numbers, (kinds, key)
                )
                program, inputs, names, scatters = plan
            own = tile.parts_of(operands, names, "" if "x" in inputs else "x")
            kept = skipped is not None and [(own[k], own[k].clone()) for k in _written(program)]
            is_long = compiles and tile.size >= SHORT
            if not (is_long and run_compiled(formula, inputs, program, own, numbers)):
                if type(own.get("pull")) is Differences:
                    own["pull"] = own["pull"].of(own)
                program.run(own, numbers)
            for new, old in kept or ():
                new.copy_(old.where(column_of(skipped[tile.agents].copy(), new).bool(), new))  # type: ignore[index]
            if scatters and len(tile.slots) > 1:
                tile.scatter(own[scatters], flat)

    def _plan(self, formula: Formula, operands: Operands, numbers: Any, key: Any) -> "_Plan":
        inputs = tuple(inspect.signature(formula).parameters)[:-1]
        # What a neighbour is to hear goes to its inbox too, and the state "x" is what was sent.
        targets = {"x": ["x", "sent", "theirs"], "message": ["message", "theirs"]}
        targets["x"] = (
            ["new x"] if self._is_staged else targets["x"][: 3 if "sent" in inputs else 1]
        )
        if type(operands.get("message")) is list:
            targets = {"message": ["x", "theirs"], "x": ["message"]}
        program = record(formula, inputs, operands, numbers, targets)
        names = [*(name for name in inputs if operands[name] is not None), *_written(program)]
        scatters = next((name for name in _written(program) if type(operands[name]) is list), None)
        _plans[key] = program, inputs, tuple(dict.fromkeys(names)), scatters
        return _plans[key]

    def exchange(
        self,
        link: PolynomialLink,
        before: Formula,
        after: Formula,
        operands: Operands,
        is_due: bool = True,
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        """`before` makes the `message`, and `after` gets that and its `pull`.

        `meanwhile` is called when all of the message has been made, before its last part is sent.
        """
        operands["theirs"] = operands["pull"] = None
        if blocks := link.blocks:
            for columns in blocks:
                outbox, theirs = link.outboxes(columns, is_due and self._compiles)
                # With no outbox, the message waits in the parameters, which spares two passes.
                operands["message"] = (
                    self._given["x"] if outbox is None else self._block(outbox, columns)
                )
                operands["theirs"] = None if theirs is None else self._block(theirs, columns)
                self.run(before, operands, columns)
                if meanwhile and columns is blocks[-1]:
                    meanwhile()
                pull = self._block(link.swap(columns), columns) if is_due else None
                self.run(after, operands | {"pull": pull, "theirs": None}, columns)
            return
        operands["message"] = whole = self._rows.state("x")
        self.run(before, operands)
        if meanwhile:
            meanwhile()
        for of, part in link.pulls(whole) if is_due else [(None, None)]:
            columns = getattr(of, "columns", self._all)
            pull = None if part is None else self._block(part, columns)
            self.run(after, operands | {"pull": pull}, columns)

    def commit(self, scale: Scale | Tensor = None, shift: Tensor | None = None) -> None:
        """Finish the step. A deferred prox takes the step `lr · scale`, and sets `shift`."""
        rows = self._rows
        if self.defers_prox and shift is not None:
            shift.copy_(x := rows.state("x"))
            rows.commit(scale)
            torch.sub(x, shift, out=shift)
        elif self.defers_prox:
            rows.commit(scale)
        elif self._is_staged:
            rows.write()
        self._given = {}  # or it would keep the gradients alive

    @property
    def writes_ahead(self) -> bool:
        """Whether a formula's x is final, and a second copy of it costs next to nothing."""
        return self._compiles

    def _block(self, values: Tensor | Differences, columns: slice) -> Any:
        return values if columns == self._all else Block(values, columns.start)

    def _tiles_of(self, within: slice, compiles: bool) -> list[Tile]:
        key = within.start, within.stop, compiles
        if key not in self._tiles:
            is_cached = self._rows.device_type == "cpu" and not compiles
            self._tiles[key] = tiles_of(self._rows, within, CACHED if is_cached else None)
        return self._tiles[key]

    def _resolved(self, numbers: dict[str, Any], tile: Tile) -> dict[str, Any]:
        """With only this tile's agents and parameters."""
        found = dict(numbers)
        for name, value in numbers.items():
            if type(value) is np.ndarray:
                value = numbers[name] = column_of(value, self._like)  # once for all tiles
            if type(value) is ByParameter:
                found[name] = tile.spread(name, value, self._like)
            elif isinstance(value, Tensor):
                found[name] = value if tile.agents.stop is None else value[tile.agents]
        return found


_Plan = tuple[Program, tuple[str, ...], tuple[str, ...], str | None]
_plans: dict[Any, _Plan] = {}
_PLAIN = frozenset([float, int, np.float64, type(None)])


def _written(program: Program) -> list[str]:
    return [place for places in program.writes.values() for place in places]


def _prox_of(span: Span) -> dict[str, Any] | None:
    prox = span.group["prox"]
    return None if prox is not None and "entry_steps" in span.group else prox_numbers(prox)
