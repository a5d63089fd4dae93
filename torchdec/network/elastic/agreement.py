"""Who is in the job: a state machine that every rank runs alike, with no leader.

A rank *gathers* under a fresh token. It proposes the gathering ranks that it can reach, if they are
a majority. Once all of them show the same proposal it *forms* a group with them, and then *runs*.
Any failure leads back to gathering. A token goes into one group at most, and two majorities share
a rank, so two groups never run side by side.
"""

import dataclasses
import secrets
import time
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol

from ..._checks import listing
from .known_job import GaveUp

_POLL_SECONDS = 0.005


@dataclasses.dataclass
class Status:
    """What a rank shows to the others."""

    rank: int
    ranks: int
    address: str
    state: Literal["starting", "gathering", "forming", "running"] = "starting"
    job: str | None = None  # None until the set-up has ended
    token: str = ""
    epoch: int = 0  # of its last group
    model_epoch: int = -1  # of the last group whose model it has held
    step: int = 0
    roster: str = ""  # a digest of the sites that it takes the job to have
    set_up: str = ""  # a token of the job's last set-up
    is_finished: bool = False
    proposal: list[list[Any]] = dataclasses.field(default_factory=list)  # of `Member`s


@dataclasses.dataclass(frozen=True, order=True)
class Member:
    rank: int
    token: str
    address: str
    epoch: int
    model_epoch: int
    step: int


@dataclasses.dataclass(frozen=True)
class View:
    members: list[Member]

    @property
    def epoch(self) -> int:
        return 1 + max(member.epoch for member in self.members)

    @property
    def current(self) -> list[Member]:
        """Those who hold the newest model. Of ranks that have only just started, the farthest."""
        ages = [(m.model_epoch, m.step if m.model_epoch < 0 else 0) for m in self.members]
        return [m for m, age in zip(self.members, ages, strict=True) if age == max(ages)]

    @property
    def step(self) -> int:
        return max(member.step for member in self.current)


class Board(Protocol):
    def publish(self, status: Status) -> None: ...

    def survey(self) -> tuple[list[Status], bool]:
        """The other ranks' statuses, and whether more may still come in."""


def is_majority(present: list[int], ranks: int) -> bool:
    """In an even split, the side with rank 0 goes on."""
    return 2 * len(present) > ranks or (2 * len(present) == ranks and 0 in present)


def gather(
    own: Status,
    board: Board,
    form: Callable[[View], bool],
    patience: float,
    limit: float,
    waiting: Callable[[str], None],
    names: Sequence[Any] = (),
    clock: Any = time,
    least: int = 1,
) -> View:
    """Agree on a view, and form its group. The job's first one needs every rank.

    Args:
        own: This rank's status, which is kept up to date.
        board: Where statuses are shown and read.
        form: Starts a view's group, and says whether all of its members came.
        patience: The seconds to wait for a rank that lives, but is still busy in the last group.
        limit: The seconds after which to give up.
        waiting: Called again and again with the reason, while there is no majority.
        names: Of the ranks, for that reason.
        clock: It has `monotonic` and `sleep`.
        least: The fewest ranks that may go on, even if fewer are a majority.
    """

    def is_enough(present: list[int]) -> bool:
        return len(present) >= least and is_majority(present, own.ranks)

    start = attempt = clock.monotonic()
    _begin(own, board)
    while True:
        others, incomplete = board.survey()
        others = [s for s in others if s.rank != own.rank and is_alike(s, own)]
        coming = (s for s in others if not (s.is_finished and own.epoch == 0))  # for a newcomer
        busy = any(s.state in ("forming", "running") and s.job in (own.job, None) for s in coming)
        others = [s for s in others if s.job == own.job]
        ready = {s.rank: s for s in (*others, own) if s.state == "gathering"}
        reason = None
        if adopted := next((s for s in others if s.state != "gathering" and _names(s, own)), None):
            own.proposal = adopted.proposal  # it has seen all of us propose this
        elif (incomplete or busy) and clock.monotonic() < attempt + patience:
            own.proposal = []
        elif len(ready) == own.ranks or (own.job and is_enough(list(ready))):
            own.proposal = [_entry(ready[rank]) for rank in sorted(ready)]
        else:
            own.proposal, reason = [], _reason(own, list(ready), names or range(own.ranks))
        if adopted or (own.proposal and all(s.proposal == own.proposal for s in ready.values())):
            own.state, view = "forming", View([Member(*entry) for entry in own.proposal])
            board.publish(own)
            if form(view):
                own.state, own.epoch = "running", view.epoch
                board.publish(own)
                return view
            attempt = clock.monotonic()
            _begin(own, board)
        board.publish(own)
        if clock.monotonic() > start + limit:
            cause = reason or "The ranks see different parts of the job, and cannot agree."
            raise GaveUp(f"Gave up after {limit:g} s. {cause}")
        if reason:
            waiting(reason)
        clock.sleep(_POLL_SECONDS)


def is_alike(status: Status, own: Status) -> bool:
    return (status.ranks, status.roster) == (own.ranks, own.roster)


def _begin(own: Status, board: Board) -> None:
    own.state, own.token, own.proposal = "gathering", secrets.token_hex(6), []
    board.publish(own)


def _entry(status: Status) -> list[Any]:
    return [getattr(status, field.name) for field in dataclasses.fields(Member)]


def _names(status: Status, own: Status) -> bool:
    return _entry(own) in status.proposal


def _reason(own: Status, present: list[int], names: Sequence[Any]) -> str:
    absent = listing(names[rank] for rank in range(own.ranks) if rank not in present)
    if own.job is None:
        return f"A job starts with all of its {own.ranks} ranks. Waiting for: {absent}."
    if is_majority(present, own.ranks):
        return (
            f"{len(present)} of {own.ranks} ranks are too few for this job. Waiting for: {absent}."
        )
    return (
        f"This side has {len(present)} of {own.ranks} ranks, which is no majority, and the others "
        f"may be training on. It waits for them to return or be started again: {absent}."
    )
