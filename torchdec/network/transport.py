"""Point-to-point messages with a deadline, and an account of who failed when one is missed."""

import atexit
import contextlib
import itertools
import time
import weakref
import zlib
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .._checks import listing
from ..errors import CommunicationError, DivergenceError
from .farewell import Farewells, trace_silence
from .nearby import Nearby
from .placement import Placement, name_agents
from .summaries import Cause

Messages = Sequence[tuple[int, torch.Tensor]]

_EXIT_PATIENCE = 5.0
_AT_ONCE = timedelta(milliseconds=1)
_in_flight: dict["Exchange", None] = {}  # holds the handles: dropping one loses its message
_serials: weakref.WeakKeyDictionary[Any, Iterator[int]] = weakref.WeakKeyDictionary()


def message_tag(*kind: object) -> int:
    """A tag for messages of one kind and size.

    Order alone pairs the messages of ranks that are in step. gloo checks no sizes, so the tag
    turns ranks that are out of step from a wrong answer, or an abort, into a timeout.
    """
    return 2**29 + zlib.crc32(repr(kind).encode()) % 2**29


class Transport:
    """This process's end of a process group. Peers are numbered within the group.

    Given a `place` (its rank and their number), it keeps those while its groups come and go.
    """

    def __init__(
        self, group: Any, agents: int, timeout: float, place: tuple[int, int] | None = None
    ) -> None:
        self.group, self.timeout, self.is_elastic = group, timeout, place is not None
        self.members = [0] if group is None else dist.get_process_group_ranks(group)
        self.rank = 0 if group is None else dist.get_rank(group)
        if place is not None:
            self.rank, self.members = place[0], list(range(place[1]))
        self.present = list(range(len(self.members)))
        self.peers = [rank for rank in self.present if rank != self.rank]
        self.placement = Placement(agents, len(self.members), self.rank)
        self.nodes: Sequence[Any] = range(agents)  # the agents' names
        self.backend = "" if group is None else dist.get_backend_config(group)
        self.farewells: Farewells | None = None
        self.nearby: Nearby | None = None
        self._nccl_started = False
        self.step: int | None = None  # the step under way, for error messages
        self.failure: str | None = None
        self.transcript: list[Any] | None = None  # of the collectives of an elastic set-up
        self.replays = False

    def next_serial(self) -> int:
        """Numbers what all ranks of the group create in the same order."""
        return 0 if self.group is None else next(_serials.setdefault(self.group, itertools.count()))

    def connect(self, neighbours: list[int]) -> None:
        """Open the links to these ranks, in an order that cannot deadlock."""
        if "gloo" in self.backend:
            self.farewells = Farewells.of(self.group)
            self.farewells.listen([self.members[rank] for rank in sorted(neighbours)])

    def start_on(self, device: torch.device) -> None:
        """NCCL's first call on a group needs every rank, which a round on a sparse graph lacks."""
        if self.peers and self.wire_device(device).type == "cuda" and not self._nccl_started:
            dist.all_reduce(torch.zeros(1, device=self.wire_device(device)), group=self.group)
            self._nccl_started = True

    def has_tags(self, device: torch.device) -> bool:
        """NCCL pairs messages by their order alone."""
        return self.wire_device(device).type == "cpu"

    def join(self, group: Any, present: list[int]) -> None:
        self.group, self.present, self.failure = group, present, None
        self.peers = [rank for rank in present if rank != self.rank]

    def leave(self) -> None:
        """Close all connections, so that whoever waits for this rank stops at once."""
        for peer in self.peers if self.group is not None else ():
            with contextlib.suppress(RuntimeError):  # gloo has no other way than a timeout
                message = torch.empty(1, device="cpu")
                self.group.recv([message], self.present.index(peer), 0).wait(_AT_ONCE)
        for exchange in [e for e in _in_flight if e.transport is self]:
            del _in_flight[exchange]
        self.group = None

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """A block in which collectives leave the other ranks out."""
        kept = self.present, self.peers, self.transcript, self.replays
        self.present, self.peers, self.transcript, self.replays = [self.rank], [], None, False
        try:
            yield
        finally:
            self.present, self.peers, self.transcript, self.replays = kept

    def post(self, sends: bool, tensor: torch.Tensor, peer: int, tag: int) -> Any:
        tensor.data_ptr()  # a fused step now does the work that it still owes this memory
        if not self.is_elastic:
            return (dist.isend if sends else dist.irecv)(
                tensor, self.members[peer], self.group, tag
            )
        return (self.group.send if sends else self.group.recv)(
            [tensor], self.present.index(peer), tag
        )

    def name(self, rank: int) -> str:
        block = self.placement.block(rank)
        names = [self.nodes[agent] for agent in block]
        named = "" if names == list(block) else f": {listing(names, 3)}"
        return f"rank {self.members[rank]} ({name_agents(block)}{named})"

    def wire_device(self, device: torch.device) -> torch.device:
        """Where a tensor on `device` must be for the backend to carry it."""
        if device.type == "cuda" and "nccl" in self.backend:
            return device
        return torch.device("cuda" if self.backend == "cuda:nccl" else "cpu")

    def settle(self) -> None:
        """Let every message that was sent ahead arrive, so that its buffers can be freed."""
        for exchange in list(_in_flight):
            if exchange.transport.group is self.group:
                exchange.wait()

    def announce_failure(self, error: Exception) -> None:
        """Tell the other ranks that this one is about to stop. Only a divergence is spelled out."""
        cause = error if isinstance(error, DivergenceError) else f"{Cause.OTHER.value}."
        if self.farewells:
            self.farewells.send(f"{self.name(self.rank)} failed: {cause}")


