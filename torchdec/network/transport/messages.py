"""Point-to-point messages with a deadline, and an account of who failed when one is missed."""

import atexit
import contextlib
import time
import zlib
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ...errors import CommunicationError
from .endpoint import FRAMING, STEPS, Label, Transport, in_flight
from .failure_reports import FailureReports, trace_silence

Messages = Sequence[tuple[int, torch.Tensor]]

_HEADER_BYTES = 48  # gloo's, of a message and of each end's word that it is ready
_EXIT_PATIENCE = 5.0


def message_tag(*kind: object) -> int:
    """A tag for messages of one kind and size.

    Order alone pairs the messages of ranks that are in step. gloo checks no sizes, so the tag
    turns ranks that are out of step from a wrong answer, or an abort, into a timeout.
    """
    return 2**29 + zlib.crc32(repr(kind).encode()) % 2**29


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
        label: Label = STEPS,
    ) -> None:
        """An `early` one is only receives so far. Nothing waits for it until it is `complete`."""
        self.transport, self._tag, self._label = transport, tag, label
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
            in_flight[self] = None

    def _post(self, posts: list[tuple[Any, int, torch.Tensor]], tag: int) -> None:
        members, group = self.transport.members, self.transport.group
        for post, peer, tensor in posts:  # all that leaves a rank for its job passes here
            self.transport.sent[FRAMING, peer] += _HEADER_BYTES * (1 + (post is dist.isend))
            self.transport.sent[self._label, peer] += tensor.nbytes * (post is dist.isend)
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
        if self not in in_flight and not self._closed:
            return
        transport = self.transport
        start = time.monotonic()
        deadline = start + (transport.timeout if patience is None else patience)
        silent: set[int] = set()
        # Waiting goes on after a link has closed: its rank may only have given up on a third.
        while self._handles and not (transport.can_lose_ranks and (silent or self._closed)):
            peer, handle = self._handles.pop(0)
            try:
                handle.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.001)))
            except RuntimeError:
                (silent if time.monotonic() > deadline - 0.01 else self._closed).add(peer)
        transport.waited += time.monotonic() - start
        if not self._handles:
            in_flight.pop(self, None)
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
        if transport.failure_reports:
            cause = transport.failure_reports.received()
            if not cause and (far := trace_silence(transport.group, silent | closed, bool(silent))):
                names = " and ".join(map(transport.name, far))
                cause = f"a rank farther off was waiting for {names}, which is silent."
            # Only now, since a rank that is told a cause does not report to the search.
            transport.failure_reports.send(cause or message)
            if cause:
                return f"{message} The cause: {cause}"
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
    for exchange in list(in_flight):
        exchange.transport.failure = "The process is exiting."
        with contextlib.suppress(CommunicationError):
            exchange.wait(min(deadline - time.monotonic(), exchange.transport.timeout))
    FailureReports.release()
