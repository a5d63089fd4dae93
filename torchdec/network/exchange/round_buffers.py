"""Buffers that carry one row per agent along the arcs, round after round."""

import numpy as np
import torch

from ..transport import LEAST_SHARED_BYTES, STEPS, Exchange, SharedBuffer, message_tag
from .route import Route
from .router import Router
from .settings_check import STAMP_BYTES, SettingsCheck

_STAMP = slice(-STAMP_BYTES // 8, None)


class Traffic:
    """The bytes that have crossed the graph's arcs, wherever their ends are placed.

    With a `settings_check`, rows between ranks also carry its stamp, which is not counted.
    """

    settings_check: SettingsCheck | None = None
    is_repeat = False  # of messages from before a resume, which no listener hears of
    rounds = 0  # that had to follow one another, since the optimizer was built

    def __init__(self, total: int = 0) -> None:
        self.total = total

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "settings_check": None}  # it holds connections


class _Arrivals:
    """Where one round's halo lands, after `spare` rows that the caller may use."""

    def __init__(
        self,
        like: torch.Tensor,
        width: int,
        trailer: int,
        spare: int,
        halo: int,
        shared: SharedBuffer | None = None,
    ) -> None:
        self.shared, shape = shared, (spare + halo, like.shape[1])
        self._rows = shared.data.view(like.dtype).view(shape) if shared else like.new_empty(shape)
        self.inbox, self._spare = self._rows[:, :width], spare
        self.halo = self.inbox[spare:]
        self.trailers = self._rows.view(torch.uint8)[spare:, -trailer:] if trailer else self.halo
        self.route: Route | None = None
        self.exchange: Exchange | None = None
        self.tag = -1

    def follow(self, route: Route) -> None:
        if route is not self.route:
            self.route, halo = route, self._rows[self._spare :]
            self.receives = [(rank, halo[rows]) for rank, rows in route.receives]
            self.firsts = [rows.start for _, rows in route.receives]


