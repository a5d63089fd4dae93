"""A method's access to its neighbours, for one layout of the parameters."""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from ...network import Network
from ...network.exchange import Channel, Compression, open_channel
from ...topology.varying import rounds_of, union_of
from ..state import Progress, Rows
from ..tuning import Analysis
from .exact_mean import ExactMean
from .matrix_link import MatrixLink
from .polynomial_link import PolynomialLink
from .relay_sum import RelaySum
from .running_sums import RunningSums
from .state_links import PushSum, StateLink
from .tree_sum import TreeSum

_Sender = TypeVar("_Sender", StateLink, PushSum, RunningSums)


class Neighbours:
    """What `make_scratch` is handed. docs/reference/method-interface.md describes each member."""

    def __init__(
        self, network: Network, rows: Rows, progress: Progress, compression: Compression | None
    ) -> None:
        self.numbers, self.local_steps = progress.numbers, progress.local_steps
        self.agents = len(network.alive)
        self.compressed = compression is not None
        self._network, self._rows, self._progress = network, rows, progress
        self._compression = compression
        progress.traffic.settings_check = network.router.settings_check(progress.local_steps)
        self._ahead: list[StateLink | RunningSums] = []
        self._channels: dict[Any, Channel] = {}
        self._direct: ExactMean | None = None

    @property
    def due(self) -> bool:
        """Whether this step has a round of messages."""
        return self._progress.due

    @property
    def round(self) -> int:
        """The number of rounds that came before this step's."""
        return self._progress.round

    @cached_property
    def graph(self) -> Analysis:
        return Analysis.of(union_of(self._network.router.topology))

    def link(self, *names: str, ahead: bool = False, number: str | None = None) -> StateLink:
        """A link for the state `names`, and for the entry `number` of `numbers`."""
        link = StateLink(self._network.router, self._rows, self._progress, names, number)
        return self._registered(link, ahead)

    def push_sum(
        self, *names: str, ahead: bool = False, weights: np.ndarray | None = None
    ) -> PushSum | RunningSums:
        """A link for "x" and the state `names`. `weights` fixes w at those of all agents."""
        parts = (self._network.router, self._rows, self._progress, ("x", *names))
        if rounds_of(self._network.topology).message_loss:
            return self._registered(RunningSums(*parts), ahead)
        own = None if weights is None else weights[self._network.local]
        return self._registered(PushSum(*parts, own), ahead)

    def relay(self, weights: str | Tensor = "column") -> MatrixLink:
        return MatrixLink(
            self._network.router, self._rows, self._progress, self._compression, weights
        )

    def rounds(self, recurrence: list[list[float]], weights: str | Tensor) -> PolynomialLink:
        """Apply a polynomial in W, with one exchange for each pair (a, b) of its recurrence."""
        link = self.relay(weights) if len(recurrence) > 1 else self._long_relay(weights)
        return PolynomialLink(link, recurrence, self.compressed)

    def _long_relay(self, weights: str | Tensor) -> MatrixLink:
        """With the fewest blocks whose buffers, two for each neighbour, are within one copy."""
        degree = int(np.bincount(self.graph.receivers).max(initial=0))
        parts = self._network.router, self._rows, self._progress, self._compression
        return MatrixLink(*parts, weights, 2 * degree + 2)

    def relay_sum(self) -> RelaySum:
        return RelaySum(self._network.router, self._rows, self._progress)

    def tree_sum(self, *names: str) -> TreeSum:
        return TreeSum(self._network.router, self._rows, self._progress, names)

    census = tree_sum  # its released name

    def exact_mean(self, is_direct: bool = False) -> ExactMean:
        return ExactMean(self._network, self._rows, self._progress, self._compression, is_direct)

    def pull(self, matrix: Tensor) -> Tensor:
        """One round of any matrix with a row per local agent, as a new tensor."""
        key = (matrix.shape, matrix.dtype)
        if key not in self._channels:
            self._channels[key] = open_channel(self._network.router, matrix, self._progress.traffic)
        channel = self._channels[key]
        channel.parts[0].copy_(matrix)
        channel.send(self._progress.round)
        channel.receive()
        self._progress.traffic.rounds += 1
        return channel.pull().clone()

    def mean(self, matrix: Tensor, rounds: int | str = "auto") -> Tensor:
        """The mean row over all agents, whatever the graph. It is counted as with a rank each."""
        self._direct = self._direct or self.exact_mean(is_direct=True)
        return self._direct.in_one_message(matrix, rounds)

    @property
    def incoming(self) -> slice:
        """Which of the graph's arcs end at local agents."""
        return self._network.router.route(0).arcs

    def sum_in(self, values: np.ndarray) -> np.ndarray:
        """Each local agent's sum of a value per incoming arc."""
        return self._network.router.route(0).sum_in(values)

    def weights(self, values: np.ndarray) -> Tensor:
        """A value per incoming arc, in the form that `StateLink.pull` takes."""
        return self._network.router.route(0).matrix(values, self._rows.like())

    def send_ahead(self) -> None:
        """Start the next step's round, which the optimizer does after each step."""
        for link in (
            self._ahead if self._ahead and self.due and self._network.router.sends_ahead else ()
        ):
            link.send()

    def _registered(self, link: _Sender, ahead: bool) -> _Sender:
        self._ahead += [link] * ahead
        return link
