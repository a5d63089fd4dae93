"""Takes a frozen base out of a model's parameters, so that it is never sent, saved or copied."""

from typing import Any

from torch import Tensor, nn
from torchvision.ops import FrozenBatchNorm2d

from .._torch import BatchNorm, tensor_tables
from ..errors import InputError


class Constant(nn.Parameter):
    """Every copy of the model has the same one. Some layers insist on the type of a parameter."""

    def __deepcopy__(self, memo: Any) -> "Constant":
        return self


def hide_frozen(model: nn.Module) -> None:
    """Its frozen parameters and their layers' buffers become plain attributes."""
    for name, layer in list(model.named_modules()):
        if isinstance(layer, BatchNorm) and not _trains(layer):
            model.set_submodule(name, _with_fixed_statistics(layer, name))
    constants: dict[int, tuple[Tensor, Constant]] = {}  # so that tied weights stay tied
    for layer in model.modules():
        parameters, buffers = tensor_tables(layer)
        for table in (parameters,) if _trains(layer) else (parameters, buffers):
            for name, tensor in list(table.items()):
                if tensor is not None and not tensor.requires_grad:
                    new = tensor, Constant(tensor.detach(), requires_grad=False)
                    del table[name]
                    vars(layer)[name] = constants.setdefault(id(tensor), new)[1]


def _trains(layer: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in layer.parameters(False))


def _with_fixed_statistics(layer: Any, name: str) -> nn.Module:
    """An adapter does not store them, so they must stay those of the base."""
    if type(layer) is not nn.BatchNorm2d or not (layer.affine and layer.track_running_stats):
        raise InputError(
            f"The base's layer {name} is a {type(layer).__name__}, whose statistics cannot be "
            "frozen. Leave out model.lora, or use another model."
        )
    fixed = FrozenBatchNorm2d(layer.num_features, layer.eps).to(layer.weight)
    fixed.load_state_dict(layer.state_dict())
    return fixed
