"""Adds up the rows' gradients, after cutting each to a greatest length."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from ..agents.attributes import Attributes
from .model_checks import keeping_no_rows
from .row_gradients import Batch, Losses, RowGradients, by_vmap, of_one_row, trained_parameters

_MOST_ENTRIES = 2**26  # of the rows' gradients that are held at once


class ClippedSum:
    """A row whose loss or gradient is not finite counts as zero: a NaN would show through noise.

    Attributes that the model sets on itself while it sees a row are put back before the next row.
    """

    def __init__(self, model: nn.Module, clip: float) -> None:
        self._model, self._clip, self._parameters = model, clip, trained_parameters(model)
        self.widths = [parameter.numel() for parameter in self._parameters]
        self._rows_at_once = max(_MOST_ENTRIES // sum(self.widths), 1)
        self._fits_vmap = True
        self._viewed: dict[nn.Parameter, None] = {}

    def __call__(
        self, losses: Losses, batch: Batch, reseed: Callable[[int], None]
    ) -> tuple[Tensor, Tensor]:
        """Return the sums of all parameters in one vector, and the rows' losses.

        In the loop, `reseed(k)` seeds torch for row k, so that the random numbers which one row
        uses up do not shift those of the next.
        """
        if self._fits_vmap:
            try:
                return self._total(self._at_once(losses, batch))
            except Exception:  # a real error comes again in the loop
                self._fits_vmap = False
        with keeping_no_rows(self._model):  # vmap itself refuses to write a row into a tensor
            return self._total(self._in_a_loop(losses, batch, reseed))

    def _at_once(self, losses: Losses, batch: Batch) -> Iterator[RowGradients]:
        for start in range(0, len(batch[0]), self._rows_at_once):
            part = tuple(tensor[start : start + self._rows_at_once] for tensor in batch)
            yield by_vmap(self._model, losses, part, self._viewed)

    def _in_a_loop(
        self, losses: Losses, batch: Batch, reseed: Callable[[int], None]
    ) -> Iterator[RowGradients]:
        for row in range(len(batch[0])):
            reseed(row)
            yield of_one_row(self._model, losses, tuple(tensor[row : row + 1] for tensor in batch))

    def _total(self, passes: Iterator[RowGradients]) -> tuple[Tensor, Tensor]:
        total = self._parameters[0].new_zeros(sum(self.widths))
        parts = zip(self._parameters, total.split(self.widths), strict=True)
        sums = {parameter: part.view(parameter.shape) for parameter, part in parts}
        attributes, found = Attributes(self._model), [torch.zeros(0)]
        try:
            for gradients in passes:
                attributes.undo()
                self._add(sums, gradients)
                found.append(gradients.losses.cpu())
        except Exception:
            attributes.undo()
            raise
        return total, torch.cat(found)

    def _add(self, sums: dict[nn.Parameter, Tensor], gradients: RowGradients) -> None:
        losses, whole, factored = gradients
        flat = {parameter: own.reshape(len(own), -1) for parameter, own in whole.items()}
        lengths = [vector_norm(own, dim=1) for own in flat.values()]
        lengths += [
            vector_norm(back, dim=1) * vector_norm(x, dim=1) for back, x in factored.values()
        ]
        norms = vector_norm(torch.stack([*lengths, 0 * losses], 1), dim=1)
        if not math.isfinite(norms.sum()):
            kept = norms.isfinite()
            norms, flat = norms[kept], {parameter: own[kept] for parameter, own in flat.items()}
            factored = {p: (back[kept], x[kept]) for p, (back, x) in factored.items()}
        factors = norms.div_(self._clip).add_(1e-6).clamp_(min=1).reciprocal_()
        factors = factors.to(self._parameters[0].dtype)
        for parameter, own in flat.items():
            sums[parameter].view(-1).addmv_(own.T.to(factors.dtype), factors)
        for parameter, (back, x) in factored.items():
            sums[parameter].addmm_(back.T.to(factors.dtype) * factors, x.to(factors.dtype))
