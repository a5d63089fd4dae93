"""The plain model that all agents start from."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..._checks import listing
from ...agents.tensors import copy_module
from ...config import Config
from ...config.kinds.losses import Loss
from ...config.kinds.models import build_model
from ...data.loaded import Loaded
from ...errors import InputError


def count_outputs(data: Loaded, loss: Loss) -> int:
    classes = data.classes
    if classes is None:
        return data.train.targets()[0].numel()
    if len(classes) < 2 or (loss.binary and len(classes) > 2):
        remedy = "Set loss: cross_entropy." if classes[1:] else "Check data.target."
        raise InputError(
            f"This loss cannot fit a target with {len(classes)} classes ({listing(classes)}). "
            + remedy
        )
    return 1 if loss.binary else len(classes)


def first_model(
    config: Config, base: Any, data: Loaded, outputs: int, like: Tensor, copies: int
) -> tuple[nn.Module, Callable[[Tensor], Tensor]]:
    """Also what puts inputs into the form that it takes. `base` is any pretrained model."""
    assert config.model is not None
    if base and outputs < len(data.classes or ()):
        raise InputError("A pretrained model has an output for each class. Set loss=cross_entropy.")
    if base:
        return base.build(output_names(data.record), like), lambda x: x
    model, shaped = build_model(config.model, data.input_shape, outputs, copies)
    model = copy_module(model) if config.model.is_code else model  # it may be the user's own
    model = model.to(like.device, like.dtype)
    if config.train.batch_size is None and config.model.name == "linear":
        for parameter in model.parameters():  # what the loss ignores would fade slowly
            nn.init.zeros_(parameter)
    return model, shaped


def output_names(record: dict[str, Any]) -> list[str]:
    return record["classes"] or [record.get("target", "target")]
