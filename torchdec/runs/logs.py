"""metrics.csv and TensorBoard events.

Both are written on the spot, with no background thread, so that a full disk is an error at once.
"""

import csv
import io
import math
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..files import disk
from ..files.cells import is_number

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


class Events:
    def __init__(self, folder: Path) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob("events.out.tfevents.*"):
            # A reader stops for good if its open file vanishes, so that one is only emptied.
            if old.stat().st_size:
                os.truncate(old, 0)
            else:
                old.unlink()
        path = folder / "events.out.tfevents.{}.{:09d}".format(*divmod(time.time_ns(), 10**9))
        self._event, self._records = Event, RecordWriter(path.open("wb"))
        self._write(file_version="brain.Event:2")
        for _ in range(2):  # a reader drops what it holds at a START, unless it is its first
            self._write(step=0, session_log={"status": "START"})

    def scalars(self, step: int, metrics: Metrics) -> None:
        values = [{"tag": tag, "simple_value": v} for tag, v in metrics.items() if v is not None]
        self._write(step=step, summary={"value": values})

    def text(self, tag: str, step: int, text: str) -> None:
        tensor = {"dtype": "DT_STRING", "string_val": [text.encode()]}
        value = {"tag": tag, "tensor": tensor, "metadata": {"plugin_data": {"plugin_name": "text"}}}
        self._write(step=step, summary={"value": [value]})

    def picture(self, tag: str, png: bytes) -> None:
        width, height = (int.from_bytes(png[start : start + 4]) for start in (16, 20))
        image = {"width": width, "height": height, "colorspace": 4, "encoded_image_string": png}
        self._write(summary={"value": [{"tag": tag, "image": image}]})

    def close(self) -> None:
        self._records.close()

    def _write(self, **fields: Any) -> None:
        self._records.write(self._event(wall_time=time.time(), **fields).SerializeToString())
        self._records.flush()


class MetricsLog:
    """Starts from what was logged up to `step`, so that a resumed run doubles nothing."""

    def __init__(self, folder: Path, columns: tuple[str, ...], step: int) -> None:
        self._path, self._columns = folder / "metrics.csv", columns
        earlier, self._last = read_metrics(self._path, step), step
        rows = ([number, *map(metrics.get, columns)] for number, metrics in earlier)
        disk.write_text(self._path, csv_text([["step", *columns], *rows]))
        self.events = Events(folder)
        for number, metrics in earlier:
            self.events.scalars(number, metrics)
        self._file = self._path.open("ab", buffering=0)

    def add(self, step: int, metrics: Metrics) -> None:
        if step <= self._last:  # a job whose ranks change may take a step again
            return
        self._last = step
        with disk.writing(self._path):
            self._file.write(csv_text([[step, *map(metrics.get, self._columns)]]).encode())
            self.events.scalars(step, metrics)

    def sync(self) -> None:
        disk.sync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
        with disk.writing(self._path.parent):
            self.events.close()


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
