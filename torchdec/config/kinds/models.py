"""The model section of a config."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor, nn

from ...agents.tensors import copy_module
from ...data.model_source import ModelSource
from ...data.options import Several
from ...errors import InputError
from ..sections import Choice

SUPPLIED = ("input_shape", "in_features", "in_channels", "out_features", "num_classes")
MAX_PARAMETERS = 2**32  # over the agents of one process


def linear(in_features: int, out_features: int, bias: bool = True) -> nn.Module:
    """`nn.Linear` on the flattened input."""
    return nn.Linear(in_features, out_features, bias)


def mlp(
    in_features: int,
    out_features: int,
    hidden: Annotated[list[Annotated[int, Field(ge=1)]], Several] = [64],  # noqa: B006
    bias: bool = True,
) -> nn.Module:
    """Linear layers of the widths `hidden` with ReLU between them, named 0, 2, 4 and so on."""
    widths = itertools.pairwise([in_features, *hidden, out_features])
    layers = [layer for a, b in widths for layer in (nn.Linear(a, b, bias), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


KINDS: dict[str, Callable[..., Any]] = {"linear": linear, "mlp": mlp}


def torchvision_kinds() -> dict[str, Callable[..., Any]]:
    from torchvision import models

    return {name: models.get_model_builder(name) for name in models.list_models(models)}


def source_of(choice: Choice, data_keys: dict[str, Any], copies: int = 1) -> ModelSource:
    """A kind whose keys have a method `source` brings its own."""
    if not choice.is_code and hasattr(choice.target, "source"):
        return choice.build().source(data_keys)
    return _NewModel(choice, copies)


@dataclasses.dataclass
class _NewModel(ModelSource):
    """One of torchdec's, of torchvision's, or the user's own."""

    choice: Choice
    copies: int  # that this process will hold

    def build(
        self, record: dict[str, Any], shape: tuple[int, ...], outputs: int, like: Tensor
    ) -> nn.Module:
        choice, sizes = self.choice, (math.prod(shape), shape[0] if shape else 1, outputs, outputs)
        supplied = dict(zip(SUPPLIED, (shape, *sizes), strict=True))
        if choice.name in KINDS:
            self._require_room(supplied)
        elif not choice.is_code:
            if len(shape) != 3 or shape[0] not in (1, 3):
                raise InputError(
                    f"{choice.name} needs images, not inputs of shape {list(shape)}. Use mlp."
                )
            options, supplied = {"num_classes": outputs} | choice.options, {}
            choice = dataclasses.replace(choice, options=options, is_code=True)
        model = choice.build(**supplied)
        if not isinstance(model, nn.Module):
            raise InputError(f"model.name must give an nn.Module, but gave {type(model).__name__}.")
        model = copy_module(model) if self.choice.is_code else model  # it may be a live object
        return model.to(like.device, like.dtype)

    def shaped(self, x: Tensor) -> Tensor:
        if self.choice.name in KINDS:
            return x if x.ndim == 3 else x.reshape(*x.shape[:2], -1)
        return x.to_dense() if self.choice.is_code else x.expand(-1, -1, 3, -1, -1)  # in colour

    def _require_room(self, supplied: dict[str, Any]) -> None:
        with torch.device("meta"):
            count = sum(p.numel() for p in self.choice.build(**supplied).parameters())
        if count * self.copies > MAX_PARAMETERS:
            raise InputError(
                f"{self.copies:,} copies of {count:,} parameters exceed the limit of "
                f"{MAX_PARAMETERS:,} in one process. Use a smaller model, fewer agents or more "
                "processes."
            )


@torch.no_grad()
def check_fit(model: nn.Module, x: Tensor, outputs: int, name: object) -> None:
    """Try the model on a batch in both modes, which also gives lazy layers their shapes."""
    try:
        results = [model.eval()(x), copy_module(model.train())(x)]
    except Exception as error:  # it is the user's code
        raise InputError(
            f"The model {name} fails on a batch of shape {list(x.shape)}: {error!r}. Fit it to the "
            f"data; its constructor is given any of {', '.join(SUPPLIED)} that it names."
        ) from error
    for result in results:
        if not torch.is_tensor(result) or result.numel() != len(x) * outputs:
            got = list(result.shape) if torch.is_tensor(result) else f"a {type(result).__name__}"
            raise InputError(
                f"The model {name} returns {got} for {len(x)} examples, but the loss needs "
                f"{outputs} outputs for each. Change its last layer."
            )
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError(f"The model {name} has no parameter to train. Unfreeze some.")
