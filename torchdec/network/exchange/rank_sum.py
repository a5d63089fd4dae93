"""A sum over all ranks in every step, between all pairs of them whatever the graph."""

import torch
from torch import Tensor

from ..transport import Exchange, message_tag
from .router import Router
from .settings_check import SettingsCheck

_MOST_DIRECT_RANKS = 8
_MOST_EXTRA_BYTES = 2**19  # out of each rank: 20 ms of a link of 200 Mbit/s


def hops_for(rounds: int | str, ranks: int, size: int) -> int:
    """1 if each rank should send all `size` bytes to each, and 2 if each should add up a slice."""
    if isinstance(rounds, int):
        return rounds
    extra = (ranks - 1) * (1 - 2 / ranks) * size
    return 1 if ranks <= _MOST_DIRECT_RANKS and extra <= _MOST_EXTRA_BYTES else 2


class _Hop:
    """A message to each rank and one from each. Its receives are posted a step ahead."""

    def __init__(self, router: Router, inboxes: list[list[Tensor]], like: Tensor) -> None:
        """`inboxes` has two lists that take turns, each with a place for every rank's message."""
        self._transport, self._inboxes, self._count = router.transport, inboxes, 0
        self._tag = message_tag("sum", like.numel(), like.dtype, self._transport.next_serial())
        self._posts_ahead = self._transport.has_tags(like.device)
        self._early: Exchange | None = None

    def swap(self, parts: list[Tensor]) -> list[Tensor]:
        """Send each rank its part, and return what each has sent."""
        transport, count = self._transport, self._count
        sends = [(peer, parts[peer]) for peer in transport.peers if len(parts[peer])]
        if exchange := self._early:
            exchange.complete(sends)
        else:
            exchange = Exchange(transport, sends, self._receives(count), self._tag + count % 2**29)
        self._count += 1
        if self._posts_ahead:
            tag = self._tag + self._count % 2**29
            self._early = Exchange(transport, [], self._receives(self._count), tag, early=True)
        exchange.wait()
        heard = list(self._inboxes[count % 2])
        heard[transport.rank] = parts[transport.rank]
        return heard

    def _receives(self, count: int) -> list[tuple[int, Tensor]]:
        inbox = self._inboxes[count % 2]
        return [(peer, inbox[peer]) for peer in self._transport.peers if len(inbox[peer])]


class RankSum:
    """An all-reduce in one hop or two. It adds in the ranks' order, so all get the same bits."""

    def __init__(
        self, router: Router, like: Tensor, check: SettingsCheck, rounds: int | str
    ) -> None:
        self._check, self._ranks = check, len(router.transport.members)
        whole, rank = check.with_stamp(like, False), router.transport.rank
        is_direct = hops_for(rounds, self._ranks, like.nbytes) == 1
        slices = list(whole.tensor_split(self._ranks))

        def hop(shapes: list[Tensor]) -> _Hop:
            shapes = [shape[:0] if peer == rank else shape for peer, shape in enumerate(shapes)]
            return _Hop(router, [list(map(torch.empty_like, shapes)) for _ in range(2)], whole)

        self._gather = hop([whole if is_direct else slices[rank]] * self._ranks)
        self._hand_out = None if is_direct else hop(slices)

    def add_up(self, own: Tensor, flag: bool) -> tuple[Tensor, bool]:
        """The total, and whether any rank gave a `flag`."""
        whole = self._check.with_stamp(own, flag)
        parts = whole.tensor_split(self._ranks) if self._hand_out else [whole] * self._ranks
        first, second, *others = self._gather.swap(list(parts))
        total = first + second
        for part in others:
            total += part
        if self._hand_out:
            total = torch.cat(self._hand_out.swap([total] * self._ranks))
        told = total[len(own) :].cpu()
        self._check.hear_all(told[1:])
        return total[: len(own)], bool(told[0])
