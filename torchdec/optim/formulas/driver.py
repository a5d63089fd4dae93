"""Runs a method's formulas over the tiles of a step, around its exchange of messages."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...network.exchange import Differences, column_of
from ..mixing.polynomial_link import PolynomialLink
from ..state import Rows, Scale, Span
from .arithmetic import NO_PROX, Formula, prox_numbers
from .kernels import prepare_kernel
from .plans import Operands, Plan, plan_for
from .tiles import CACHED, SHORT, Block, ByParameter, Tile, is_one_tile, tiles_of

_VARYING = np.ndarray, Tensor, ByParameter  # numbers that differ between agents or parameters


class _Work(NamedTuple):
    """A tile of a pass. It has no `plan` if it is open whether a number is one for all of it."""

    tile: Tile
    numbers: dict[str, Any]
    varying: list[str]
    plan: Plan | None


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
        prefers_staged: Whether the parameters would be joined in a copy anyway.
    """

    def __init__(self, rows: Rows, fused: bool) -> None:
        self._rows, self._fused = rows, fused
        self._all, self._like = slice(0, rows.width), rows.like()
        self._numbers: list[dict[str, Any]] = [{} for _ in rows.spans]
        self._kinds: list[Any] = []  # of the step's numbers and own operands
        self._passes: dict[Any, list[_Work]] = {}
        self._columns: dict[str, tuple[bytes, Tensor]] = {}
        self.prefers_staged = not fused and len(rows.parameters) > 1 and is_one_tile(rows)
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
        flat = None if staged else rows.flat_in_place()
        self._is_staged = flat is None or self.defers_prox
        self._compiles = self._fused and not self._is_staged and not rows.overflowed
        kinds: list[Any] = [type(gradient), flat is None, self.defers_prox]
        for k, span in enumerate(rows.spans):
            group, own, prox = span.group, self._numbers[k], proxes[k]
            own.update(numbers(span))
            own["decay"] = (is_raw and group["weight_decay"]) or None
            own["momentum"] = momentum = (is_raw and group["momentum"]) or None
            own["nesterov"] = momentum if group["nesterov"] else None
            own.update(NO_PROX if self.defers_prox or not prox else prox)
            kinds += map(type, own.values())
            buffer = buffer if momentum is None else rows.state("momentum_buffer")
        if kinds != self._kinds:
            self._kinds, self._passes = kinds, {}
        self._given: Operands = {
            "x": rows.read() if flat is None else flat,
            "new x": rows.state("x") if self._is_staged else None,
            "g": gradient,
            "momentum": buffer,
            "prox is deferred": self.defers_prox or None,
        }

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
        compiles, within = self._compiles and not is_rare, within or self._all
        key = formula, compiles, within.start, within.stop, *map(type, operands.values())
        operands, launches = self._given | operands, []
        if (tiles := self._passes.get(key)) is None:
            tiles = self._passes[key] = self._planned(formula, operands, within, compiles)
        for tile, numbers, varying, plan in tiles:
            numbers = self._resolved(numbers, varying, tile) if varying else numbers
            plan = plan or plan_for(formula, operands, numbers)
            own = tile.parts_of(operands, plan)
            kept = () if skipped is None else [(own[k], own[k].clone()) for k in plan.written]
            launch = compiles and tile.size >= SHORT and prepare_kernel(plan, own, numbers)
            if not launch:
                if type(own.get("pull")) is Differences:
                    own["pull"] = own["pull"].of(own)
                plan.program.run(own, numbers)
            elif kept or tile.is_joined:
                launch()
            else:  # each would leave the caches cold for the Python that prepares the next
                launches.append(launch)
            for new, old in kept:
                new.copy_(old.where(column_of(skipped[tile.agents].copy(), new).bool(), new))  # type: ignore[index]
            if tile.is_joined and plan.scattered:
                tile.scatter(own[plan.scattered], operands["x"])
        for launch in launches:
            launch()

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
                operands["pull"] = self._block(link.swap(columns), columns) if is_due else None
                operands["theirs"] = None
                self.run(after, operands, columns)
                operands["pull"] = None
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
        is_whole = columns.stop - columns.start == self._all.stop
        return values if is_whole else Block(values, columns.start)

    def _planned(
        self, formula: Formula, operands: Operands, within: slice, compiles: bool
    ) -> list[_Work]:
        key, rows = (within.start, within.stop, compiles), self._rows
        if key not in self._tiles:
            is_cached = rows.device_type == "cpu" and not compiles
            self._tiles[key] = tiles_of(rows, within, CACHED if is_cached else None)
        of_span = {}
        for span, own in zip(rows.spans, self._numbers, strict=True):
            varying = [name for name, value in own.items() if isinstance(value, _VARYING)]
            is_open = any(type(own[name]) is ByParameter for name in varying)
            columns = own | dict.fromkeys(varying, self._like)
            plan = None if is_open else plan_for(formula, operands, columns)
            used = [name for name in varying if plan is None or name in plan.program.numbers]
            of_span[id(span)] = own, used, plan
        return [_Work(tile, *of_span[id(tile.span)]) for tile in self._tiles[key]]

    def _resolved(self, numbers: dict[str, Any], names: list[str], tile: Tile) -> dict[str, Any]:
        """With only this tile's agents and parameters."""
        found = numbers.copy()
        for name in names:
            if type(value := numbers[name]) is np.ndarray:
                value = numbers[name] = self._column(name, value)  # once for all tiles
            if type(value) is ByParameter:
                found[name] = tile.spread(name, value, self._like)
            else:
                found[name] = value if tile.agents.stop is None else value[tile.agents]
        return found

    def _column(self, name: str, values: np.ndarray) -> Tensor:
        """The last one serves again if it is the same, as it is once the weights have settled."""
        known, now = self._columns.get(name), values.tobytes()
        if known is None or known[0] != now:
            known = self._columns[name] = now, column_of(values.copy(), self._like)
        return known[1]


def _prox_of(span: Span) -> dict[str, Any] | None:
    prox = span.group["prox"]
    if prox is None:
        return NO_PROX
    return None if "entry_steps" in span.group else prox_numbers(prox)
