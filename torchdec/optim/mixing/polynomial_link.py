"""A link that takes several rounds of messages in one step."""

import itertools

import torch
from torch import Tensor

from ...network.exchange import Differences
from .matrix_link import MatrixLink, Pulls


class PolynomialLink:
    """Applies a polynomial in W, with one exchange for each degree.

    For each pair (a, b) of the recurrence, a round adds `d = a (W − I) h + b d` to h.
    """

    def __init__(self, link: MatrixLink, recurrence: list[list[float]], compressed: bool) -> None:
        self._link, self._recurrence, self._compressed = link, recurrence, compressed
        self.gains = link.gains
        self.outboxes = link.outboxes
        self.blocks = link.blocks if len(recurrence) == 1 else []  # as in `MatrixLink`

    def swap(self, block: slice) -> Tensor | Differences:
        pull, a = self._link.swap(block), self._recurrence[0][0]
        if a == 1:
            return pull
        return pull.mul_(a) if isinstance(pull, Tensor) else pull._replace(weights=a * pull.weights)

    def pull(self, matrix: Tensor, plus: Tensor | None = None) -> Tensor:
        """All that the rounds add to `matrix + plus`. The next call may reuse its memory."""
        pull, (a, _) = self._link.pull(matrix, plus), self._recurrence[0]
        if len(self._recurrence) == 1:
            return pull if a == 1 else pull.mul_(a)
        if self._compressed:
            return self._repeated(matrix if plus is None else matrix + plus, a * pull)
        # The later rounds carry d, and not h. It vanishes as the agents agree, and its rounding
        # errors with it. The message holds d / a, which spares a pass over memory.
        message, pull, total = pull.clone(), pull.clone(), a * pull
        for (before, _), (a, b) in itertools.pairwise(self._recurrence):
            pull.add_(self._link.pull(message), alpha=before)
            total.add_(torch.add(pull, message, alpha=b * before / a, out=message), alpha=a)
        return total

    def pulls(self, matrix: Tensor, plus: Tensor | None = None) -> Pulls:
        """`pull` as `MatrixLink.pulls` gives it. Several rounds make one block."""
        if len(self._recurrence) > 1:
            yield (lambda whole: whole), self.pull(matrix, plus)
            return
        a = self._recurrence[0][0]
        for of, pull in self._link.pulls(matrix, plus):
            yield of, pull if a == 1 else pull.mul_(a)

    def _repeated(self, start: Tensor, total: Tensor) -> Tensor:
        """Compressed rounds carry h itself, so each makes up for the errors of the last."""
        for a, _ in self._recurrence[1:]:
            total.add_(self._link.pull(torch.add(start, total, alpha=self.gains.mixing)), alpha=a)
        return total