class RoundBuffers:
    """Sends `outbox` to the ranks that need its rows, in one message each, and receives theirs.

    `outbox` is shaped like `like`, and must not change between `send` and `receive`. gloo sends
    nothing until the receiver has said that it is ready, which would cost a second latency. So
    unless the buffers are used just `once`, each round's receives are posted a round ahead.

    A row ends in float64 numbers that the host needs: one of the caller's if it is `numbered`, and
    the stamp of the settings. They are read in one piece, since each read waits for the device.
    """

    route: Route
    inbox: torch.Tensor
    halo_numbers = np.zeros(0)

    def __init__(
        self,
        router: Router,
        like: torch.Tensor,
        traffic: Traffic,
        spare: int = 0,
        once: bool = False,
        numbered: bool = False,
    ) -> None:
        self._router, self._traffic, self._check = router, traffic, traffic.settings_check
        self._listeners = [] if traffic.is_repeat else router.listeners
        self._width, self._spare = like.shape[1], spare
        self._row_bytes = self._width * like.element_size()
        self._trailer = 8 * numbered + (STAMP_BYTES if self._check else 0)
        added = -self._row_bytes % 8 + self._trailer if self._trailer else 0
        self._rows = like.new_zeros(len(like), self._width + added // like.element_size())
        self._row_bytes += (-self._row_bytes % 8 + 8) * numbered
        self._own = np.zeros((len(like), self._trailer // 8))
        if self._trailer:
            self._own_bytes = torch.from_numpy(self._own.view(np.uint8))
            self._own_trailers = self._rows.view(torch.uint8)[:, -self._trailer :]
        self.outbox = self._rows[:, : self._width]
        transport = router.transport
        self._serial = transport.next_serial()
        self._tag = message_tag("round", self._width, like.dtype, self._serial)
        self._posts_ahead = bool(transport.peers) and not once and transport.has_tags(like.device)
        steady = self._posts_ahead and not router.changes and like.is_cpu
        self._same_machine = transport.same_machine if steady else None
        self._their_buffers: dict[tuple[int, int], SharedBuffer | None] = {}  # by rank and side
        self._written: int | None = None  # the rank whose inbox has the next outbox already
        self._rank = transport.rank
        self._count = 0  # of the rounds that it has sent
        self._arrivals: list[_Arrivals | None] = [None, None]
        self._current: _Arrivals | None = None
        self._planned: Route | None = None
        has_all = len(transport.members) == 1  # then no round has a halo or a message
        self._alone = _Arrivals(self._rows, self._width, 0, spare, 0) if has_all else None

    @property
    def in_flight(self) -> bool:
        return self._current is not None

    def send(
        self, round_: int, following: int | None = None, numbers: np.ndarray | None = None
    ) -> None:
        """`following` is the round of the next call, if not the next one."""
        self.route = route = self._router.route(round_)
        for listener in self._listeners:
            listener.sent(self, route.mixing.arcs, self._row_bytes)
        if self._alone:
            self._current = self._alone
            return
        self._current = arrivals = self._expect(self._count, round_, route)
        self._count += 1
        if route is not self._planned:
            self._plan(route)
        if numbers is not None:
            self._own[:, 0] = numbers
        if self._check:
            self._own[:, _STAMP] = self._check.stamp
        if self._trailer:
            self._own_trailers.copy_(self._own_bytes)
        for rows, packed in self._packing:
            torch.index_select(self._rows, 0, rows, out=packed)
        sends = [(rank, self._deliver(rank, rows, arrivals.tag)) for rank, rows in self._sends]
        self._written = None
        if arrivals.exchange:
            arrivals.exchange.complete(sends)
        elif sends or arrivals.receives:
            arrivals.exchange = Exchange(
                self._router.transport, sends, arrivals.receives, arrivals.tag
            )
        if self._posts_ahead:
            following = round_ + 1 if following is None else following
            ahead = self._expect(self._count, following, self._router.route(following))
            ahead.exchange = Exchange(
                self._router.transport, [], ahead.receives, ahead.tag, early=True
            )
            if ahead.shared:
                ahead.shared.open_for(ahead.tag, ahead.receives)

    def their_inbox(self, round_: int) -> torch.Tensor | None:
        """Where a rank on this machine awaits the whole next `outbox`, if one does.

        The caller must write the same there, and `send` then spares that copy.
        """
        for rank, rows in self._sends if self._same_machine and self._count > 4 else ():
            buffer = self._their_buffers.get((rank, self._count % 2))
            if buffer and rows.data_ptr() == self._rows.data_ptr() and len(rows) == len(self._rows):
                place = buffer.place_for(self._tag_of(self._count, round_), self._rank, rows)
                if place is not None:
                    self._written = rank
                    return place[:, : self._width]
        return None

    def receive(self) -> torch.Tensor:
        """Wait for the round, and return the halo. It is the end of `inbox`."""
        arrivals = self._current
        assert arrivals is not None
        if arrivals.exchange:
            arrivals.exchange.wait()
        self._current = arrivals.exchange = None
        for listener in self._listeners:
            listener.received(self)
        self._traffic.total += len(self.route.mixing.arcs) * self._row_bytes
        if self._trailer and not self._alone:
            heard = arrivals.trailers.cpu().numpy().view(np.float64)
            self.halo_numbers = heard[:, 0].copy()
            if self._check:
                stamps = [heard[row, _STAMP].tolist() for row in arrivals.firsts]
                self._check.hear(self._own[0, _STAMP].tolist(), stamps)
        self.inbox = arrivals.inbox
        return arrivals.halo

    def _expect(self, count: int, round_: int, route: Route) -> _Arrivals:
        """A receive that was posted for another graph has another tag, and is never matched."""
        tag = self._tag_of(count, round_)
        side = count % 2 if self._posts_ahead else 0
        arrivals = self._arrivals[side]
        stale = arrivals is not None and arrivals.exchange is not None and arrivals.tag != tag
        if arrivals is None or stale or len(arrivals.halo) != route.halo:
            shared = self._own_buffer(side, route)
            arrivals = self._arrivals[side] = _Arrivals(
                self._rows, self._width, self._trailer, self._spare, route.halo, shared
            )
        arrivals.follow(route)
        arrivals.tag = tag
        return arrivals

    def _tag_of(self, count: int, round_: int) -> int:
        return self._tag + (count + 7919 * round_ * self._router.changes) % 2**29

    def _own_buffer(self, side: int, route: Route) -> SharedBuffer | None:
        same_machine, row_bytes = self._same_machine, self._rows[0].nbytes
        if same_machine and any(
            rank in same_machine.ranks
            and (rows.stop - rows.start) * row_bytes >= LEAST_SHARED_BYTES
            for rank, rows in route.receives
        ):
            return same_machine.create(
                f"{self._serial}-{side}", (self._spare + route.halo) * row_bytes
            )
        return None

    def _deliver(self, rank: int, rows: torch.Tensor, tag: int) -> torch.Tensor:
        """What is left to send of the round that has just been counted."""
        same_machine, side = self._same_machine, (self._count - 1) % 2
        if not same_machine or rank not in same_machine.ranks or rows.nbytes < LEAST_SHARED_BYTES:
            return rows
        if self._count in (3, 4):  # rounds 0 and 1 have arrived, so both buffers exist by now
            self._their_buffers[rank, side] = same_machine.find(rank, f"{self._serial}-{side}")
        buffer = self._their_buffers.get((rank, side))
        place = buffer.place_for(tag, self._rank, rows) if buffer else None
        if place is None:
            return rows
        start = self._width if rank == self._written else 0
        place[:, start:].copy_(rows[:, start:])
        # The socket's entry lands on the first one, and the outbox may not have been filled.
        left = rows.view(-1)[:1].copy_(place.view(-1)[:1])
        self._router.transport.sent[STEPS, rank] += rows.nbytes - left.nbytes
        return left

    def _plan(self, route: Route) -> None:
        self._planned = route
        self._sends: list[tuple[int, torch.Tensor]] = []
        self._packing: list[tuple[torch.Tensor, torch.Tensor]] = []
        for rank, rows in route.sends:
            if isinstance(rows, slice):
                self._sends.append((rank, self._rows[rows]))
            else:
                packed = self._rows.new_empty(len(rows), self._rows.shape[1])
                self._packing.append((rows.to(packed.device), packed))
                self._sends.append((rank, packed))