class Exchange:
    """One round of messages: all are posted at once, and each is waited for once.

    Errors wait for `wait`. The message sent ahead after the last step is never needed, and its
    receiver may have gone.
    """

    def __init__(
        self,
        transport: Transport,
        sends: Messages,
        receives: Messages,
        tag: int,
        early: bool = False,
    ) -> None:
        """An `early` one is only receives so far. Nothing waits for it until it is `complete`."""
        self.transport, self._tag = transport, tag
        self._handles: list[tuple[int, Any]] = []
        self._staged: list[tuple[torch.Tensor, torch.Tensor]] = []
        self._closed: set[int] = set()
        posts: list[tuple[Any, int, torch.Tensor]] = []
        for peer, tensor in receives:
            device = transport.wire_device(tensor.device)
            if device != tensor.device:
                self._staged.append((tensor, torch.empty_like(tensor, device=device)))
                tensor = self._staged[-1][1]
            posts.append((dist.irecv, peer, tensor))
        if early:
            self._post(posts, tag)
        else:
            self.complete(sends, posts)

    def complete(
        self, sends: Messages, posts: Sequence[tuple[Any, int, torch.Tensor]] = ()
    ) -> None:
        device = self.transport.wire_device
        self._post(
            [*posts, *((dist.isend, peer, t.to(device(t.device))) for peer, t in sends)], self._tag
        )
        if self._handles:
            _in_flight[self] = None

    def _post(self, posts: list[tuple[Any, int, torch.Tensor]], tag: int) -> None:
        members, group = self.transport.members, self.transport.group
        if posts and posts[0][2].is_cuda:  # NCCL deadlocks unless a round is posted as one batch
            batch = [dist.P2POp(post, t, members[peer], group) for post, peer, t in posts]
            handles = dist.batch_isend_irecv(batch)
            self._handles = [(post[1], h) for post, h in zip(posts, handles, strict=False)]
            return
        for post, peer, tensor in posts:
            try:
                self._handles.append(
                    (peer, self.transport.post(post is dist.isend, tensor, peer, tag))
                )
            except RuntimeError:
                self._closed.add(peer)
            except ValueError as error:
                raise CommunicationError(
                    "The process group has been destroyed. Do that after the Network's last use."
                ) from error

    def wait(self, patience: float | None = None) -> None:
        if self not in _in_flight and not self._closed:
            return
        transport = self.transport
        deadline = time.monotonic() + (transport.timeout if patience is None else patience)
        silent: set[int] = set()
        # Waiting goes on after a link has closed: its rank may only have given up on a third.
        while self._handles and not (transport.is_elastic and (silent or self._closed)):
            peer, handle = self._handles.pop(0)
            try:
                handle.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.001)))
            except RuntimeError:
                (silent if time.monotonic() > deadline - 0.01 else self._closed).add(peer)
        if not self._handles:
            _in_flight.pop(self, None)
        if silent or self._closed:
            self._closed, closed = self._closed | silent, self._closed - silent
            transport.failure = transport.failure or self._explain(silent, closed)
            raise CommunicationError(transport.failure)
        for tensor, staged in self._staged:
            tensor.copy_(staged)

    def _explain(self, silent: set[int], closed: set[int]) -> str:
        transport = self.transport
        when = "during set-up" if transport.step is None else f"at step {transport.step}"
        facts = [
            f"{transport.name(peer)} did not answer within {transport.timeout:g} s"
            for peer in sorted(silent)
        ] + [f"{transport.name(peer)} closed its connection" for peer in sorted(closed)]
        message = f"Stopped {when}: {'; '.join(facts)}."
        if transport.farewells:
            cause = transport.farewells.received()
            transport.farewells.send(cause or message)
            if cause:
                return f"{message} The cause: {cause}"
            if farther := trace_silence(transport.group, transport.rank, silent | closed):
                names = " and ".join(map(transport.name, farther))
                return f"{message} The cause: they in turn waited for {names}, which is silent."
        return (
            f"{message} A rank has died, stalled, lost its link or fallen out of step: see its "
            "own output. If it is only slow, raise the timeout."
        )


def finish_at_exit() -> None:
    """Have messages in flight end before the group closes; exit handlers run last to first."""
    atexit.unregister(_finish)
    atexit.register(_finish)


def _finish() -> None:
    deadline = time.monotonic() + _EXIT_PATIENCE
    for exchange in list(_in_flight):
        exchange.transport.failure = "The process is exiting."
        with contextlib.suppress(CommunicationError):
            exchange.wait(min(deadline - time.monotonic(), exchange.transport.timeout))
    Farewells.release()
