"""BatchNorm by the statistics of all agents' data, which each tracks with its neighbours."""

import warnings
import weakref
from typing import Any

import torch
from torch import Tensor, nn

from .._torch import BatchNorm

TRACKED = "tracked"  # a buffer that the backward pass writes too
_RATE = 0.2  # at which an agent's own statistics follow its batches
_judged: weakref.WeakSet[nn.Module] = weakref.WeakSet()  # layers that need no further warning


class Mixed(BatchNorm):
    """Normalizes by estimates of the pooled batch's statistics, in both passes.

    They are the mean and the mean square of the input, and the two sums by which BatchNorm's
    backward pass centres the gradient. `tracked[0]` holds the agent's own running values, and
    `tracked[1]` offsets that sum to zero over the agents, and make their estimates agree.
    """

    tracked: Tensor
    passes: Tensor
    plain_class: Any
    agents: int

    @classmethod
    def convert(cls, layer: Any, agents: int, rows: tuple[int, ...], like: Tensor) -> None:
        """`rows` is the shape that a stacked layer's tensors begin with."""
        layer.plain_class, layer.agents, layer.__class__ = type(layer), agents, cls
        dtype = torch.promote_types(like.dtype, torch.float32)
        layer.register_buffer(TRACKED, like.new_zeros(*rows, 2, 4, layer.num_features, dtype=dtype))
        layer.register_buffer("passes", like.new_zeros(rows, dtype=torch.long))

    def revert(self) -> None:
        self.__class__ = self.plain_class
        del self.tracked, self.passes, self.plain_class, self.agents

    def _check_input_dim(self, input: Tensor) -> None:
        pass

    def forward(self, input: Tensor) -> Tensor:
        if not self.training and (self.running_mean is not None or not self.passes):
            return super().forward(input)
        x, (own, offsets) = input.to(self.tracked.dtype), self.tracked.data
        dims, shape = [0, *range(2, x.ndim)], (-1, *[1] * (x.ndim - 2))
        with torch.no_grad():
            # With no running statistics, evaluation too goes by the pooled batch.
            rate = max(_RATE, 1 / int(self.passes.add_(1))) if self.training else 0.0
            own[:2].lerp_(torch.stack([x.mean(dims), x.square().mean(dims)]), rate)
            mean, square = own[:2] + offsets[:2]
            least = (own[1] - own[0].square()).clamp_min(0) / self.agents
            variance = torch.maximum(square - mean.square(), least)
            if self.training and self.track_running_stats:
                assert self.running_mean is not None and self.running_var is not None
                assert self.num_batches_tracked is not None
                share = self.momentum or 1 / int(self.num_batches_tracked + 1)
                self.num_batches_tracked.add_(1)
                self.running_mean.lerp_(mean.to(self.running_mean), share)
                self.running_var.lerp_(variance.to(self.running_var), share)
        scale = (variance + self.eps).rsqrt().view(shape)
        out = _Normalize.apply(x, mean.view(shape), scale, own[2:], offsets[2:], rate)
        if self.weight is not None:
            out = out * self.weight.view(shape)
        return (out if self.bias is None else out + self.bias.view(shape)).to(input.dtype)


class _Normalize(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, mean: Tensor, scale: Tensor, *tracking: Any) -> Tensor:
        ctx.save_for_backward(out := (x - mean).mul_(scale), scale)
        ctx.tracking = tracking
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (out, scale), (own, offsets, rate) = ctx.saved_tensors, ctx.tracking
        dims = [0, *range(2, grad.ndim)]
        own.lerp_(torch.stack([grad.sum(dims), (grad * out).sum(dims)]).detach(), rate)
        level, slope = ((own + offsets) * (len(scale) / grad.numel())).view(2, *scale.shape)
        return torch.addcmul(grad - level, out, slope, value=-1).mul_(scale), *[None] * 5


def layers_of(model: nn.Module) -> list[Any]:
    """The BatchNorm layers, in TorchScript too."""
    return [
        layer
        for layer in model.modules()
        if isinstance(layer, BatchNorm) or "BatchNorm" in getattr(layer, "original_name", "")
    ]


def judge_own_batches(layers: list[Any], warn: bool = True) -> None:
    """Warn, once, of layers that normalize by each agent's own batch.

    Their statistics cannot tell whether that does harm: those of a ResNet differ as little between
    shards sorted by label, where it costs 16 points, as between small random batches.
    """
    new = [layer for layer in layers if layer not in _judged and not isinstance(layer, Mixed)]
    _judged.update(new)
    if new and warn:
        warnings.warn(
            "This model has BatchNorm, so each agent normalizes by its own batches. If their data "
            "is unlike, the model trains badly. Call td.mix_batch_norm(model, optimizer), or set "
            "train.batch_norm=mixed.",
            stacklevel=1,
        )
