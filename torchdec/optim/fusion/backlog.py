"""The entrywise work that has been put off, and the memory that it concerns."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .formulas import MOST_ROWS, Assignment
from .kernels import LEAST_ENTRIES, run_compiled, run_plainly
from .sweeps import Pass, Stretch, sweeps_of


class Backlog:
    def __init__(self, dtype: torch.dtype) -> None:
        self.compiles = True  # until that has failed
        self.passes: list[Pass] = []
        self._dtype, self._itemsize = dtype, dtype.itemsize
        self._numbers: list[float] = []
        self._places: dict[Stretch, int] = {}
        self._tensors: list[Tensor] = []  # one for each stretch, which keeps its memory alive

    def take(self, assignments: list[Assignment]) -> bool:
        """Put off all of these, or none."""
        flat: list[Assignment] = []
        out = assignments[0][1]
        if not self._fits(out) or (out.numel() < LEAST_ENTRIES and not self._overlaps(out)):
            return False
        if not all(self._flatten(assignment, flat) for assignment in assignments):
            return False
        for formula, *operands in flat:
            self.passes.append((formula, tuple(map(self._slot, operands))))
        return True

    def concerns(self, values: Iterable[Any]) -> bool:
        """Whether a tensor among these may lie in memory that a pass reads or writes."""
        for value in values if self.passes else ():
            if isinstance(value, list | tuple):
                if self.concerns(value):
                    return True
            elif isinstance(value, Tensor) and (not _is_plain(value) or self._overlaps(value)):
                return True
        return False

    def work_off(self) -> None:
        if not self.passes:
            return
        sweeps = sweeps_of(self.passes, list(self._places))
        arrays = [tensor.detach().numpy().reshape(-1) for tensor in self._tensors]
        numbers = torch.tensor(self._numbers, dtype=self._dtype, device="cpu").numpy()
        self.passes, self._numbers, self._places, self._tensors = [], [], {}, []
        for sweep in sweeps:
            pieces = [arrays[stretch][entries] for stretch, entries in sweep.pieces]
            self._run(sweep.passes, numbers[sweep.numbers], pieces)

    def _run(self, passes: tuple[Pass, ...], numbers: np.ndarray, pieces: list[np.ndarray]) -> None:
        if self.compiles and len(passes) > 1 and len(pieces[0]) >= LEAST_ENTRIES:
            try:
                return run_compiled(passes, numbers, pieces)
            except RuntimeError as error:
                self.compiles = False
                warnings.warn(
                    "fused=True has no effect, since torch.compile failed: "
                    f"{str(error).splitlines()[0].rstrip('.')}. Install a C++ compiler such as "
                    "g++ if there is none, or leave fused out.",
                    stacklevel=2,
                )
        return run_plainly(passes, numbers, pieces)

    def _flatten(self, assignment: Assignment, flat: list[Assignment]) -> bool:
        """Add it to `flat`, with operands that are floats or unbroken stretches like the output."""
        formula, out, *operands = assignment
        if out.numel() < 2:
            return False
        shape, unbroken = out.shape, out.is_contiguous()
        for k, operand in enumerate(operands):
            if isinstance(operand, float | int):
                operands[k] = float(operand)
            elif operand is not out:
                if not self._fits(operand):
                    return False
                if operand.numel() > 1:
                    unbroken = unbroken and operand.shape == shape and operand.is_contiguous()
                elif self._overlaps(operand):
                    return False
                else:
                    operands[k] = operand.item()
        if unbroken:
            flat.append((formula, out, *operands))
            return True
        if shape[0] > MOST_ROWS or out.numel() < LEAST_ENTRIES:
            return False
        rows = ([_row_of(part, k, out) for part in (out, *operands)] for k in range(shape[0]))
        return all(self._flatten((formula, *row), flat) for row in rows)

    def _fits(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.dtype is self._dtype and _is_plain(value)

    def _slot(self, operand: Tensor | float) -> int | None:
        if isinstance(operand, float):
            self._numbers.append(operand)
            return None
        start = operand.data_ptr() // self._itemsize
        place = self._places.setdefault((start, start + operand.numel()), len(self._tensors))
        if place == len(self._tensors):
            self._tensors.append(operand)
        return place

    def _overlaps(self, tensor: Tensor) -> bool:
        if tensor.is_contiguous():
            address, size = tensor.data_ptr(), tensor.nbytes
        else:
            address, size = tensor.untyped_storage().data_ptr(), tensor.untyped_storage().nbytes()
        first, end = address // self._itemsize, (address + size) / self._itemsize
        return any(start < end and first < stop for start, stop in self._places)


def _is_plain(tensor: Tensor) -> bool:
    """Whether its entries lie in this process's main memory."""
    is_wrapper = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    return tensor.is_cpu and tensor.layout is torch.strided and not is_wrapper


def _row_of(part: Any, row: int, like: Tensor) -> Any:
    if not isinstance(part, Tensor) or part.ndim < like.ndim:
        return part
    return part.expand(len(like), *part.shape[1:])[row]
