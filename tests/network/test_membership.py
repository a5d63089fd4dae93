"""The membership state machine, on a clock that the test holds, with deaths at every point."""

import copy
import functools
import random

import pytest
from held_clock import HeldClock

from torchdec.errors import CommunicationError
from torchdec.network.elastic.agreement import Member, Status, View, gather
from torchdec.network.elastic.heartbeats import MissedBeats


class Died(Exception):
    pass


class World:
    def __init__(self, ranks, sides=None, lives=None, seed=0):
        self.rng = random.Random(seed)
        self.ranks, self.sides, self.lives = ranks, sides or [0] * ranks, lives or {}
        self.shown = {r: Status(r, ranks, "", "running", "job", step=10 + r) for r in range(ranks)}
        self.forming, self.views, self.reasons = {}, {}, {}

    def run(self, limit=5):
        self.clock = HeldClock()
        self.clock.run(functools.partial(self._live, rank, limit) for rank in range(self.ranks))
        return self

    def _live(self, rank, limit):
        world, clock, own = self, self.clock, copy.copy(self.shown[rank])

        class Board:
            def publish(self, status):
                world._age(rank)
                world.shown[rank] = copy.copy(status)

            def survey(self):
                clock.sleep(world.rng.random() / 100)  # so that the ranks take their turns unevenly
                world._age(rank)
                seen = list(world.shown.items())
                return [s for r, s in seen if world.sides[r] == world.sides[rank]], False

        def form(view):
            self.forming[rank, repr(view)], end = True, clock.monotonic() + 0.3
            while clock.monotonic() < end:
                if all((m.rank, repr(view)) in self.forming for m in view.members):
                    return True
                clock.sleep(0.001)
            return False

        def waiting(reason):
            self.reasons[rank] = reason

        try:
            while True:
                self.views[rank] = view = gather(own, Board(), form, 1, limit, waiting, clock=clock)
                clock.sleep(0.4)
                # Its next step fails unless all members run in this view.
                shown = [self.shown.get(m.rank) for m in view.members]
                if all(s and s.proposal == own.proposal for s in shown):
                    return
        except (Died, CommunicationError):
            self.views.pop(rank, None), self.shown.pop(rank)

    def _age(self, rank):
        if rank in self.lives:
            self.lives[rank] -= 1
            if self.lives[rank] < 0:
                raise Died


@pytest.mark.parametrize("seed", range(12))
def test_survivors_agree_although_others_die_while_they_do(seed):
    rng = random.Random(seed)
    first, second = rng.sample(range(5), 2)
    world = World(5, lives={first: 0, second: seed}, seed=seed).run()
    assert len(world.views) >= 3 and first not in world.views
    for view in world.views.values():
        assert [member.rank for member in view.members] == sorted(world.views)
        assert view == next(iter(world.views.values())) and view.step == 10 + max(world.views)


@pytest.mark.parametrize(
    ("sides", "running"),
    [([0, 1, 1], [1, 2]), ([0, 0, 1, 1], [0, 1]), ([0, 1, 1, 0], [0, 3]), ([0, 1, 2], [])],
)
def test_one_side_of_a_split_goes_on_at_most(sides, running):
    world = World(len(sides), sides).run(limit=0.6)
    assert sorted(world.views) == running
    assert all("no majority" in world.reasons[r] for r in range(len(sides)) if r not in running)


def test_the_newest_model_counts_and_not_the_highest_step():
    view = View(
        [Member(0, "", "", 1, 1, 900), Member(1, "", "", 3, 3, 50), Member(2, "", "", 3, 3, 51)]
    )
    assert ([member.rank for member in view.current], view.step, view.epoch) == ([1, 2], 51, 4)


def test_a_rank_is_silent_after_ten_missed_beats_and_not_while_it_answers():
    beats = MissedBeats(["slow", "frozen"])
    for _ in range(50):
        assert not any(beats.beat() for _ in range(10))
        beats.answered("slow"), beats.answered("frozen")
    assert [beats.beat() or beats.answered("slow") for _ in range(11)] == [None] * 10 + [True]
