"""Operations among all ranks, for set-up, logging and saving.

They are made of point-to-point messages, so that a failure names its rank and keeps the timeout.
They travel along a spanning tree of the graph's links.
Each names the kind of `Summary` that it sends. Values travel as JSON or as raw tensors; nothing is
unpickled.
"""

import contextlib
import copy
import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch

from ..._checks import listing
from ...errors import CommunicationError, DivergenceError, InputError, TorchdecError, blamed
from ...topology.varying import AnyTopology, fingerprint, union_of
from ..multi_rank_agents import local
from ..summaries import Cause, Summary
from ..transport import (
    DEFAULT_TIMEOUT,
    Label,
    SameMachine,
    Transport,
    find_group,
    machine_identity,
    may_share_memory,
)
from .before_links import start_nccl, through_the_store
from .by_address import swap_by_address
from .disagreement import require_agreement
from .spanning_tree import SpanningTree
from .transfers import Transfers

_WORTH_A_CHECKSUM = 2**20  # bytes of one agent
_OF_THE_DATA = (Summary.SIZES, Summary.COMMON_VALUES, Summary.SCALING, Summary.CLASS_COUNTS)


class DataChanged(InputError):
    """A rank that returns to a running job has other data than at that job's set-up."""

    def __init__(self, set_up: str) -> None:
        super().__init__("This rank's data is not what the job was set up with.")
        self.set_up = set_up


