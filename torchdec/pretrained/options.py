"""The keys of `model: pretrained`."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from ..data.model_source import ModelSource
from ..errors import InputError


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

    def source(self, data_keys: dict[str, Any]) -> ModelSource:
        from .base import Base  # it needs an extra

        if data_keys.get("text") is not None:
            return Base(self, "language" if data_keys["target"] is None else "text")
        files = [data_keys.get(key) for key in ("file", "files")]
        is_table = any(path and path.suffix[1:].isalpha() and not path.is_dir() for path in files)
        if is_table or not (any(files) or "augment" in data_keys):
            raise InputError(
                "A pretrained model reads text or images. Name a table's column of text in "
                "data.text, or give folders of images."
            )
        return Base(self, "images")
