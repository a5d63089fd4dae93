"""A store on every rank, on which it shows its status, and watchers that read the others'."""

import atexit
import contextlib
import dataclasses
import ipaddress
import json
import socket
import threading
import time
from datetime import timedelta
from typing import Any, ClassVar

import torch.distributed as dist

from ..._addresses import join_address, split_address
from ...errors import InputError
from ..summaries import Summary
from .agreement import Status

_SILENCE = 1.5  # seconds after which a rank that does not answer counts as absent
_QUICK, _SLOW = 0.005, 0.25  # seconds between two looks


def connect(address: str, seconds: float) -> "dist.Store":
    place = split_address(address)
    socket.create_connection(place, seconds).close()  # the store would retry, loudly
    return dist.TCPStore(*place, timeout=timedelta(seconds=seconds), wait_for_workers=False)


class StatusBoard:
    """Shows this rank's status to the others, and watches theirs. It outlasts a new set-up."""

    _open: ClassVar[dict[tuple[str, int], "StatusBoard"]] = {}

    @classmethod
    def among(cls, own: str, addresses: list[str]) -> "StatusBoard":
        """Of a site, which listens on its own address and reads only these."""
        remedy = "Check its line in the sites file, that the tunnel is up, and that it runs once."
        board = cls._at((own, -1), own, split_address(own)[0], remedy)
        board.watch_only(addresses)
        return board

    @classmethod
    def around(cls, rank: int, usual: str, known: list[str]) -> "StatusBoard":
        """Rank 0's is at the usual address, and any other's on a free port."""
        remedy = (
            "Check MASTER_ADDR, and that no other rank 0 or torchrun holds the port: an elastic "
            "job's ranks are started directly."
        )
        board = cls._at((usual, rank), usual, "", remedy)
        board.usual = usual
        board.known |= {usual, *known}
        return board

    @classmethod
    def _at(cls, key: tuple[str, int], address: str, interface: str, remedy: str) -> "StatusBoard":
        if key not in cls._open:
            try:
                host, port = split_address(address)
                host, port = (_address_toward(host, port), 0) if key[1] > 0 else (host, port)
                cls._open[key] = cls(host, port, interface or _own_interface(host))
            except (OSError, RuntimeError) as error:
                raise InputError(
                    f"This rank cannot listen for the job at {address}: {error}. {remedy}"
                ) from error
        return cls._open[key]

    def __init__(self, host: str, port: int, interface: str) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        # On torch's own socket, each caller's address is looked up, which can stall the store.
        listener = socket.create_server((interface, port), family=family, backlog=1024)
        store: Any = dist.TCPStore(
            host,
            listener.getsockname()[1],
            is_master=True,
            wait_for_workers=False,
            master_listen_fd=listener.detach(),
        )
        self.store, self.address, self.usual = store, join_address(host, store.port), ""
        self.status: Status | None = None
        self.known: set[str] = set()
        self._watchers: dict[str, _Watcher] = {}
        self._since, self._shown = time.monotonic(), ""
        for key in ("callers", "join_requests", "set_up_requests"):
            store.append(key, " ")  # a caller may have been quicker
        atexit.register(self.close)

    def watch_only(self, addresses: list[str]) -> None:
        self.known = set(addresses)
        for address in self._watchers.keys() - self.known:
            self._watchers.pop(address).wake.set()

    def publish(self, status: Status) -> None:
        if self.status is None or status.token != self.status.token:
            self._since = time.monotonic()
        self.status = dataclasses.replace(status)
        heard = [w.address for w in self._watchers.values() if w.status and not w.refused]
        text = json.dumps(Summary.MACHINE.checked([dataclasses.asdict(status), heard]))
        if text != self._shown:
            self.store.set("status", text)
            self._shown = text

    def survey(self) -> tuple[list[Status], bool]:
        if self.usual:
            self.known.update(self.entries("callers"))
            for watcher in list(self._watchers.values()):
                self.known.update(watcher.heard_of)
        for address in self.known - self._watchers.keys() - {self.address}:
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
        return not self.usual or all(a in self._watchers or a == self.address for a in heard)

    def entries(self, key: str) -> set[str]:
        """All that other ranks have ever added under this key."""
        return set(self.store.get(key).decode().split())

    def close(self) -> None:
        """A thread that came back from a store while Python shuts down would abort it."""
        self.status = None
        for watcher in self._watchers.values():
            watcher.wake.set()
        for watcher in self._watchers.values():
            watcher.join(0.2)


class _Watcher(threading.Thread):
    """Reads one rank's status while its own rank gathers. A stalled store blocks only this."""

    def __init__(self, board: StatusBoard, address: str) -> None:
        super().__init__(daemon=True)
        self.address, self._board = address, board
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
        """Only a site's address and the usual one are ever used again."""
        is_kept = self._board.usual in ("", self.address)
        return self.address not in self._board.known or (self.refused and not is_kept)

    def run(self) -> None:
        while (own := self._board.status) and not self.is_gone:
            self.wake.clear()
            # A rank 0 that returns without its folder knows nobody, so the others must call it.
            lacks_first = own.state == "running" and all(rank for rank, *_ in own.proposal)
            seeks = lacks_first and self.address == self._board.usual
            rests = own.state == "running" and not own.is_finished
            if seeks or not rests:
                self._look(own)
            time.sleep(_QUICK)
            self.wake.wait(_SLOW if seeks else None if own.state == "running" else _QUICK)

    def _look(self, own: Status) -> None:
        began = time.monotonic()
        try:
            if self._store is None or began > self.looked + _SLOW:
                socket.create_connection(split_address(self.address), _SILENCE).close()
            if self._store is None:
                self._store, self._requested = connect(self.address, _SILENCE), ""
                self._store.append("callers", f"{own.address} ")
            fields, self.heard_of = json.loads(self._store.get("status"))
            self.status, self.refused, self.looked = Status(**fields), False, began
            calls = own.state == "gathering" and own.job and own.job == self.status.job
            if calls and own.roster == self.status.roster and self._requested != own.token:
                self._store.append("join_requests", f"{own.token} ")
                self._requested = own.token
        except ConnectionRefusedError:
            self._store, self.refused, self.looked = None, True, began
        except (OSError, RuntimeError, ValueError, TypeError):
            self._store = None


def _address_toward(host: str, port: int) -> str:
    """This machine's address on the route to `host`. Nothing is sent."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with contextlib.closing(socket.socket(family, socket.SOCK_DGRAM)) as probe:
        probe.connect((host, port))
        return probe.getsockname()[0]


def _own_interface(host: str) -> str:
    """`host` if it is the number of one of this machine's interfaces, and else all of them."""
    with contextlib.suppress(ValueError, OSError):
        family = socket.AF_INET6 if ipaddress.ip_address(host).version == 6 else socket.AF_INET
        socket.create_server((host, 0), family=family).close()
        return host
    return ""
