"""The keys of `model: pretrained`."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field


@dataclass(frozen=True, kw_only=True)
class Pretrained:
    """A Hugging Face model, with the head that the data needs."""

    id: str  # its name on the hub, or its folder
    lora: Annotated[int, Field(ge=1, le=4096)] | None = None  # the rank; without it, all trains
    lora_modules: list[str] | None = None  # that get an adapter; by default PEFT's choice
    revision: str | None = None  # a branch, tag or commit on the hub
    trust_remote_code: bool = False  # allow the model's own Python code to run
