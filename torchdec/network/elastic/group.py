"""A network whose ranks may die and return.

A rank that returns cannot redo the set-up, in which all ranks took part. So each keeps a transcript
of it, and the newcomer replays that on its own. If its settings differ, it alone stops.
"""

import contextlib
import hashlib
import json
import secrets
import threading
import time
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from ...errors import CommunicationError, InputError
from ..transport import LEAST_START_TIMEOUT, Transport, place_from_environment
from . import agreement
from .agreement import Status, View
from .status_board import StatusBoard, connect

_FORMING_SECONDS = 5.0
_LOOK_SECONDS = 0.1  # between two looks for ranks that want to join
_WAITS = 12  # timeouts, for which a side without a majority waits


@dataclass
class KnownJob:
    """What a site knows of its job from an earlier life."""

    job: str | None = None
    addresses: list[str] = field(default_factory=list)


class _Running(Exception):
    """The job that was about to be started is there already."""


class ElasticGroup:
    """`transport.transcript` is recorded, or replayed, until `enter`."""

    def __init__(self, agents: int, timeout: float, memory: KnownJob) -> None:
        rank, ranks, usual = place_from_environment()
        self.transport = Transport(None, agents, timeout, (rank, ranks))
        self.view: View | None = None  # None until the set-up has ended
        self.waiting: Callable[[str], None] = self._warn
        self.recovers = True  # False if the caller handles a failed step itself
        self._board = StatusBoard(rank, usual, memory.addresses)
        self._own = Status(rank, ranks, self._board.address)
        self._answered: set[str] = set()
        self._next_look, self._told = 0.0, ""
        self._replayed: list[Any] = []
        self.transport.transcript = []
        self._board.publish(self._own)
        try:
            self._gather(max(timeout, LEAST_START_TIMEOUT), lambda reason: self._seek(memory))
            self._job = memory.job
        except _Running:
            self._own.state = "starting"
            self._board.publish(self._own)

    @property
    def memory(self) -> KnownJob:
        return KnownJob(self._job, [m.address for m in self.view.members] if self.view else [])

    def enter(self, step: int, values: Callable[[Any], list[Any]]) -> View:
        """End the set-up, and join the others. `step` is how far this rank's own state has got."""
        transport = self.transport
        if not transport.replays:
            known = {job for job in values(self._job) if job}
            self._job = known.pop() if known else values(secrets.token_hex(8))[0]
            if known:
                raise InputError(
                    "The ranks' folders come from different jobs. Give each its own folder of one "
                    "job, or pass --overwrite."
                )
        kept = json.dumps(transport.transcript if not transport.replays else self._replayed)
        self._board.store.set("transcript", zlib.compress(kept.encode()))  # type: ignore[arg-type]
        transport.transcript, transport.replays, self._own.job = None, False, self._job
        return self.regroup(step)

    def regroup(self, step: int) -> View:
        """Leave the group, and agree with whoever is there on a new one."""
        self.transport.leave()
        self._own.step, self._told = step, ""
        limit = max(_WAITS * self.transport.timeout, 2 * LEAST_START_TIMEOUT)
        self.view = self._gather(limit, self.waiting)
        self._board.seeks_usual = self.view.members[0].rank != 0
        return self.view

    def holds_model(self) -> None:
        """This rank has taken part in the repair."""
        self._own.model_epoch = self._own.epoch

    def admit_newcomers(self) -> None:
        """A rank that wants to join is let in by the same path as a death is handled."""
        if (now := time.monotonic()) > self._next_look:
            self._next_look = now + _LOOK_SECONDS
            if new := self._board.join_requests() - self._answered:
                self._answered |= new
                raise CommunicationError("A rank asks to gather.")

    def _gather(self, limit: float, waiting: Callable[[str], None]) -> View:
        self._answered |= self._board.join_requests()
        patience = self.transport.timeout if self._own.job else 0
        view = agreement.gather(self._own, self._board, self._form, patience, limit, waiting)
        self._answered |= {member.token for member in view.members}
        return view

    def _seek(self, memory: KnownJob) -> None:
        """While this rank waits to start a job: take the transcript of one that is running."""
        statuses, incomplete = self._board.survey()
        for status in (s for s in statuses if s.job or s.ranks != self._own.ranks):
            if status.ranks != self._own.ranks or memory.job not in (None, status.job):
                if status.address == self._board.usual or self._own.rank == 0:
                    raise InputError(
                        f"The job of {status.ranks} ranks at {status.address} is another one than "
                        f"this rank's, which has {self._own.ranks}. Check MASTER_ADDR, MASTER_PORT "
                        "and WORLD_SIZE. To join without the old folder, set another out."
                    )
            elif status.rank == self._own.rank:
                raise InputError(f"rank {status.rank} is running already, at {status.address}.")
        ours = [s for s in statuses if s.job and s.ranks == self._own.ranks]
        for status in (s for s in ours if memory.job in (None, s.job) and not incomplete):
            if self._board.is_complete(status):
                with contextlib.suppress(OSError, RuntimeError):
                    packed = connect(status.address, _FORMING_SECONDS).get("transcript")
                    self._replayed = json.loads(zlib.decompress(packed))
                    self.transport.transcript, self.transport.replays = list(self._replayed), True
                    self._job = status.job
                    raise _Running

    def _form(self, view: View) -> bool:
        ranks, formed = [member.rank for member in view.members], []
        name = hashlib.sha256(repr(view).encode()).hexdigest()[:16]

        def start() -> None:
            with contextlib.suppress(OSError, RuntimeError):
                store = dist.PrefixStore(name, connect(view.members[0].address, _FORMING_SECONDS))
                limit = timedelta(seconds=_FORMING_SECONDS)
                group: Any = dist.ProcessGroupGloo(
                    store, ranks.index(self._own.rank), len(ranks), limit
                )
                group.barrier().wait()
                formed.append(group)

        thread = threading.Thread(target=start, daemon=True)  # a stalled store would block it
        thread.start()
        thread.join(2 * _FORMING_SECONDS)
        if formed:
            self.transport.join(formed[0], ranks)
        return bool(formed)

    def _warn(self, reason: str) -> None:
        if reason != self._told:
            self._told = reason
            warnings.warn(reason, stacklevel=2)
