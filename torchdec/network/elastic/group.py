"""A network whose ranks may die and return.

A rank that returns cannot redo the set-up, in which all ranks took part. So each keeps a transcript
of it, and the newcomer replays that on its own. If its settings differ, it alone stops. If its
data or its list of sites differs, it asks the job to go through a new set-up.
"""

import contextlib
import functools
import hashlib
import json
import secrets
import threading
import time
import warnings
import zlib
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from ..._addresses import split_address
from ..._checks import listing
from ..._torch import gloo_options
from ...errors import CommunicationError, InputError
from ..transport import LEAST_START_TIMEOUT, Transport, place_from_environment
from . import agreement
from .agreement import Status, View, is_alike
from .heartbeats import Heartbeats
from .known_job import KnownJob, roster_digest
from .status_board import StatusBoard, connect

_FORMING_SECONDS = 5.0
_LOOK_SECONDS = 0.1  # between two looks for ranks that want to join
_WAITS = 12  # timeouts, for which a side without a majority waits
_QUIET_SECONDS = 2.0  # for which a rank waits without saying so
_OVER = "The job has finished without this rank. Any other has its model.pt."
_MAY_BE_OVER = " If the job has finished meanwhile, they will not come."
_WHY_IT_WAITS = {
    False: "The job is running with other sites than this file lists. Waiting until a majority of "
    "them has this file, and all of its sites answer.",
    True: "This rank's data has changed. Waiting until all ranks answer, to weigh them anew.",
}


class _Running(Exception):
    """The job that was about to be started is there already."""


_groups: list["ElasticGroup"] = []


def leave_all_groups() -> None:
    """A set-up that failed halfway leaves no object behind on which to call `leave`."""
    while _groups:
        _groups.pop().leave()