class Collective:
    """Sums, gathers and checks among all ranks. Each must make the same calls in one order."""

    masks: Any = None  # if set, it hides each rank's part of the sums of its `kinds`

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._transfers = Transfers(transport, Label(Summary.SIGNALS.title))
        self._allowed = frozenset(Summary)
        if transport.peers and transport.uses_nccl and "gloo" not in transport.backend:
            start_nccl(transport, None)

    def start_on(self, parameters: Iterable[torch.Tensor]) -> None:
        """Prepare the backend for messages from these parameters' device."""
        if self._transport.peers and "nccl" in self._transport.backend:
            start_nccl(self._transport, next((p.device for p in parameters), None))

    def follow(self, topology: AnyTopology) -> None:
        """Check that all ranks hold this graph, and keep to its links from now on."""
        transport, facts = self._transport, {"the graph": fingerprint(topology)}
        transport.nodes = union_of(topology).nodes
        if transport.can_lose_ranks or not transport.peers:
            self.require_same(facts)
            return
        identity = (
            machine_identity() if may_share_memory() and "cpu:gloo" in transport.backend else None
        )
        own = [Summary.SETTINGS.checked(facts), Summary.MACHINE.checked(identity)]
        graphs, identities = map(list, zip(*through_the_store(transport, own), strict=True))
        require_agreement(self._transport, graphs)  # ranks that differ would build unlike trees
        transport.same_machine = SameMachine(transport.rank, identities)
        self._transfers.along = SpanningTree.along(topology, transport.placement)
        transport.connect(self._transfers.along.neighbours)

    @property
    def members(self) -> list[int]:
        """The job's ranks, present or not, by their numbers in the default group."""
        return self._transport.members

    @property
    def of_agents(self) -> np.ndarray:
        """The rank that hosts each agent."""
        return np.repeat(np.arange(len(self.members)), np.diff(self._transport.placement.bounds))

    @property
    def can_lose_ranks(self) -> bool:
        """Whether there are other ranks, and they may die and return."""
        return self._transport.can_lose_ranks

    @property
    def group(self) -> object:
        """A token that changes whenever the ranks have connected anew."""
        return self._transport.group

    @property
    def sent(self) -> Counter[tuple[Label, int]]:
        """The bytes that have left for each rank, since the caller last cleared this."""
        return self._transport.sent

    @property
    def has_failed(self) -> bool:
        return self._transport.failure is not None

    @property
    def seconds_waited(self) -> float:
        return self._transport.waited

    def name(self, rank: int) -> str:
        return self._transport.name(rank)

    def on_its_own(self) -> contextlib.AbstractContextManager[None]:
        """A block in which a rank that may be lost, and so has its own folder, waits for nobody."""
        return self._transport.alone() if self.can_lose_ranks else contextlib.nullcontext()

    def allow_only(self, kinds: frozenset[Summary]) -> None:
        """From now on, sending any other kind is an error."""
        self._allowed = kinds

    def _checked(self, kind: Summary, value: Any, may_be_masked: bool = False) -> Any:
        is_hidden = bool(self.masks) and kind in self.masks.kinds
        if kind not in self._allowed or (is_hidden and not may_be_masked):
            raise TorchdecError(f"The run was about to send {kind.title}, which it may not.")
        self._transfers.label = Label(kind.title)
        return kind.checked(value)

    def set_timeout(self, seconds: float) -> None:
        self._transport.timeout = seconds

    def announce_failure(self, error: Exception) -> None:
        """Tell the other ranks that this one is about to stop. Only a divergence is spelled out."""
        transport = self._transport
        cause = error if isinstance(error, DivergenceError) else f"{Cause.OTHER.value}."
        if transport.failure_reports:
            transport.failure_reports.send(f"{transport.name(transport.rank)} failed: {cause}")

    @property
    def leads(self) -> bool:
        """Whether this is the first of the ranks that are present."""
        return self._transport.rank == self._transport.present[0]

    @property
    def _ranks(self) -> int:
        return len(self._transport.present)

    @property
    def _place(self) -> int:
        return self._transport.present.index(self._transport.rank)

    def _recalled(self, compute: Callable[[], Any]) -> Any:
        """The plain result of a collective, which is recorded for a rank that comes later."""
        transcript = self._transport.transcript
        if transcript is None:
            return compute()
        if not self._transport.replays:
            transcript.append(compute())
            return copy.deepcopy(transcript[-1])
        if not transcript:
            raise InputError("This rank's set-up is not that of the job. Run the same code.")
        return copy.deepcopy(transcript.pop(0))

    def values(self, kind: Summary, value: Any) -> list[Any]:
        """Every rank's JSON value, in rank order."""
        data = json.dumps(self._checked(kind, value)).encode()
        everyone = self._recalled(lambda: self._transfers.gather(data))
        recorded, everyone[self._place] = everyone[self._place], json.loads(data)
        is_changed = self._transport.replays and json.dumps(recorded).encode() != data
        if is_changed and kind in _OF_THE_DATA:  # other differences show where they are compared
            raise DataChanged(self._transport.replayed_set_up)
        return everyone

    def as_at_set_up(self, kind: Summary, value: Any) -> list[Any]:
        """`values`, but a rank that returns gets what it said then in place of its own."""
        return self._recalled(lambda: self._unrecorded(kind, value))

    def _unrecorded(self, kind: Summary, value: Any) -> list[Any]:
        """`values`, for what a rank that comes later does not replay."""
        return self._transfers.gather(json.dumps(self._checked(kind, value)).encode())

    def swap_with(self, peers: list[int], kind: Summary, value: Any) -> dict[int, Any]:
        """All ranks. Send a JSON value straight to `peers`, and return theirs by rank.

        No other rank passes it on. Each peer must list this rank in turn.
        """
        data, transport = json.dumps(self._checked(kind, value)).encode(), self._transport
        if transport.hosts:
            transport.sent.update({(self._transfers.label, peer): len(data) for peer in peers})
            return swap_by_address(transport, peers, data, self._unrecorded)
        found = {}
        for peer in sorted(peers):  # an order in which no two ranks wait for each other
            self._transfers.send_bytes([peer] * (peer > transport.rank), data)
            found[peer] = json.loads(self._transfers.receive_bytes(peer))
            self._transfers.send_bytes([peer] * (peer < transport.rank), data)
        return found

    def first(self, kind: Summary, value: Any) -> Any:
        """Rank 0's value, for results that could differ between machines in the last digit."""
        return self.values(kind, value if self.leads else None)[0]

    def barrier(self) -> None:
        self.values(Summary.SIGNALS, None)

    def require_same(self, facts: dict[str, Any]) -> None:
        """Raise on every rank unless all hold the same facts."""
        require_agreement(self._transport, self.values(Summary.SETTINGS, facts))

    @contextlib.contextmanager
    def together(self, cause: Cause) -> Iterator[None]:
        """A barrier at the end of a block. If the block fails on one rank, all raise.

        That rank raises its own error. The others learn only its name and `cause`, since an error
        may quote a cell or a path. The block itself must not communicate.
        """
        own = None
        try:
            yield
        except CommunicationError:
            raise
        except TorchdecError as error:
            own = error
        report = own and [list(Cause).index(cause), isinstance(own, InputError)]
        kind = Summary.STOP if report else Summary.SIGNALS
        reports = zip(self._transport.present, self.values(kind, report), strict=True)
        stopped = {rank: report for rank, report in reports if report}
        if stopped:
            raise self._stop_for(stopped, own)

    def _stop_for(self, stopped: dict[int, Any], own: TorchdecError | None) -> TorchdecError:
        if own is not None:
            return own if len(stopped) == self._ranks else blamed(own, "this rank")
        number, is_input = next(iter(stopped.values()))
        names = listing(self._transport.name(rank) for rank in stopped)
        text = f"{names} stopped: {list(Cause)[number].value}. Its own terminal has the details."
        return blamed((InputError if is_input else TorchdecError)(text), "another rank")

    def broadcast_(
        self, kind: Summary, tensors: list[torch.Tensor], source: int | None = None
    ) -> None:
        """Overwrite `tensors`, of any layout and dtypes, with the first rank's or `source`'s."""
        transport, tensors = self._transport, self._checked(kind, tensors, kind is Summary.MODELS)
        others = [rank for rank in transport.present if rank != source]
        tree = (
            self._transfers.tree
            if source is None
            else SpanningTree.star([source, *others], transport.rank)
        )
        tensors = list(map(local, tensors)) if transport.peers and not transport.replays else []
        agreed, self._transfers.label = (
            self.alike([own[None] for own in tensors]),
            Label(kind.title),
        )
        for tensor, is_alike in zip(tensors, agreed, strict=True):
            if tensor.numel() and not is_alike:
                flat = tensor.detach().clone(memory_format=torch.contiguous_format).view(-1)
                self._transfers.hand_down(flat, tree)
                tensor.detach().copy_(flat.view(tensor.shape))

    def alike(self, tensors: list[torch.Tensor], always: bool = False) -> list[bool]:
        """For each tensor, whether all ranks hold one and the same row, so that none need send it.

        Checksums tell. They take a round, so without `always` all answers are False for a small
        model.
        """
        size = sum(rows.shape[1:].numel() * rows.element_size() for rows in tensors)
        is_worth_it = size >= _WORTH_A_CHECKSUM and self._transport.peers
        if not (always or is_worth_it) or self._transport.replays:
            return [False] * len(tensors)
        own = [sorted(set(map(checksum_of, rows))) for rows in tensors]
        everyone = zip(*self._unrecorded(Summary.CHECKSUMS, own), strict=True)
        return [len({digest for held in each for digest in held}) == 1 for each in everyone]

    def gather_bytes(self, kind: Summary, data: bytes) -> list[bytes]:
        """Every rank's bytes on rank 0, and none on the others. They go there directly."""
        self._checked(kind, None)
        if self._transport.rank:
            self._transfers.send_bytes([0], data)
            return []
        return [data, *map(self._transfers.receive_bytes, self._transport.peers)]

    def rows(self, kind: Summary, own: torch.Tensor) -> torch.Tensor:
        """All agents' rows, from each rank's own. Those of an absent rank are NaN, or 0."""
        placement, absent = self._transport.placement, torch.nan if own.is_floating_point() else 0
        self._checked(kind, own)
        everyone = own.new_zeros(int(placement.bounds[-1]), *own.shape[1:])
        everyone[placement.local.start : placement.local.stop] = own
        self.sum_(kind, everyone.view(-1).view(torch.uint8))  # bytes, so that no bit changes
        for rank in set(range(len(self._transport.members))) - set(self._transport.present):
            everyone[placement.block(rank)] = absent
        return everyone

    def _filled(self, tensor: torch.Tensor, fill: Callable[[], None]) -> torch.Tensor:
        if self._transport.transcript is None:
            fill()
            return tensor
        values = self._recalled(lambda: fill() or tensor.tolist())  # type: ignore[func-returns-value]
        return tensor.copy_(torch.tensor(values, dtype=tensor.dtype).view(tensor.shape))

    def sum_(self, kind: Summary, total: torch.Tensor) -> torch.Tensor:
        """Sum a contiguous tensor over the ranks, in place, with the same bits on all of them."""
        if not (self._checked(kind, total, may_be_masked=True).numel() and self._transport.peers):
            return total

        def add_up_masked(words: torch.Tensor) -> None:
            self._transfers.label = Label(kind.title, is_masked=True)
            self._transfers.add_up(words)

        if self.masks and kind in self.masks.kinds:
            return self._filled(total, lambda: self.masks.sum_(total.view(-1), add_up_masked, True))
        return self._filled(total, lambda: self._transfers.add_up(total.view(-1)))


def checksum_of(tensor: torch.Tensor) -> str:
    flat = tensor.detach().cpu().reshape(-1).contiguous()
    return hashlib.sha256(flat.view(torch.uint8).numpy().data).hexdigest()[:32]


def world() -> Collective:
    """Among all processes of the job, for what comes before any network."""
    group = find_group(None, DEFAULT_TIMEOUT)
    return Collective(Transport(group, group.size() if group else 1, DEFAULT_TIMEOUT))
