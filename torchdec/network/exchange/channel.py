"""Weighted differences of the rows that a round has carried."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._torch import product_precision
from .round_buffers import RoundBuffers, Traffic
from .route import Route
from .router import Router

_CUDA_MATMUL: Any = torch.backends.cuda.matmul
_CPU_MATMUL: Any = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
_MOST_HEARD, _LEAST_LATER = 8, 2**14  # rows, and entries of each


class _Views(NamedTuple):
    inbox: torch.Tensor | None
    tables: list[torch.Tensor]  # one for each part
    own: torch.Tensor | None  # the local rows after the first, if there are any
    remote: torch.Tensor | None


class Differences(NamedTuple):
    """One agent's pull `Σ_j weights_j (heard_j − own)`, which has not been computed yet."""

    weights: torch.Tensor
    heard: list[torch.Tensor]
    own: str  # the name under which `of` finds the row that the agent sent

    def of(self, rows: dict[str, torch.Tensor]) -> torch.Tensor:
        own = rows[self.own]
        total = (self.heard[0] - own).mul_(self.weights[0])
        for k in range(1, len(self.heard)):
            total = total.addcmul_(self.heard[k] - own, self.weights[k])
        return total


class Channel:
    """Exchanges `parts` matrices shaped like `like`, and forms weighted differences of their rows.

    If `weighted`, each row also carries one float64 number, such as a push-sum weight.
    """

    def __init__(
        self,
        router: Router,
        like: torch.Tensor,
        traffic: Traffic,
        parts: int = 1,
        weighted: bool = False,
        once: bool = False,
    ) -> None:
        (count, self._width), self._router = like.shape, router
        row = like.new_empty(()).expand(count, parts * self._width)
        self._buffers = RoundBuffers(router, row, traffic, count - 1, once, numbered=weighted)
        outbox = self._buffers.outbox
        self.parts = [self._part(outbox, part) for part in range(parts)]
        self._pulls = [like.new_empty(like.shape) for _ in range(parts)]
        self._first, self._others = outbox[:1], outbox[1:]
        self._is_one_long_row = count == 1 and self._width >= _LEAST_LATER
        self._views = self._earlier = _Views(None, [], None, None)  # two inboxes take turns

    @property
    def route(self) -> Route:
        return self._buffers.route

    @property
    def in_flight(self) -> bool:
        return self._buffers.in_flight

    def send(
        self, round_: int, weights: np.ndarray | None = None, following: int | None = None
    ) -> None:
        self._buffers.send(round_, following, weights)

    def receive(self) -> None:
        self._buffers.receive()
        inbox = self._buffers.inbox
        if inbox is not self._views.inbox:
            self._views, self._earlier = self._earlier, self._views
        if inbox is not self._views.inbox:
            self._views = self._views_of(inbox)
        self._is_centred = False

    def _table(self, part: int) -> torch.Tensor:
        """The rows after the first local one, less that one."""
        if self._is_centred:
            return self._views.tables[part]
        self._is_centred = True
        if self._views.own is not None:
            torch.sub(self._others, self._first, out=self._views.own)
        if self._views.remote is not None:
            self._views.remote.sub_(self._first)
        return self._views.tables[part]

    def pull_later(self, weights: str | torch.Tensor, own: str) -> torch.Tensor | Differences:
        """`pull` of the first part. For one agent's long row, it is left to the caller's pass."""
        if self._is_centred or not self._can_pull_later:
            return self.pull(weights)
        heard = self._views.tables[0]
        matrix = self.route.named_matrix(weights, heard) if isinstance(weights, str) else weights
        return Differences(matrix[0], list(heard.split(1)), own)

    @property
    def _can_pull_later(self) -> bool:
        return self._is_one_long_row and 0 < self.route.halo <= _MOST_HEARD

    @property
    def has_one_reader(self) -> bool:
        """Whether, once `their_inbox` is filled, only `pull_later` would read the outbox."""
        return self._can_pull_later and len(self.route.sends) == 1

    def their_inbox(self, round_: int) -> torch.Tensor | None:
        """A neighbour's memory, which the caller must fill as it does the parts."""
        return self._buffers.their_inbox(round_)

    def halo_weights(self) -> np.ndarray:
        return self._buffers.halo_numbers

    def pull(
        self,
        weights: str | torch.Tensor = "column",
        part: int = 0,
        plus: torch.Tensor | None = None,
    ) -> torch.Tensor:
        """`plus + Σ_j weights_ij (r_j − r_i)` of the rows as sent, in a buffer that is reused.

        `weights` is "column", "row" or a `Route.matrix`. With `plus`, this must be the round's last
        pull of that part, as it may work in the place of the rows received.
        """
        out = self._pulls[part]
        matrix = self.route.named_matrix(weights, out) if isinstance(weights, str) else weights
        return multiply(matrix, self._table(part), out, plus)

    def differences(self, part: int, runs: list[slice]) -> Iterator[torch.Tensor]:
        """`r_j − r_i` for each run of the arcs into local agents i, as new tensors."""
        table, route = self._table(part), self.route
        rows = torch.cat([table.new_zeros(1, self._width), table])
        for run in runs:
            yield rows[route.sources[run]] - rows[route.targets[run]]

    def mix(self, part: int = 0) -> torch.Tensor:
        """`Σ_j A_ij r_j` for the column-stochastic weights, in the buffer of `pull`."""
        out = self.pull("column", part)
        if self.route.mixing.balanced:
            return out.add_(self.parts[part])
        return out.addcmul_(self.parts[part], column_of(self.route.row_sums, out))

    def _views_of(self, inbox: torch.Tensor) -> _Views:
        tables = [self._part(inbox, part) for part in range(len(self.parts))]
        own, remote = inbox.tensor_split([len(self._others)])
        return _Views(inbox, tables, own if len(own) else None, remote if len(remote) else None)

    def _part(self, rows: torch.Tensor, part: int) -> torch.Tensor:
        return rows[:, part * self._width : (part + 1) * self._width]


def multiply(
    matrix: torch.Tensor, table: torch.Tensor, out: torch.Tensor, plus: torch.Tensor | None = None
) -> torch.Tensor:
    if table.shape[0] != 1 or matrix.layout != torch.strided:
        _product(matrix, table, out)
        return out if plus is None else out.add_(plus)
    if plus is None:  # BLAS is slow at an outer product
        return torch.mul(matrix, table, out=out)
    return torch.addcmul(plus, matrix, table, out=table if table.shape == out.shape else out)


def _product(matrix: torch.Tensor, table: torch.Tensor, out: torch.Tensor) -> None:
    """In full precision, whatever the script allows its own float32 products."""
    allowed = product_precision(out) if out.dtype is torch.float32 else "ieee"
    if allowed in ("none", "ieee"):
        out.addmm_(matrix, table, beta=0)
        return
    backend = _CUDA_MATMUL if out.is_cuda else _CPU_MATMUL
    backend.fp32_precision = "ieee"
    try:
        out.addmm_(matrix, table, beta=0)
    finally:
        backend.fp32_precision = allowed


def column_of(values: np.ndarray, like: torch.Tensor) -> torch.Tensor:
    """One number per agent, ready to broadcast against rows."""
    return torch.from_numpy(values[:, None]).to(like, non_blocking=True)
