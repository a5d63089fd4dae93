"""The sum of the rows' gradients, each of them cut to one length at most."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .libraries import GradSampleModule

Losses = Callable[[nn.Module, Tensor], Tensor]  # of a model on some rows, one for each
_Call = tuple[nn.Module, Tensor, Tensor]  # a layer, its input, and its output or that's gradient

_MOST_ENTRIES = 2**26  # of the rows' gradients that are held at once


class NotByLayers(Exception):
    """Some layer's first dimension is not that of the rows."""


def trained_parameters(model: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def known_layers(model: nn.Module) -> list[nn.Module] | None:
    """The layers that train, if Opacus has a rule for the rows' gradients in each."""
    own = [m for m in model.modules() if any(p.requires_grad for p in m.parameters(False))]
    return own if all(type(layer) in GradSampleModule.GRAD_SAMPLERS for layer in own) else None


class ClippedSum:
    """With `layers`, Opacus's rules take a batch at once. Without, each row goes by itself.

    A row whose gradient is not finite counts as zero, since a NaN would show through any noise.
    """

    def __init__(self, model: nn.Module, clip: float, layers: list[nn.Module] | None) -> None:
        self._model, self._clip, self._layers = model, clip, layers
        self._parameters = trained_parameters(model)
        self._rows_at_once = max(_MOST_ENTRIES // sum(p.numel() for p in self._parameters), 1)

    def __call__(self, losses: Losses, rows: Tensor) -> Tensor:
        """All parameters' sums in one vector."""
        sums = {parameter: torch.zeros_like(parameter) for parameter in self._parameters}
        for part in rows.split(self._rows_at_once) if len(rows) else ():
            try:
                self._add_batch(sums, losses, part)
            except NotByLayers:
                for row in part.split(1):
                    self._add_row(sums, losses(self._model, row).sum())
        return torch.cat([own.flatten() for own in sums.values()])

    def _add_row(self, sums: dict[nn.Parameter, Tensor], loss: Tensor) -> None:
        grads = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
        grads = tuple(grad.to_dense() for grad in grads)
        if (norm := torch.stack([grad.norm() for grad in grads]).norm()).isfinite():
            for own, grad in zip(sums.values(), grads, strict=True):
                own.add_(grad, alpha=float(self._factors(norm)))

    def _add_batch(self, sums: dict[nn.Parameter, Tensor], losses: Losses, rows: Tensor) -> None:
        with recorded(self._layers) as calls:
            calls = with_gradients(calls, losses(self._model, rows), len(rows))
        uses = Counter(parameter for layer, *_ in calls for parameter in layer.parameters(False))
        # A linear layer's gradient for a row is an outer product, which need not be formed.
        plain = [call for call in calls if _is_outer_product(call, uses)]
        each = row_gradients([call for call in calls if not _is_outer_product(call, uses)])
        squares = [own.flatten(1).norm(dim=1).square() for own in each.values()]
        for layer, x, back in plain:
            inputs = x.norm(dim=1).square() * _trains(layer.weight) + _trains(layer.bias)
            squares.append(inputs * back.norm(dim=1).square())
        if not squares:
            return
        norms = torch.stack(squares).sum(0).sqrt()
        if not norms.isfinite().all():
            raise NotByLayers
        factors = self._factors(norms)
        for parameter, own in each.items():
            sums[parameter].add_(torch.tensordot(factors, own, 1))
        for layer, x, back in plain:
            back = back * factors[:, None]
            if _trains(layer.weight):
                sums[layer.weight].addmm_(back.T, x)  # type: ignore[index]
            if _trains(layer.bias):
                sums[layer.bias].add_(back.sum(0))  # type: ignore[index]

    def _factors(self, norms: Tensor) -> Tensor:
        return (self._clip / (norms + 1e-6 * self._clip)).clamp(max=1)


@contextlib.contextmanager
def recorded(layers: list[nn.Module] | None) -> Iterator[list[_Call]]:
    """The calls of the layers within the block."""
    if layers is None:
        raise NotByLayers
    calls: list[_Call] = []

    def keep(layer: nn.Module, inputs: Any, output: Tensor) -> Tensor:
        if len(inputs) != 1:
            raise NotByLayers
        if output.requires_grad:
            calls.append((layer, inputs[0].detach(), output))
        return output.clone()  # the next layer may change it in place

    with contextlib.ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(keep))
        yield calls


def with_gradients(
    calls: list[_Call], losses: Tensor, rows: int, keep: bool = False
) -> list[_Call]:
    """Each output gives way to the gradient of the losses' sum. `keep` keeps the graph."""
    if not calls or any(x.ndim < 1 or len(x) != rows or out.ndim < 2 for _, x, out in calls):
        raise NotByLayers
    outputs = [output for *_, output in calls]
    backs = torch.autograd.grad(losses.sum(), outputs, retain_graph=keep, allow_unused=True)
    pairs = zip(calls, backs, strict=True)
    return [(layer, x, back) for (layer, x, _), back in pairs if back is not None]


def row_gradients(calls: list[_Call]) -> dict[nn.Parameter, Tensor]:
    """`[rows, ...]` for each parameter that trains."""
    found: dict[nn.Parameter, Tensor] = {}
    for layer, x, back in calls:
        for parameter, own in GradSampleModule.GRAD_SAMPLERS[type(layer)](layer, [x], back).items():
            if parameter.requires_grad:
                found[parameter] = found[parameter] + own if parameter in found else own
    return found


def _is_outer_product(call: _Call, uses: Counter[nn.Parameter]) -> bool:
    layer, x, _ = call
    is_used_once = all(uses[parameter] == 1 for parameter in layer.parameters(False))
    return type(layer) is nn.Linear and x.ndim == 2 and is_used_once


def _trains(parameter: Any) -> bool:
    return parameter is not None and parameter.requires_grad
