"""Push-sum over links that lose messages."""

import numpy as np
import torch
from torch import Tensor

from ..._devices import widened
from ...errors import InputError
from ...network.exchange import RoundBuffers, Router, column_of
from ...topology.varying import delivered
from ..state import Progress, Rows, Scale
from .state_links import restraint


class RunningSums:
    """`PushSum` over links that lose messages.

    An agent sends the sum of all that it has ever pushed. The receiver takes the difference from
    the last sum that it heard, so lost mass arrives with the next message. The sums grow without
    bound, so they are float64. See Hadjicostis, Vaidya and Domínguez-García, "Robust Distributed
    Average Consensus via Exchange of Running Sums".
    """

    growth: Scale = None

    def __init__(
        self, router: Router, rows: Rows, progress: Progress, names: tuple[str, ...]
    ) -> None:
        self._router, self._rows, self._progress, self._names = router, rows, progress, names
        self._route = route = router.route(0)
        self._per_agent = per_agent = progress.numbers
        # An agent's k-th incoming arc has slot k, so that this state too has a row per agent.
        slots = max(int(route.mixing.arcs.sum_in().max()), 1)
        self._slots = np.arange(len(route.targets)) - np.searchsorted(route.targets, route.targets)
        per_agent.setdefault("weight", np.ones(rows.count))
        if (per_agent.setdefault("width", np.full(rows.count, rows.width)) != rows.width).any():
            raise InputError(
                "On a lossy topology, parameters cannot be added, frozen or unfrozen while lost "
                "messages are still owed. Build a new optimizer for the new parameters."
            )
        per_agent.setdefault("weight_sum", np.zeros(rows.count))
        per_agent.setdefault("weight_heard", np.zeros((rows.count, slots)))
        wide = widened(rows.like().new_zeros(()))
        for name in names:
            rows.state(name)
            rows.place(f"{name}_sum", wide.new_zeros(rows.count, rows.width))
            rows.place(f"{name}_heard", wide.new_zeros(rows.count, slots, rows.width))
        outbox = wide.new_zeros(rows.count, len(names) * rows.width + 1)
        self._buffers = RoundBuffers(router, outbox, progress.traffic)
        self.scale: Scale = 1 / per_agent["weight"]

    def send(self) -> None:
        self._round, weight = self._progress.round, self._per_agent["weight"]
        outbox = self._buffers.outbox
        self._pushed = [widened(self._rows.state(name)).clone() for name in self._names]
        self._pushed[0] *= column_of(weight, outbox)
        sums = [self._rows.state(f"{name}_sum") for name in self._names]
        sums = [total + pushed for total, pushed in zip(sums, self._pushed, strict=True)]
        weight_sum = column_of(self._per_agent["weight_sum"] + weight, outbox)
        torch.cat([*sums, weight_sum], dim=1, out=outbox)
        self._buffers.send(self._round)

    def receive(self) -> None:
        if not self._buffers.in_flight:
            self.send()
        self._progress.traffic.rounds += 1
        rows, route, state = self._rows, self._route, self._per_agent
        known = torch.cat([self._buffers.outbox, self._buffers.receive()])
        assert route.mixing.message_loss is not None
        heard = delivered(route.mixing.arcs, route.mixing.message_loss, self._round)[route.arcs]
        sources, shares = route.sources[heard], route.column_weights[heard]
        places = (route.targets[heard], self._slots[heard])

        weight_sums = known[:, -1].cpu().numpy()
        arriving = shares * (weight_sums[sources] - state["weight_heard"][places])
        before = state["weight"]
        state["weight"] = route.kept * state["weight"] + np.bincount(
            places[0], arriving, rows.count
        )
        state["weight_heard"][places] = weight_sums[sources]
        state["weight_sum"] = weight_sums[: rows.count]
        self.scale, self.growth = 1 / state["weight"], state["weight"] - before

        self._mixed = []
        where = tuple(torch.from_numpy(index).to(known.device) for index in places)
        for name, pushed, sums in zip(
            self._names, self._pushed, known[:, :-1].split(rows.width, dim=1), strict=True
        ):
            last, now = rows.state(f"{name}_heard"), sums[sources]
            mass = (now - last[where]) * column_of(shares, known)
            self._mixed.append(
                (pushed * column_of(route.kept, known)).index_add_(0, where[0], mass)
            )
            last[where] = now
            rows.state(f"{name}_sum").copy_(sums[: rows.count])

    def pull(self, plus: Tensor | None = None) -> Tensor:
        x, mass = self._rows.state("x"), self._mixed[0]
        pull = (mass - widened(x) * column_of(self._per_agent["weight"], mass)).to(x)
        return pull if plus is None else pull.add_(plus)

    def mix(self, name: str) -> Tensor:
        return self._mixed[self._names.index(name)].to(self._rows.device, self._rows.dtype)

    def restraint(self) -> Scale:
        return restraint(self._router, self._progress)
