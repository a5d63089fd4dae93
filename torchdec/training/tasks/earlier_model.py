"""A model that goes on learning: its weights, and the columns and scaling that they belong to."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ...agents import Agents
from ...agents.tensors import personal_names, personal_tensors
from ...config import Config
from ...errors import InputError
from ...network import Cause, Network, Summary
from ...runs.model_files import site_folder

_OF_A_TABLE = ("classes", "features", "scale", "first_index", "images")


def _weights_path(config: Config) -> Path | None:
    path = config.model.shared.start_from if config.model else None
    return path / "model.pt" if path and path.is_dir() else path


def earlier_record(config: Config, network: Network, folder: Path | None) -> dict[str, Any] | None:
    """That in `folder`, or else beside `model.start_from`, of the first rank that has one."""
    weights = _weights_path(config)
    if not (config.data_keys.keys() >= {"files"} and (weights or network.ranks.is_elastic)):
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


def load_start(config: Config, model: nn.Module, base: Any) -> None:
    """Personal layers that the file lacks stay as they are. `base` is any pretrained model."""
    if not (path := _weights_path(config)):
        return
    earlier = (base and _read(path.with_name("data.json"), tuple(base.checksums))) or {}
    if base and base.options.lora and not base.matches(earlier):
        raise InputError(
            f"model.start_from is {path}, an adapter for another base than {base.options.id}. Set "
            "model.id to the one in that run's config.yaml."
        )
    own = personal_names(model)
    with _loading(path) as weights:
        model.load_state_dict({k: v for k, v in model.state_dict().items() if k in own} | weights)


@torch.no_grad()
def load_personal_start(config: Config, agents: Agents, names: list[str]) -> None:
    """Each local agent takes the personal layers that a site of its name has left there."""
    path = _weights_path(config)
    for place, name in enumerate(names):
        if path and (own := site_folder(path.parent, name) / "model.pt").exists():
            with _loading(own) as weights:
                for key, stacked in personal_tensors(agents.module).items():
                    stacked[place] = weights[key]


@contextlib.contextmanager
def _loading(path: Path) -> Iterator[dict[str, Any]]:
    try:
        yield torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a wrong file can fail in any way
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())[:400]
        raise InputError(
            f"model.start_from is {path}, which cannot be loaded: {cause.rstrip('.')}. Give the "
            "model.pt of a run with the same model."
        ) from error
