"""Simulated time, from the order in which a method really computes, sends and receives."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ...config.schema import Clock
from ...errors import InputError
from ...network import Network
from ...runs.logs import Metrics
from ...topology.arcs import Arcs
from ..feature import Feature


class SimulatedClock(Feature):
    """Every rank keeps the time of all agents, so that it does not depend on their placement.

    An agent's messages of one round leave together, once its line is free, and share its
    bandwidth. An arc's latency is the mean of its two ends'.

    Attributes:
        compute: Each agent's seconds for a whole gradient.
        shares: How much of one each agent computes in this step.
        remedy: What the summary advises if most of the time goes to sending.
    """

    columns = ("simulated_seconds",)
    remedy = ""
    unsaved = ("_arrivals",)  # they are saved, but under other keys
    _began = _sending = 0.0  # a time, and the busiest line's seconds since

    def __init__(self, keys: Clock, network: Network, seed: int, scale: float = 1.0) -> None:
        """Each message counts as `scale` times its length."""
        self.compute, self._latency, bandwidth = (
            _per_agent(name, value, network.size, np.random.default_rng([seed, 8, number]))
            for number, (name, value) in enumerate(vars(keys).items())
        )
        if not bandwidth.min() > 0:
            raise InputError(f"clock.bandwidth is {keys.bandwidth}, but must be above 0.")
        self.shares: np.ndarray | float = 1.0
        self._network, self._seconds_per_byte = network, 8 * scale / bandwidth
        self._now, self._line_free = np.zeros((2, network.size))
        self._arrivals: dict[int, np.ndarray] = {}
        self._on_their_way: list[np.ndarray] = []  # at the checkpoint; they are sent once more
        network.router.listeners.append(self)

    def gradients(self, compute: Callable[[], Tensor]) -> Tensor:
        sizes = compute()
        self._now += self.compute * self.shares
        if (membership := self._network.membership) and not membership.alive.all():
            self._now[~membership.alive] = self._now[membership.alive].min()
        return sizes

    def sent(self, round_: object, arcs: Arcs, row_bytes: int) -> None:
        if self._on_their_way:
            self._arrivals[id(round_)] = self._on_their_way.pop(0)
            return
        left = self._leave(arcs.sum_out() * row_bytes)
        reached = self._arrivals[id(round_)] = np.full(arcs.size, -np.inf)
        np.maximum.at(reached, arcs.receivers, left[arcs.senders])

    def received(self, round_: object) -> None:
        np.maximum(self._now, self._arrivals.pop(id(round_)) + self._latency / 2, out=self._now)

    def summed(self, hops: int, row_bytes: int) -> None:
        size = self._network.size
        for _ in range(hops if size > 1 else 0):
            left = self._leave((size - 1) * row_bytes / (size if hops > 1 else 1))
            self._now = left.max() + self._latency / 2

    def relayed(self, hops: int, sent_bytes: float) -> None:
        for _ in range(hops):
            self._now = self._leave(sent_bytes / hops).max() + self._latency / 2

    def _leave(self, sent_bytes: Any) -> np.ndarray:
        """When each agent's messages have come through its own half of the way."""
        start = np.maximum(self._now, self._line_free)
        self._line_free = start + sent_bytes * self._seconds_per_byte
        self._sending += float((self._line_free - start).max())
        return self._line_free + self._latency / 2

    def metrics(self) -> Metrics:
        return {"simulated_seconds": float(self._now.max())}

    def costs(self) -> Metrics:
        return self.metrics()

    def summary(self) -> dict[str, Any]:
        share = self._sending / max(self._now.max() - self._began, 1e-300)
        return self.metrics() | {"slow_links": waiting_verdict(share, self.remedy)}

    def saved(self) -> Any:
        times = [self._now, self._line_free, *self._on_their_way, *self._arrivals.values()]
        return {"times": np.array(times).tolist(), "sending": [self._began, self._sending]}

    def restore(self, saved: Any) -> None:
        if isinstance(saved, list):  # an older checkpoint has only the agents' times
            saved = {"times": [saved, saved], "sending": [max(saved), 0.0]}
        self._now, self._line_free, *self._on_their_way = np.array(saved["times"])
        self._began, self._sending = saved["sending"]


def waiting_verdict(share: float, remedy: str) -> str | None:
    return f"{min(share, 1):.0%} of the time went to messages. {remedy}" if share > 0.5 else None


def _per_agent(name: str, value: Any, agents: int, rng: np.random.Generator) -> np.ndarray:
    if isinstance(value, dict):
        if value.keys() == {"low", "high"} and value["low"] <= value["high"]:
            return rng.uniform(value["low"], value["high"], agents)
        if value.keys() == {"median", "sigma"}:
            return value["median"] * rng.lognormal(0, value["sigma"], agents)
        raise InputError(
            f"clock.{name} is {value}. To draw it, give low and high, in that order, or median and "
            "sigma for a log-normal draw."
        )
    if isinstance(value, list) and len(value) != agents:
        raise InputError(
            f"clock.{name} has {len(value)} entries for {agents} agents. Give one for each, or "
            "one number for all."
        )
    return np.broadcast_to(np.inf if value is None else value, agents).astype(float)
