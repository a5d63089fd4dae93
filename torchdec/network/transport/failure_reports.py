"""A last message from a failing rank, so that the whole job can name the first cause."""

import contextlib
import json
import threading
import time
from datetime import timedelta
from typing import Any, ClassVar

import torch
import torch.distributed as dist

from ..summaries import Summary

_BYTES = 1024
_TAG = 2**29 - 1
_STALL_SECONDS = 5.0  # in which the other ranks' timeouts strike too
_DEATH_SECONDS = 1.0  # in which a rank whose timeout has closed its links says so


class FailureReports:
    """A receive from every neighbouring rank that stays open for the life of a gloo group.

    Nothing ever waits for them: after a failure, their buffers are only looked at.
    """

    _by_group: ClassVar[dict[Any, "FailureReports"]] = {}

    def __init__(self, group: "dist.ProcessGroup") -> None:
        self._group = group
        self._inbox: dict[int, torch.Tensor] = {}
        self._sent = False
        self._handles: list[Any] = []

    def listen(self, peers: list[int]) -> None:
        for peer in (peer for peer in peers if peer not in self._inbox):
            self._inbox[peer] = torch.zeros(_BYTES, dtype=torch.uint8, device="cpu")
            with contextlib.suppress(RuntimeError):
                self._handles.append(dist.irecv(self._inbox[peer], peer, self._group, _TAG))

    @classmethod
    def of(cls, group: Any) -> "FailureReports":
        if group not in cls._by_group:
            cls._by_group[group] = cls(group)
        return cls._by_group[group]

    @classmethod
    def release(cls) -> None:
        cls._by_group.clear()

    def send(self, text: str) -> None:
        if self._sent:
            return
        self._sent = True
        data = bytearray(
            Summary.FAILURE.checked(text).encode(errors="replace")[:_BYTES].ljust(_BYTES, b"\0")
        )
        message = torch.frombuffer(data, dtype=torch.uint8)
        handles: list[Any] = []
        for peer in self._inbox:
            with contextlib.suppress(RuntimeError, ValueError):
                handles.append(dist.isend(message, peer, self._group, _TAG))
        for handle in handles:
            with contextlib.suppress(RuntimeError):
                handle.wait(timedelta(seconds=1))

    def received(self) -> str | None:
        for row in (row.numpy() for row in self._inbox.values()):
            if row[0]:
                return row.tobytes().rstrip(b"\0").decode(errors="replace")
        return None


def trace_silence(group: Any, awaited: set[int], has_timed_out: bool) -> list[int]:
    """The ranks farther off for which those `awaited` were waiting themselves, if any.

    A timeout closes all of a rank's links, so the ranks report through the job's store. The search
    ends as soon as all ranks but one have reported. Rank 0, whose process may hold the store, then
    stays until all of those have read the reports.
    """
    rank, start = group.rank(), time.monotonic()
    reports: dict[int, tuple[list[int], bool]] = {rank: (sorted(awaited), has_timed_out)}

    def is_late() -> bool:
        is_stall = any(timed_out for _, timed_out in list(reports.values()))
        return time.monotonic() > start + (_STALL_SECONDS if is_stall else _DEATH_SECONDS)

    def exchange() -> None:
        with contextlib.suppress(RuntimeError):
            store = group.get_group_store()
            store.append("torchdec/waits", json.dumps([rank, reports[rank]]) + "\n")
            while len(reports) < group.size() - 1 and not is_late():
                time.sleep(0.01)
                reports.update(map(json.loads, store.get("torchdec/waits").decode().splitlines()))
            done = store.add("torchdec/read", 1)
            while rank == 0 and done < len(reports) and not is_late():
                time.sleep(0.01)
                done = store.add("torchdec/read", 0)

    thread = threading.Thread(target=exchange, daemon=True)  # the store may be what has stalled
    thread.start()
    while thread.is_alive() and not is_late():
        thread.join(0.01)
    waits = {other: ranks for other, (ranks, _) in dict(reports).items()}
    reached = set(awaited)
    while more := {other for known in reached for other in waits.get(known, ())} - reached:
        reached |= more
    silent = reached - waits.keys()
    return [] if silent & awaited else sorted(silent)
