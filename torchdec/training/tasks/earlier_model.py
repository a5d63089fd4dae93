"""A model that goes on learning: its weights, and the columns and scaling that they belong to."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ...agents.tensors import unsent_names
from ...config import Config
from ...data.model_source import ModelSource
from ...errors import InputError
from ...network import Cause, Network, Summary

_OF_A_TABLE = ("classes", "features", "scale", "first_index", "images")


def weights_path(config: Config) -> Path | None:
    path = config.model.shared.start_from if config.model else None
    return path / "model.pt" if path and path.is_dir() else path


def earlier_record(config: Config, network: Network, folder: Path | None) -> dict[str, Any] | None:
    """That in `folder`, or else beside `model.start_from`, of the first rank that has one."""
    weights = weights_path(config)
    if not (config.data_keys.keys() >= {"files"} and (weights or network.ranks.can_lose_ranks)):
        return None
    with network.ranks.together(Cause.MODEL):
        own = [
            _read(place / "data.json") for place in (folder, weights and weights.parent) if place
        ]
    everyone = network.ranks.as_at_set_up(Summary.EARLIER_COLUMNS, next(filter(None, own), None))
    return next(filter(None, everyone), None)


def _read(path: Path, keys: tuple[str, ...] = _OF_A_TABLE) -> dict[str, Any] | None:
    try:
        record = json.loads(path.read_text())
        return {key: record[key] for key in keys if key in record}
    except FileNotFoundError:
        return None
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} cannot be read: {error}. Bring it back, or remove it.") from error


def load_start(config: Config, model: nn.Module, source: ModelSource) -> None:
    """Layers that are never sent stay as they are if the file lacks them."""
    if not (path := weights_path(config)):
        return
    if source.checksums:
        earlier = _read(path.with_name("data.json"), tuple(source.checksums))
        source.require_same_start(earlier or {}, path, predicts=False)
    own = unsent_names(model)
    with loading(path) as weights:
        model.load_state_dict({k: v for k, v in model.state_dict().items() if k in own} | weights)


@contextlib.contextmanager
def loading(path: Path) -> Iterator[dict[str, Any]]:
    try:
        yield torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a wrong file can fail in any way
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())[:400]
        raise InputError(
            f"model.start_from is {path}, which cannot be loaded: {cause.rstrip('.')}. Give the "
            "model.pt of a run with the same model."
        ) from error
