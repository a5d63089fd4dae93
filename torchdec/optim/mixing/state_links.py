"""Links that carry a method's named state to its neighbours, once a round."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ...network.exchange import Differences, Router, open_channel
from ...topology.varying import is_reliable, rounds_of
from ..state import Progress, Rows, Scale


class StateLink:
    """Sends named state to the neighbours. That state lives in the message's own buffer.

    So if the script changes the parameters while a message travels, an agent still compares its
    neighbours' rows with the very copy that they received. `rows.read()` overwrites that copy.
    """

    def __init__(
        self,
        router: Router,
        rows: Rows,
        progress: Progress,
        names: tuple[str, ...],
        number: str | None = None,
    ) -> None:
        self._progress, self._number = progress, number
        self._channel = open_channel(
            router, rows.like(), progress.traffic, len(names), bool(number)
        )
        self._parts = {name: part for part, name in enumerate(names)}
        for name, part in zip(names, self._channel.parts, strict=True):
            rows.place(name, part)

    @property
    def round(self) -> int:
        """The number of rounds that came before this step's."""
        return self._progress.round

    def send(self) -> None:
        numbers = self._progress.numbers[self._number] if self._number else None
        self._channel.send(self._progress.round, numbers)

    def receive(self) -> None:
        """Finish this step's round, which starts now unless it was sent ahead."""
        if not self._channel.in_flight:
            self.send()
        self._channel.receive()
        self._progress.traffic.rounds += 1

    def pull(
        self, name: str = "x", weights: str | Tensor = "column", plus: Tensor | None = None
    ) -> Tensor:
        """`plus + Σ_j weights_ij (r_j − r_i)` of the state `name`, in a buffer that is reused."""
        return self._channel.pull(weights, self._parts[name], plus)

    def mix(self, name: str) -> Tensor:
        """`Σ_j A_ij r_j` for the column-stochastic weights, in the buffer of `pull`."""
        return self._channel.mix(self._parts[name])

    def differences(self, name: str = "x") -> Tensor:
        """`r_j − r_i` of the state `name`, with a row for each arc into a local agent i."""
        return next(self.differences_in([slice(None)], name))

    def differences_in(self, runs: list[slice], name: str = "x") -> Iterator[Tensor]:
        """`differences` for one run of those arcs after another, which takes less memory."""
        return self._channel.differences(self._parts[name], runs)

    def heard(self) -> np.ndarray:
        """The sender's number on each arc into the local agents."""
        own = self._progress.numbers[str(self._number)]
        return np.concatenate([own, self._channel.halo_weights()])[self._channel.route.sources]


class PushSum(StateLink):
    """Mixing by column-stochastic weights A, with a weight w per agent that undoes the bias.

    After `receive`, `pull()` is `Σ_j A_ij w_j (x_j − x_i)`, `scale` is `1 / w⁺` and `growth` is
    `w⁺ − w`. With doubly stochastic weights, w stays 1 and is not sent, and both are None.
    """

    growth: Scale = None

    def __init__(
        self,
        router: Router,
        rows: Rows,
        progress: Progress,
        names: tuple[str, ...],
        fixed_weights: np.ndarray | None = None,
    ) -> None:
        weighted = not all(graph.mixing.balanced for graph in rounds_of(router.topology).samples)
        super().__init__(router, rows, progress, names, "weight" if weighted else None)
        if weighted:
            start = np.ones(rows.count) if fixed_weights is None else fixed_weights
            progress.numbers.setdefault("weight", start)
        self.scale: Scale = 1 / progress.numbers["weight"] if weighted else None
        self._router, self._fixed = router, fixed_weights is not None
        self._matrix: str | Tensor = "column"
        self._built_for: tuple[object, bytes] = (None, b"")

    def receive(self) -> None:
        super().receive()
        if self.scale is None:
            return
        route, weight = self._channel.route, self._progress.numbers["weight"]
        known = (route, weight.tobytes() + self._channel.halo_weights().tobytes())
        if self._built_for == known:
            return  # w has settled
        self._built_for = known
        arriving = route.column_weights * self.heard()
        self._matrix = route.matrix(arriving, self._channel.parts[0])
        new = weight if self._fixed else route.kept * weight + route.sum_in(arriving)
        # Rounding would keep w flickering in its last digit, and the matrix being rebuilt.
        new = np.where(np.abs(new - weight) <= 4e-16 * weight, weight, new)
        self._progress.numbers["weight"], self.scale = new, 1 / new
        self.growth = new - weight if (new != weight).any() else None

    def pull(
        self, name: str = "x", weights: str | Tensor = "column", plus: Tensor | None = None
    ) -> Tensor:
        pushed = isinstance(weights, str) and weights == "column"
        return super().pull(name, self._matrix if pushed else weights, plus)

    def pull_later(self) -> Tensor | Differences:
        """`pull()`, or what a formula forms it from. It knows the x that was sent as "sent"."""
        return self._channel.pull_later(self._matrix, "sent")

    def their_inbox(self) -> Tensor | None:
        """A neighbour's memory for the next round's x, which the caller must then fill."""
        is_next = self._router.sends_ahead and self._progress.local_steps == 1
        return self._channel.their_inbox(self.round + 1) if is_next else None

    def restraint(self) -> Scale:
        return restraint(self._router, self._progress)


def restraint(router: Router, progress: Progress) -> Scale:
    """The share of its step that each agent may take, where links fail at random.

    An agent that hears nothing for some rounds sees its w fall without bound, and the step
    `lr / w` would blow it up. So w counts as at least half of what it is on reliable links.
    """
    weight = progress.numbers.get("weight")
    if weight is None or is_reliable(router.topology):
        return None
    rounds = rounds_of(router.topology)
    if rounds.period and not rounds.message_loss:
        return None
    usual = rounds.samples[0].mixing.spectrum.stationary[router.local]
    return np.minimum(2 * weight / usual, 1)
