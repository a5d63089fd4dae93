"""This process's end of a process group: its peers, their names, and what is on the way."""

import contextlib
import itertools
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from ..._checks import listing
from ..placement import Placement, name_agents
from .failure_reports import FailureReports
from .shared_memory import SameMachine

_CPU = torch.device("cpu")
_AT_ONCE = timedelta(milliseconds=1)
in_flight: dict[Any, None] = {}  # `Exchange` objects: dropping a handle loses its message
_serials: weakref.WeakKeyDictionary[Any, Iterator[int]] = weakref.WeakKeyDictionary()


class Label(NamedTuple):
    """What a message is, for the record of all that a rank sends."""

    kind: str = "Steps"
    is_masked: bool = False


STEPS, FRAMING = Label(), Label("Framing")


class Transport:
    """This process's end of a process group. Peers are numbered within the group.

    Given a `place` (its rank and their number), it keeps those while its groups come and go.
    """

    def __init__(
        self, group: Any, agents: int, timeout: float, place: tuple[int, int] | None = None
    ) -> None:
        self.group, self.timeout, self.can_lose_ranks = group, timeout, place is not None
        self.members = [0] if group is None else dist.get_process_group_ranks(group)
        self.rank = 0 if group is None else dist.get_rank(group)
        if place is not None:
            self.rank, self.members = place[0], list(range(place[1]))
        self.present = list(range(len(self.members)))
        self.peers = [rank for rank in self.present if rank != self.rank]
        self.placement = Placement(agents, len(self.members), self.rank)
        self.nodes: Sequence[Any] = range(agents)  # the agents' names
        self.hosts: list[str] = []  # of all ranks, if a sites file lists them
        self.backend = "" if group is None else dist.get_backend_config(group)
        self.failure_reports: FailureReports | None = None
        self.same_machine: SameMachine | None = None
        self.uses_nccl = "nccl" in self.backend
        self.gpu: torch.device | None = None  # on which NCCL has started
        self.step: int | None = None  # the step under way, for error messages
        self.waited = 0.0  # seconds, for messages
        self.sent: Counter[tuple[Label, int]] = Counter()  # bytes, by label and rank
        self.listeners: list[Any] = []  # each a `RoundListener`
        self.failure: str | None = None
        self.transcript: list[Any] | None = None  # of the set-up's collectives, for a latecomer
        self.replays, self.replayed_set_up = False, ""

    def next_serial(self) -> int:
        """Numbers what all ranks of the group create in the same order."""
        return 0 if self.group is None else next(_serials.setdefault(self.group, itertools.count()))

    def connect(self, neighbours: list[int]) -> None:
        """Open the links to these ranks, in an order that cannot deadlock."""
        if "gloo" in self.backend:
            self.failure_reports = FailureReports.of(self.group)
            self.failure_reports.listen([self.members[rank] for rank in sorted(neighbours)])

    def start_on(self, gpu: torch.device) -> None:
        """NCCL's first call on a group needs every rank, which a round on a sparse graph lacks."""
        self.gpu = gpu
        dist.all_reduce(torch.zeros(1, device=gpu), group=self.group)

    def has_tags(self, device: torch.device) -> bool:
        """Whether messages from this device are matched by tag. NCCL goes by order alone."""
        return self.wire_device(device).type == "cpu"

    def join(self, group: Any, present: list[int]) -> None:
        self.group, self.present, self.failure = group, present, None
        self.peers = [rank for rank in present if rank != self.rank]

    def closer(self) -> Callable[[], None]:
        """What closes the present group's connections. Any thread may call it."""
        group, places = self.group, [self.present.index(peer) for peer in self.peers]

        def close() -> None:
            for place in places if group is not None else ():
                with contextlib.suppress(RuntimeError):  # gloo has no other way than a timeout
                    group.recv([torch.empty(1, device="cpu")], place, 0).wait(_AT_ONCE)

        return close

    def leave(self) -> None:
        """Close all connections, so that whoever waits for this rank stops at once."""
        self.closer()()
        for exchange in [e for e in in_flight if e.transport is self]:
            del in_flight[exchange]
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
        if not self.can_lose_ranks:
            return (dist.isend if sends else dist.irecv)(
                tensor, self.members[peer], self.group, tag
            )
        return (self.group.send if sends else self.group.recv)(
            [tensor], self.present.index(peer), tag
        )

    def name(self, rank: int) -> str:
        block = self.placement.block(rank)
        names = [self.nodes[agent] for agent in block]
        if self.hosts and isinstance(names[0], str):
            return f"site {names[0]}"
        named = "" if names == list(block) else f": {listing(names, 3)}"
        return f"rank {self.members[rank]} ({name_agents(block)}{named})"

    def wire_device(self, device: torch.device) -> torch.device:
        """Where a tensor on `device` must be for the backend to carry it."""
        if device.type == "cuda" and self.uses_nccl:
            return device
        return self.gpu if self.gpu and "gloo" not in self.backend else _CPU

    def settle(self) -> None:
        """Let every message that was sent ahead arrive, so that its buffers can be freed."""
        for exchange in list(in_flight):
            if exchange.transport.group is self.group:
                exchange.wait()
