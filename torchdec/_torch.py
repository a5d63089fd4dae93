"""The private names of torch that torchdec relies on, each in this one place."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm as BatchNorm
from torch.nn.modules.conv import _ConvNd as Conv
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks
from torch.utils import _pytree as pytree
from torch.utils import checkpoint

__all__ = ["BatchNorm", "Conv", "pytree"]

set_grad_enabled = torch._C._set_grad_enabled  # `torch.no_grad` would cost a small step a twentieth

_CHECKPOINT_STARTS = [
    name for name in vars(checkpoint) if name.startswith("_checkpoint_without_reentrant_generator")
]


def gloo_options(group_class: Any, host: str, timeout: Any) -> Any:
    """For a gloo group that listens on this address alone."""
    options = group_class._Options()
    options._devices, options._timeout = [group_class.create_device(hostname=host)], timeout
    return options


def outside_vmap() -> contextlib.AbstractContextManager[Any]:
    return torch._C._DisableFuncTorch()  # type: ignore[return-value]


def tensor_tables(layer: nn.Module) -> tuple[dict[str, Any], dict[str, Any]]:
    """Where a layer keeps its own parameters, and its own buffers."""
    return layer._parameters, layer._buffers


def has_hooks(layer: nn.Module) -> bool:
    forward = layer._forward_hooks or layer._forward_pre_hooks
    return bool(forward or layer._backward_hooks or layer._backward_pre_hooks)


def has_global_hooks() -> bool:
    home = torch.nn.modules.module
    forward = home._global_forward_hooks or home._global_forward_pre_hooks
    return bool(forward or home._global_backward_hooks or home._global_backward_pre_hooks)


class TakesGradScale(torch.optim.Optimizer):
    """`GradScaler` calls such an optimizer's step after an overflow too, so no neighbour waits."""

    _step_supports_amp_scaling = True


def load_hooks(optimizer: torch.optim.Optimizer) -> tuple[Any, Any]:
    """Those that come before `load_state_dict`, and those that come after."""
    before = optimizer._optimizer_load_state_dict_pre_hooks
    return before.values(), optimizer._optimizer_load_state_dict_post_hooks.values()


def is_watched(optimizer: torch.optim.Optimizer) -> bool:
    """Whether a hook or a profiler waits for this optimizer's steps."""
    return bool(
        optimizer._optimizer_step_pre_hooks
        or optimizer._optimizer_step_post_hooks
        or _global_optimizer_pre_hooks
        or _global_optimizer_post_hooks
        or torch.autograd._profiler_enabled()
    )


def inside_a_transform() -> bool:
    """Whether `torch.func` is at work."""
    return torch._C._are_functorch_transforms_active()


def version_of(tensor: torch.Tensor) -> int:
    """It counts the changes in place."""
    return 0 if tensor.is_inference() else tensor._version


def add_batch_dimension(distribution: Any, size: int) -> None:
    distribution._batch_shape = torch.Size([size, *distribution.batch_shape])


@contextlib.contextmanager
def checkpoints_wrapped(wrap: Callable[[Any], Any]) -> Iterator[None]:
    """Pass through `wrap` each function that `torch.utils.checkpoint` keeps, to run it again."""

    def wrapping(original: Any) -> Any:
        return lambda function, *rest, **more: original(wrap(function), *rest, **more)

    reentrant = checkpoint.CheckpointFunction
    originals = {name: getattr(checkpoint, name) for name in _CHECKPOINT_STARTS}
    for name, original in originals.items():
        setattr(checkpoint, name, wrapping(original))
    earlier = vars(reentrant).get("apply")
    reentrant.apply = staticmethod(wrapping(reentrant.apply))  # type: ignore[assignment, method-assign]
    try:
        yield
    finally:
        vars(checkpoint).update(originals)
        if earlier is None:
            del reentrant.apply
        else:
            reentrant.apply = earlier  # type: ignore[method-assign]


def refresh_flat_weights(layer: nn.RNNBase) -> None:
    layer._init_flat_weights()


def uncompiled(model: nn.Module) -> nn.Module:
    return getattr(model, "_orig_mod", model)


def sizes_kept_apart() -> contextlib.AbstractContextManager[Any]:
    """A block in which `torch.compile` does not take sizes that happen to be equal for one."""
    from torch.fx.experimental import _config

    return _config.patch(use_duck_shape=False)  # type: ignore[attr-defined]


def compile_graph(graph: Any, examples: list[Any]) -> Any:
    """What `torch.compile` does by default with a graph that it has traced, in this process.

    By default each rank would also start a pool of compiling processes, and keep it.
    """
    from torch._inductor import config

    with config.patch(compile_threads=1):
        return torch._dynamo.lookup_backend("inductor")(graph, examples)


def product_precision(like: torch.Tensor) -> str:
    """The `fp32_precision` of products on its device. The attribute takes ten times longer."""
    return torch._C._get_fp32_precision_getter("cuda" if like.is_cuda else "mkldnn", "matmul")
