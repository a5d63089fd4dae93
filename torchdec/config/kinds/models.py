"""The model section of a config."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import torch
from pydantic import Field
from torch import Tensor, nn

from ...agents.tensors import copy_module
from ...data.options import Several
from ...errors import InputError
from ...pretrained.options import Pretrained
from ..sections import Choice

if TYPE_CHECKING:
    from ...pretrained.base import Base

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


def build_model(
    choice: Choice, shape: tuple[int, ...], outputs: int, copies: int
) -> tuple[nn.Module, Callable[[Tensor], Tensor]]:
    """The model, and what puts inputs of `[agents, batch, *shape]` in the form that it takes."""
    sizes = (shape, math.prod(shape), shape[0] if shape else 1, outputs, outputs)
    supplied = dict(zip(SUPPLIED, sizes, strict=True))
    if choice.name in KINDS:
        with torch.device("meta"):
            count = sum(parameter.numel() for parameter in choice.build(**supplied).parameters())
        if count * copies > MAX_PARAMETERS:
            raise InputError(
                f"{copies:,} copies of {count:,} parameters exceed the limit of {MAX_PARAMETERS:,} "
                "in one process. Use a smaller model, fewer agents or more processes."
            )
        return choice.build(**supplied), lambda x: x if x.ndim == 3 else x.reshape(*x.shape[:2], -1)
    if not choice.is_code:  # torchvision's models take colour images
        if len(shape) != 3 or shape[0] not in (1, 3):
            raise InputError(
                f"{choice.name} needs images, not inputs of shape {list(shape)}. Use mlp."
            )
        outside = dataclasses.replace(
            choice, options={"num_classes": outputs} | choice.options, is_code=True
        )
        return outside.build(), lambda x: x.expand(-1, -1, 3, -1, -1)
    model = choice.build(**supplied)
    if not isinstance(model, nn.Module):
        raise InputError(f"model.name must give an nn.Module, but gave {type(model).__name__}.")
    return model, lambda x: x.to_dense()


def open_base(choice: Choice, data_keys: dict[str, Any]) -> "Base | None":
    """The pretrained model that the config names, if it does."""
    if choice.target is not Pretrained:
        return None
    from ...pretrained.base import Base  # it needs an extra

    if data_keys.get("text") is not None:
        return Base(choice.build(), "language" if data_keys["target"] is None else "text")
    files = [data_keys.get(key) for key in ("file", "files")]
    is_table = any(path and path.suffix[1:].isalpha() and not path.is_dir() for path in files)
    if is_table or not (any(files) or "augment" in data_keys):
        raise InputError(
            "A pretrained model reads text or images. Name a table's column of text in data.text, "
            "or give folders of images."
        )
    return Base(choice.build(), "images")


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
