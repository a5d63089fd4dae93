"""The keys of `model: pretrained`."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field


@dataclass(frozen=True, kw_only=True)
class Pretrained:
    """A Hugging Face model, with the head that the data needs.

    Attributes:
        id: Its name on the hub, or its folder.
        lora: The rank of the adapter. Without it, the whole model trains.
        lora_modules: The layers that get an adapter. By default they are PEFT's choice for the
            model, or else all of its linear layers and convolutions.
        revision: A branch, tag or commit on the hub.
        trust_remote_code: Allow Python code that comes with the model to run.
    """

    id: str
    lora: Annotated[int, Field(ge=1, le=4096)] | None = None
    lora_modules: list[str] | None = None
    revision: str | None = None
    trust_remote_code: bool = False
