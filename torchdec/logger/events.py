"""One folder's TensorBoard events.

They are written on the spot, with no background thread, so that a full disk is an error at once.
"""

import functools
import os
import re
import time
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

_OWN_FILE = re.compile(r"events\.out\.tfevents\.\d+\.\d{9}")  # other writers name their host


class Events:
    """It replaces the folder's earlier files, and keeps their events up to the step `until`.

    Of those, it leaves out the later figures whose tags are `rewritten`, and the texts and
    pictures of step 0, since the caller writes them again.
    """

    def __init__(self, folder: Path, until: int = -1, rewritten: Collection[str] = ()) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        folder.mkdir(parents=True, exist_ok=True)
        earlier = sorted(path for path in folder.iterdir() if _OWN_FILE.fullmatch(path.name))
        path = folder / "events.out.tfevents.{}.{:09d}".format(*divmod(time.time_ns(), 10**9))
        self._event, self._file = Event, path.open("wb", buffering=0)
        self._write(file_version="brain.Event:2")
        for _ in range(2):  # a reader drops what it holds at a START, unless it is its first
            self._write(step=0, session_log={"status": "START"})
        kept = {}  # a crash just here leaves two files with the same events
        for event in (own for old in earlier if until >= 0 for own in self._read(old)):
            first = event.summary.value[0]
            is_figure = first.WhichOneof("value") in ("simple_value", "histo")
            if event.step <= until and (first.tag not in rewritten if event.step else is_figure):
                kept[event.step, first.tag] = event
        for event in kept.values():
            self._append(event)
        for old in earlier:
            # A reader stops for good if its open file vanishes, so that one is only emptied.
            if old.stat().st_size:
                os.truncate(old, 0)
            else:
                old.unlink()

    def scalars(self, step: int, figures: Mapping[str, float | None]) -> None:
        event = self._event(wall_time=time.time(), step=step)
        for tag, value in figures.items():
            if value is not None:
                event.summary.value.add(tag=tag, simple_value=value)
        self._append(event)

    def histogram(self, tag: str, step: int, values: np.ndarray) -> None:
        if len(values := values[np.isfinite(values)]):
            edges = np.linspace(values.min(), values.max(), 31)[1:]
            counts = np.bincount(np.searchsorted(edges, values), minlength=30)
            sums = {"num": len(values), "sum": values.sum(), "sum_squares": values @ values}
            bins = {
                "min": values.min(),
                "max": values.max(),
                "bucket_limit": edges,
                "bucket": counts,
            }
            self._write(step=step, summary={"value": [{"tag": tag, "histo": sums | bins}]})

    def text(self, tag: str, step: int, text: str) -> None:
        self.for_plugin("text", tag, step, text.encode())

    def for_plugin(
        self, name: str, tag: str, step: int, value: bytes, content: bytes = b""
    ) -> None:
        tensor = {"dtype": "DT_STRING", "string_val": [value]}
        metadata = {"plugin_data": {"plugin_name": name, "content": content}}
        self._write(
            step=step, summary={"value": [{"tag": tag, "tensor": tensor, "metadata": metadata}]}
        )

    def picture(self, tag: str, png: bytes) -> None:
        width, height = (int.from_bytes(png[start : start + 4]) for start in (16, 20))
        image = {"width": width, "height": height, "colorspace": 4, "encoded_image_string": png}
        self._write(summary={"value": [{"tag": tag, "image": image}]})

    def close(self) -> None:
        self._file.close()

    def _write(self, **fields: Any) -> None:
        self._append(self._event(wall_time=time.time(), **fields))

    def _append(self, event: Any) -> None:
        record = event.SerializeToString()
        self._file.write(_header(len(record)) + record + _checksum(record))

    def _read(self, path: Path) -> Iterator[Any]:
        """The events with a summary, up to any record that a crash has cut."""
        from google.protobuf.message import DecodeError

        data, start = path.read_bytes(), 0
        while length := int.from_bytes(data[start : start + 8], "little"):
            record, start = data[start + 12 : start + 12 + length], start + length + 16
            try:
                event = self._event.FromString(record)
            except DecodeError:
                return
            if start <= len(data) and event.summary.value:
                yield event


@functools.cache
def _header(length: int) -> bytes:
    return (size := length.to_bytes(8, "little")) + _checksum(size)


def _checksum(data: bytes) -> bytes:
    """The masked CRC-32C of a record. TensorBoard's own is too slow for every logged step."""
    crc, table = 0xFFFFFFFF, _CRC_OF_BYTES
    for byte in data:
        crc = table[crc & 0xFF ^ byte] ^ crc >> 8
    crc ^= 0xFFFFFFFF
    return ((crc >> 15 | crc << 17) + 0xA282EAD8 & 0xFFFFFFFF).to_bytes(4, "little")


_CRC_OF_BYTES = [
    functools.reduce(lambda crc, _: crc >> 1 ^ 0x82F63B78 * (crc & 1), range(8), byte)
    for byte in range(256)
]
