"""A store on every rank, on which it shows its status, and watchers that read the others'."""

import atexit
import contextlib
import dataclasses
import json
import socket
import threading
import time
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from ...errors import InputError
from ..summaries import Summary
from .agreement import Status

_SILENCE = 1.5  # seconds after which a rank that does not answer counts as absent
_QUICK, _SLOW = 0.005, 0.25  # seconds between two looks


def connect(address: str, seconds: float) -> "dist.Store":
    host, _, port = address.rpartition(":")
    socket.create_connection((host, int(port)), seconds).close()  # the store would retry, loudly
    return dist.TCPStore(
        host, int(port), timeout=timedelta(seconds=seconds), wait_for_workers=False
    )


class StatusBoard:
    """Rank 0's store is at the usual address, and any other's on a free port."""

    def __init__(self, rank: int, usual: str, known: list[str]) -> None:
        host, _, port = usual.rpartition(":")
        try:
            own = host if rank == 0 else _address_toward(host, int(port))
            # On torch's own socket, each caller's address is looked up, which can stall the store.
            listener = socket.create_server(("", 0 if rank else int(port)), backlog=1024)
            self.store = dist.TCPStore(
                own,
                listener.getsockname()[1],
                is_master=True,
                wait_for_workers=False,
                master_listen_fd=listener.detach(),
            )
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"rank {rank} cannot open its store for the job at {usual}: {error}. Check "
                "MASTER_ADDR, and that no other rank 0 or torchrun holds the port: an elastic "
                "job's ranks are started directly."
            ) from error
        self.address, self.usual = f"{own}:{self.store.port}", usual
        self.status: Status | None = None
        self.seeks_usual = False  # a rank 0 that returns without its folder knows nobody
        self._known, self._shown = {usual, *known} - {self.address}, ""
        self._watchers: dict[str, _Watcher] = {}
        self._since = time.monotonic()
        for key in ("callers", "join_requests"):
            self.store.set(key, " ")
        atexit.register(self.close)

    def publish(self, status: Status) -> None:
        if self.status is None or status.token != self.status.token:
            self._since = time.monotonic()
        self.status = dataclasses.replace(status)
        heard = [w.address for w in self._watchers.values() if w.status and not w.refused]
        if (
            text := json.dumps(Summary.MACHINE.checked([dataclasses.asdict(status), heard]))
        ) != self._shown:
            self.store.set("status", text)
            self._shown = text

    def survey(self) -> tuple[list[Status], bool]:
        self._known.update(self.store.get("callers").decode().split())
        for watcher in list(self._watchers.values()):
            self._known.update(watcher.heard_of)
        for address in self._known - self._watchers.keys() - {self.address}:
            self._watchers[address] = _Watcher(self, address)
        now, statuses, incomplete = time.monotonic(), [], False
        for watcher in self._watchers.values():
            watcher.wake.set()
            if watcher.looked > max(self._since, now - _SILENCE):
                statuses += [watcher.status] if watcher.status and not watcher.refused else []
            elif not watcher.is_gone:
                incomplete |= now < max(self._since, watcher.began) + _SILENCE
        return statuses, incomplete

    def is_complete(self, status: Status) -> bool:
        """Whether all ranks that this one knows of are watched too."""
        heard = (a for w in self._watchers.values() if w.status is status for a in w.heard_of)
        return all(address in self._watchers or address == self.address for address in heard)

    def join_requests(self) -> set[str]:
        """The tokens of all ranks that have ever asked this one to gather."""
        return set(self.store.get("join_requests").decode().split())

    def close(self) -> None:
        """A thread that came back from a store while Python shuts down would abort it."""
        self.status = None
        for watcher in self._watchers.values():
            watcher.wake.set()
        for watcher in self._watchers.values():
            watcher.join(0.2)


class _Watcher(threading.Thread):
    """Reads one rank's status while its own rank gathers. A stalled store blocks only this."""

    def __init__(self, directory: StatusBoard, address: str) -> None:
        super().__init__(daemon=True)
        self.address, self._board = address, directory
        self.status: Status | None = None
        self.heard_of: list[str] = []
        self.began, self.looked = time.monotonic(), 0.0  # the latter is when the last look began
        self.refused = False
        self.wake = threading.Event()
        self._store: Any = None
        self._requested = ""
        self.start()

    @property
    def is_gone(self) -> bool:
        """Only the usual address is ever used again."""
        return self.refused and self.address != self._board.usual

    def run(self) -> None:
        while (own := self._board.status) and not self.is_gone:
            self.wake.clear()
            seeks = self._board.seeks_usual and self.address == self._board.usual
            if own.state != "running" or seeks:
                self._look(own)
            time.sleep(_QUICK)
            self.wake.wait(_SLOW if seeks else None if own.state == "running" else _QUICK)

    def _look(self, own: Status) -> None:
        began = time.monotonic()
        try:
            host, _, port = self.address.rpartition(":")
            if self._store is None or began > self.looked + _SLOW:
                socket.create_connection((host, int(port)), _SILENCE).close()
            if self._store is None:
                self._store, self._requested = connect(self.address, _SILENCE), ""
                self._store.append("callers", f"{own.address} ")
            fields, self.heard_of = json.loads(self._store.get("status"))
            self.status, self.refused, self.looked = Status(**fields), False, began
            calls = own.state == "gathering" and own.job and own.job == self.status.job
            if calls and self._requested != own.token:
                self._store.append("join_requests", f"{own.token} ")
                self._requested = own.token
        except ConnectionRefusedError:
            self._store, self.refused, self.looked = None, True, began
        except (OSError, RuntimeError, ValueError, TypeError):
            self._store = None


def _address_toward(host: str, port: int) -> str:
    """This machine's address on the route to `host`. Nothing is sent."""
    with contextlib.closing(socket.socket(socket.AF_INET, socket.SOCK_DGRAM)) as probe:
        probe.connect((host, port))
        return probe.getsockname()[0]
