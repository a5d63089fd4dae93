"""Loading a part of a model from the hub or a folder, with errors that say what to do."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from .._checks import needing
from ..errors import InputError

with needing("pretrained", "model: pretrained"):
    import huggingface_hub
    import peft
    import transformers

__all__ = ["load", "peft", "quietly", "stated_config", "transformers"]


def load(kind: str, options: Any, **more: Any) -> Any:
    """`kind` names a class of transformers, such as AutoTokenizer."""
    source = {"revision": options.revision, "trust_remote_code": options.trust_remote_code}
    if kind.startswith("AutoModel"):  # on a GPU, it would fetch kernels from the hub and run them
        more["use_kernels"] = False
    try:
        with quietly():
            return getattr(transformers, kind).from_pretrained(options.id, **source, **more)
    except Exception as error:  # each of the libraries below has errors of its own
        cause = " ".join(str(error).split("\n")[0].split())[:300].rstrip(".")
        raise InputError(
            f"model.id is {options.id}, which {kind} cannot load: {cause}. "
            + _remedy(options, error)
        ) from error


def stated_config(options: Any) -> dict[str, Any]:
    """What config.json itself says, without the defaults that differ between library versions."""
    with quietly():
        read = transformers.PretrainedConfig.get_config_dict
        return read(options.id, revision=options.revision)[0]


def _remedy(options: Any, error: Exception) -> str:
    if "trust_remote_code" in str(error):
        return "It needs its own Python code. If you trust that, set model.trust_remote_code=true."
    if isinstance(error, ImportError):
        return "Install the library that it names."
    if os.path.isdir(options.id) or not isinstance(error, OSError):
        return (
            "It must be a model for this kind of data, with its config.json, its weights, and its "
            "tokenizer or preprocessor_config.json."
        )
    return (
        f"Check the name. Without a connection, run `hf download {options.id} --local-dir base` on "
        "a machine that has one, copy the folder base here, and set model.id to its path."
    )


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A new head is no cause for a report, and only a download needs a progress bar."""
    logging = transformers.utils.logging
    level, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    if had_bars:
        logging.disable_progress_bar()
        huggingface_hub.utils.enable_progress_bars()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if had_bars:
            logging.enable_progress_bar()
