"""Buffers that carry one row per agent along the arcs, round after round."""

import torch

from .accord import STAMP_BYTES, Accord
from .links import Links
from .route import Route
from .transport import Exchange, message_tag


class Traffic:
    """The bytes that have crossed the graph's arcs, wherever their ends are placed.

    With an `accord`, rows between ranks also carry its stamp, which is not counted.
    """

    accord: Accord | None = None
    rounds = 0  # that had to follow one another, since the optimizer was built

    def __init__(self, total: int = 0) -> None:
        self.total = total


class _Arrivals:
    """Where one round's halo lands, after `spare` rows that the caller may use."""

    def __init__(self, like: torch.Tensor, width: int, spare: int, halo: int) -> None:
        self._rows = like.new_empty(spare + halo, like.shape[1])
        self.inbox, self._spare = self._rows[:, :width], spare
        self.halo = self.inbox[spare:]
        self.route: Route | None = None
        self.exchange: Exchange | None = None
        self.tag = -1

    def follow(self, route: Route, stamped: bool) -> None:
        if route is not self.route:
            self.route, halo = route, self._rows[self._spare :]
            self.receives = [(rank, halo[rows]) for rank, rows in route.receives]
            self.stamps = [_stamps_of(rows)[0] for _, rows in self.receives if stamped]


class Mailbox:
    """Sends `outbox` to the ranks that need its rows, in one message each, and receives theirs.

    `outbox` is shaped like `like`, and must not change between `send` and `receive`. gloo sends
    nothing until the receiver has said that it is ready, which would cost a second latency. So
    unless the mailbox is used just `once`, each round's receives are posted a round ahead.
    """

    route: Route
    inbox: torch.Tensor

    def __init__(
        self, links: Links, like: torch.Tensor, traffic: Traffic, spare: int = 0, once: bool = False
    ) -> None:
        self._links, self._traffic, self._accord = links, traffic, traffic.accord
        self._width, self._spare = like.shape[1], spare
        self._row_bytes = self._width * like.element_size()
        stamped = -self._row_bytes % 8 + STAMP_BYTES if self._accord else 0
        self._rows = like.new_zeros(len(like), self._width + stamped // like.element_size())
        self._own_stamps = _stamps_of(self._rows) if self._accord else None
        self.outbox = self._rows[:, : self._width]
        transport = links.transport
        self._tag = message_tag("round", self._width, like.dtype, transport.next_serial())
        self._posts_ahead = bool(transport.peers) and not once and transport.has_tags(like.device)
        self._count = 0  # of the rounds that it has sent
        self._arrivals: list[_Arrivals | None] = [None, None]
        self._current: _Arrivals | None = None
        self._planned: Route | None = None
        has_all = len(transport.members) == 1  # then no round has a halo or a message
        self._alone = _Arrivals(self._rows, self._width, spare, 0) if has_all else None

    @property
    def in_flight(self) -> bool:
        return self._current is not None

    def send(self, round_: int, following: int | None = None) -> None:
        """`following` is the round of the next call, if not the next one."""
        self.route = route = self._links.route(round_)
        if self._alone:
            self._current = self._alone
            return
        self._current = arrivals = self._expect(self._count, round_, route)
        self._count += 1
        if route is not self._planned:
            self._plan(route)
        if self._accord and self._own_stamps is not None:
            self._sent = self._accord.stamp.tolist()
            self._own_stamps.copy_(torch.from_numpy(self._accord.stamp))
        for rows, packed in self._packing:
            torch.index_select(self._rows, 0, rows, out=packed)
        if arrivals.exchange:
            arrivals.exchange.complete(self._sends)
        elif self._sends or arrivals.receives:
            arrivals.exchange = Exchange(
                self._links.transport, self._sends, arrivals.receives, arrivals.tag
            )
        if self._posts_ahead:
            following = round_ + 1 if following is None else following
            ahead = self._expect(self._count, following, self._links.route(following))
            ahead.exchange = Exchange(
                self._links.transport, [], ahead.receives, ahead.tag, early=True
            )

    def receive(self) -> torch.Tensor:
        """Wait for the round, and return the halo. It is the end of `inbox`."""
        arrivals = self._current
        assert arrivals is not None
        if arrivals.exchange:
            arrivals.exchange.wait()
        self._current = arrivals.exchange = None
        self._traffic.total += len(self.route.mixing.arcs) * self._row_bytes
        if self._accord:
            self._accord.hear(self._sent, [stamp.tolist() for stamp in arrivals.stamps])
        self.inbox = arrivals.inbox
        return arrivals.halo

    def _expect(self, count: int, round_: int, route: Route) -> _Arrivals:
        """A receive that was posted for another graph has another tag, and is never matched."""
        tag = self._tag + (count + 7919 * round_ * self._links.changes) % 2**29
        side = count % 2 if self._posts_ahead else 0
        arrivals = self._arrivals[side]
        stale = arrivals is not None and arrivals.exchange is not None and arrivals.tag != tag
        if arrivals is None or stale or len(arrivals.halo) != route.halo:
            arrivals = self._arrivals[side] = _Arrivals(
                self._rows, self._width, self._spare, route.halo
            )
        arrivals.follow(route, self._accord is not None)
        arrivals.tag = tag
        return arrivals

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


def _stamps_of(rows: torch.Tensor) -> torch.Tensor:
    return rows[:, -STAMP_BYTES // rows.element_size() :].view(torch.float64)
