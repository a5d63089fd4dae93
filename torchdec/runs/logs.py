"""metrics.csv, and the same figures in TensorBoard."""

import csv
import io
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ..files import disk
from ..files.cells import is_number
from ..logger import Board

Metrics = dict[str, float | None]


def csv_text(rows: Iterable[Iterable[Any]], spares_numbers: bool = False) -> str:
    """CSV in which no name can pass for a spreadsheet's formula. It may spare one like +1."""

    def is_formula(cell: Any) -> bool:
        begins_so = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return begins_so and not (spares_numbers and is_number(cell))

    csv.writer(stream := io.StringIO(), lineterminator="\n").writerows(
        [f"'{cell}" if is_formula(cell) else cell for cell in row] for row in rows
    )
    return stream.getvalue()


class MetricsLog:
    """Starts from what was logged up to `step`, so that a resumed run doubles nothing."""

    def __init__(
        self, folder: Path, columns: tuple[str, ...], step: int, nodes: Sequence[Any]
    ) -> None:
        self._path, self._columns = folder / "metrics.csv", columns
        earlier, self._last = read_metrics(self._path, step), step
        rows = ([number, *map(metrics.get, columns)] for number, metrics in earlier)
        disk.write_text(self._path, csv_text([["step", *columns], *rows]))
        self.board = Board(folder, nodes, step or -1, columns)
        self.events = self.board.events
        for number, metrics in earlier:
            self.events.scalars(number, metrics)
        self._file = self._path.open("ab", buffering=0)

    def add(self, step: int, metrics: Metrics, by_agent: Any = None) -> None:
        """`by_agent` has the arguments of `Board.by_agent` that follow the step."""
        if step <= self._last:  # a job whose ranks change may take a step again
            return
        self._last = step
        with disk.writing(self._path):
            self._file.write(csv_text([[step, *map(metrics.get, self._columns)]]).encode())
            self.events.scalars(step, metrics)
            if by_agent:
                self.board.by_agent(step, *by_agent)

    def sync(self) -> None:
        disk.sync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
        with disk.writing(self._path.parent):
            self.board.close()


def read_metrics(path: Path, last_step: float = math.inf) -> list[tuple[int, Metrics]]:
    text = path.read_text("utf-8", errors="replace") if path.exists() else ""
    rows = []
    for row in csv.DictReader(text.replace("\0", "").split("\n")[:-1]):  # a crash cuts the last
        try:
            step = int(row.pop("step"))
            metrics: Metrics = {
                k: int(v) if v.isdecimal() else float(v) for k, v in row.items() if v
            }
        except (ValueError, KeyError, AttributeError):
            continue
        if step <= last_step:
            rows.append((step, metrics))
    return rows


def drop_cut_line(path: Path) -> None:
    """Remove what a crash or a full disk has left of a log's last line, before more is added."""
    if path.exists() and (data := path.read_bytes()) and not data.endswith(b"\n"):
        os.truncate(path, data.rfind(b"\n") + 1)