class ElasticGroup:
    """The ranks of an elastic job, which form a new process group whenever one leaves or joins.

    Until `enter`, the set-up's collectives are recorded, or replayed for a rank that comes late.
    """

    def __init__(self, agents: int, timeout: float, memory: KnownJob) -> None:
        self._names, self._least = [name for name, _ in memory.sites], memory.least
        self._by_address = {address: name for name, address in memory.sites}
        if memory.sites:
            rank, ranks = self._names.index(memory.site), len(memory.sites)
            addresses = [address for _, address in memory.sites]
            self._board = StatusBoard.among(addresses[rank], addresses)
        else:
            rank, ranks, usual = place_from_environment()
            self._board = StatusBoard.around(rank, usual, memory.addresses)
        self.transport = Transport(None, agents, timeout, (rank, ranks))
        self.transport.hosts = [split_address(address)[0] for _, address in memory.sites]
        self.view: View | None = None  # None until the set-up has ended
        self.waiting: Callable[[str], None] = self._warn
        self.recovers = True  # False if the caller handles a failed step itself
        self._own = Status(rank, ranks, self._board.address, roster=roster_digest(memory.sites))
        self._answered: set[str] = set()
        self._heartbeats: Heartbeats | None = None
        self._next_look, self._told = 0.0, ""
        self._replayed: list[Any] = []
        self.transport.transcript = []
        self.take_set_up_requests()
        self._board.publish(self._own)
        _groups[:] = [self]
        limit = max(timeout * (_WAITS if memory.sites else 1), LEAST_START_TIMEOUT)
        self._began, self.job = time.monotonic(), memory.job
        try:
            self._gather(limit, functools.partial(self._seek, memory))
        except _Running:
            self._own.state = "starting"
            self._board.publish(self._own)

    def take_set_up_requests(self) -> set[str]:
        """The digests of sites, or the tokens of set-ups, for which a rank waits to start anew.

        One that still waits asks again, so a request does not outlive it.
        """
        requests = self._board.entries("set_up_requests")
        self._board.store.set("set_up_requests", " ")
        return requests

    @property
    def set_up(self) -> str:
        return self._own.set_up

    def enter(self, step: int, values: Callable[[Any], list[Any]]) -> View:
        """End the set-up, and join the others. `step` is how far this rank's own state has got."""
        transport = self.transport
        if not transport.replays:
            known = {job for job in values(self.job) if job}
            self.job = known.pop() if known else values(secrets.token_hex(8))[0]
            self._own.set_up = values(secrets.token_hex(4))[0]
            if known:
                raise InputError(
                    "The ranks' folders come from different jobs. Give each its own folder of one "
                    "job, or pass --overwrite."
                )
        kept = json.dumps(transport.transcript if not transport.replays else self._replayed)
        self._board.store.set("transcript", zlib.compress(kept.encode()))  # type: ignore[arg-type]
        transport.transcript, transport.replays, self._own.job = None, False, self.job
        return self.regroup(step)

    def regroup(self, step: int) -> View:
        """Leave the group, and agree with whoever is there on a new one."""
        self.leave()
        self._own.step, self._own.is_finished, self._told = step, False, ""
        limit = max(_WAITS * self.transport.timeout, 2 * LEAST_START_TIMEOUT)
        self.view = self._gather(limit, self.waiting if self.view else self._wait_to_enter)
        return self.view

    def _wait_to_enter(self, reason: str) -> None:
        if any(status.is_finished and status.job == self.job for status in self._board.survey()[0]):
            raise InputError(_OVER)
        self.waiting(reason)

    def leave(self) -> None:
        if self._heartbeats:
            self._heartbeats.stop()
        self.transport.leave()

    def is_needed_again(self) -> bool:
        """For a rank that has finished and lost its group: stay until the others have finished."""
        assert self.view is not None
        self.leave()
        self._own.is_finished, self._own.token = True, secrets.token_hex(6)
        self._board.publish(self._own)
        members, deadline = (
            {m.address for m in self.view.members},
            time.monotonic() + self.transport.timeout,
        )
        while time.monotonic() < deadline:
            statuses, incomplete = self._board.survey()
            others = [s for s in statuses if s.address in members and s.job and not s.is_finished]
            if any(status.state == "gathering" for status in others):
                return True
            if not (others or incomplete):
                break
            time.sleep(_LOOK_SECONDS / 10)
        return False

    def finish(self) -> None:
        """Mark the job as done, so that a rank that comes later is told so."""
        if self._heartbeats:
            self._heartbeats.stop()
        self._own.is_finished, self._own.token = True, secrets.token_hex(6)  # for a fresh survey
        self._board.publish(self._own)
        members = {member.address for member in self.view.members} if self.view else set()
        deadline = time.monotonic() + self.transport.timeout
        while len(members) < self._own.ranks and time.monotonic() < deadline:
            statuses, incomplete = self._board.survey()  # one that is on its way must read this
            if not incomplete and all(status.address in members for status in statuses):
                break
            time.sleep(_LOOK_SECONDS)

    def holds_model(self) -> None:
        """Note that this rank has the job's model, since it took part in the repair."""
        self._own.model_epoch = self._own.epoch

    def admit_newcomers(self) -> None:
        """A rank that wants to join is let in by the same path as a death is handled."""
        if (now := time.monotonic()) > self._next_look:
            self._next_look = now + _LOOK_SECONDS
            if new := self._board.entries("join_requests") - self._answered:
                self._answered |= new
                raise CommunicationError("A rank asks to gather.")

    def _gather(self, limit: float, waiting: Callable[[str], None]) -> View:
        self._answered |= self._board.entries("join_requests")
        patience = self.transport.timeout if self._own.job else 0
        view = agreement.gather(
            self._own,
            self._board,
            self._form,
            patience,
            limit,
            waiting,
            self._names,
            time,
            self._least,
        )
        others = [member.address for member in view.members if member.rank != self._own.rank]
        self._heartbeats = Heartbeats(others, self.transport.closer())
        self._answered |= {member.token for member in view.members}
        return view

    def _seek(self, memory: KnownJob, reason: str) -> None:
        """While this rank waits to start a job: take the transcript of one that is running."""
        statuses, incomplete = self._board.survey()
        running = [status for status in statuses if status.job]
        self._refuse_strangers(memory, statuses)
        ours = [s for s in running if is_alike(s, self._own) and memory.job in (None, s.job)]
        if any(status.is_finished for status in ours):
            raise InputError(_OVER)
        is_left_over = not agreement.is_majority([s.rank for s in ours], self._own.ranks)
        if ours and memory.begins_anew and is_left_over:
            self._warn(
                f"{self._named(ours)}: still in an older job. Start it with --overwrite too."
            )
            return
        for status in (s for s in ours if s.set_up != memory.outgrown and not incomplete):
            if self._board.is_complete(status):
                with contextlib.suppress(OSError, RuntimeError):
                    packed = connect(status.address, _FORMING_SECONDS).get("transcript")
                    self._replayed = json.loads(zlib.decompress(packed))
                    self.transport.transcript, self.transport.replays = list(self._replayed), True
                    self.job, self._own.set_up = status.job, status.set_up
                    self.transport.replayed_set_up = status.set_up
                    raise _Running
        if running and len(statuses) == self._own.ranks - 1:
            self._ask_for_a_set_up(running, memory.outgrown or self._own.roster)
        if not ours and not incomplete:
            memory.is_waiting()
        if differing := [s for s in statuses if s.roster != self._own.roster and not s.job]:
            reason = f"The sites file differs at {self._named(differing)}, if only in its order."
        if time.monotonic() > self._began + _QUIET_SECONDS:
            self._warn(
                _WHY_IT_WAITS[bool(ours)] if running else reason + _MAY_BE_OVER * bool(self.job)
            )

    def _named(self, statuses: list[Status]) -> str:
        """By their addresses, since another's file may number the sites in another way."""
        return listing(self._by_address.get(s.address, f"rank {s.rank}") for s in statuses)

    def _refuse_strangers(self, memory: KnownJob, statuses: list[Status]) -> None:
        own = self._own
        for status in (s for s in statuses if s.job or s.ranks != own.ranks):
            is_other = memory.job not in (None, status.job)
            if memory.sites and status.job and is_other:
                raise InputError(
                    f"The job at {status.address} is another one than that of this site's folder. "
                    "To join it, set another out."
                )
            if memory.sites:
                continue
            if status.ranks != own.ranks or is_other:
                if status.address == self._board.usual or own.rank == 0:
                    raise InputError(
                        f"The job of {status.ranks} ranks at {status.address} is another one than "
                        f"this rank's, which has {own.ranks}. Check MASTER_ADDR, MASTER_PORT "
                        "and WORLD_SIZE. To join without the old folder, set another out."
                    )
            elif status.rank == own.rank:
                raise InputError(f"rank {status.rank} is running already, at {status.address}.")

    def _ask_for_a_set_up(self, running: list[Status], request: str) -> None:
        """A set-up needs every rank, so the job is asked to stop for one only if all answer."""
        for status in running if time.monotonic() > self._next_look else ():
            self._next_look = time.monotonic() + _QUIET_SECONDS
            with contextlib.suppress(OSError, RuntimeError):
                store: Any = connect(status.address, _FORMING_SECONDS)
                store.append("set_up_requests", f"{request} ")

    def _form(self, view: View) -> bool:
        ranks, formed = [member.rank for member in view.members], []
        name = hashlib.sha256(repr(view).encode()).hexdigest()[:16]

        def start() -> None:
            with contextlib.suppress(OSError, RuntimeError):
                store = dist.PrefixStore(name, connect(view.members[0].address, _FORMING_SECONDS))
                limit = timedelta(seconds=_FORMING_SECONDS)
                gloo: Any = dist.ProcessGroupGloo
                host = split_address(self._own.address)[0]
                options = gloo_options(gloo, host, limit) if self._names else limit
                group = gloo(store, ranks.index(self._own.rank), len(ranks), options)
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
