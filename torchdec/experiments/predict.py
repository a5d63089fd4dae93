"""A finished run's model, applied to new rows or images."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._checks import listing
from .._rules import RULES
from ..agents.tensors import copy_module
from ..config import Config, live, load_layers
from ..config.files import read_config
from ..config.kinds.losses import build_target, least_squares
from ..config.kinds.models import source_of
from ..data import options
from ..data.image_files import FOLDER_SIZE
from ..data.prediction.preprocessed import read_pixels, read_texts
from ..data.prediction.rows import NewRows, read_images, read_rows
from ..errors import InputError
from ..runs.folder import begun_in
from ..runs.model_files import site_folder, sites_in
from ..targets import Predictions, Target


@torch.no_grad()
def predict(
    folder: Path, rows: Any, overrides: list[str], model: nn.Module | None = None
) -> Predictions:
    """`rows` is a `Path`, a data frame, an array or a tensor."""
    site = next((word[5:] for word in reversed(overrides) if word.startswith("site=")), None)
    overrides = [word for word in overrides if not word.startswith("site=")]
    config, record, was_live = _stored(folder, overrides, model)
    assert config.model and config.loss
    weights, source = _weights_of(folder, site), source_of(config.model, config.data_keys)
    target = source.target_for(_target_of(config, record), config.loss.name)
    new, shaped = _read(folder, rows, config, record, source.preprocessing), source.shaped
    if model is None or not was_live:
        classes, is_binary = record["classes"], getattr(target, "is_binary", False)
        outputs = len(classes) if classes and not is_binary else record.get("outputs", 1)
        like = torch.zeros((), dtype=getattr(torch, config.dtype))
        model = source.build(record, new.shape, outputs, like)
        source.require_same_start(record, folder, predicts=True)
    else:  # the caller's own, with the weights that it has unless a site is asked for
        model, weights = (model, None) if site is None else (copy_module(model), weights)
        shaped = nn.Identity()
    try:
        if weights is not None:
            model.load_state_dict(weights)
    except RuntimeError as error:
        raise InputError(
            f"model.pt does not fit {config.model.name} on inputs of shape {list(new.shape)}: "
            f"{error} If the run does not record its images' size, pass data.size."
        ) from error
    like = next(model.eval().parameters())
    is_tokens = source.preprocessing and not record.get("images")
    batches = (x if is_tokens else x.to(like) for x in new.batches)
    scores = torch.cat([model(shaped(x[None])[0]).reshape(len(x), -1) for x in batches])
    predictions = target.decode(scores.cpu().double(), new.targets, record)
    return dataclasses.replace(predictions, files=new.files)


def _target_of(config: Config, record: dict[str, Any]) -> Target:
    """A loss that was a live object is gone, but the record tells whether it took classes."""
    assert config.loss is not None
    target = build_target(config.loss)
    return least_squares() if target.has_classes and not record["classes"] else target


def _weights_of(folder: Path, site: str | None) -> Any:
    sites = sites_in(folder)
    if site is not None and not sites:
        raise InputError(f"{folder} has one model for all sites, so leave out site={site}.")
    if site not in sites and (site is not None or sites[1:]):
        raise InputError(
            f"{folder} has a model for each of the sites {listing(sites)}. Say whose to use, as "
            f"in site={sites[0]}."
        )
    place = folder if site is None else site_folder(folder, site)
    return torch.load(place / "model.pt", weights_only=True)


def _read(folder: Path, rows: Any, config: Config, record: dict[str, Any], base: Any) -> NewRows:
    assert config.data is not None
    source = None if config.data.is_code else config.data.build()
    if isinstance(source, options.Images) or record.get("images"):
        if not isinstance(rows, Path):
            raise InputError(
                f"{folder} was trained on images. Give the path of an image or of a folder, not "
                f"a {type(rows).__name__}."
            )
        side = config.data_keys["size"] or (
            FOLDER_SIZE if config.data.name == "ImageFolder" else None
        )
        return read_pixels(rows, record, base) if base else read_images(rows, record, side)
    if not ("features" in record or "scale" in record):
        raise InputError(
            f"{folder} does not record how to read new inputs, as its data was text or your own "
            "Dataset. Load model.pt into your model, and call that."
        )
    rules = begun.rules if (begun := begun_in(folder)) else RULES
    tables = options.for_rules(source, rules) if isinstance(source, options.Tables) else None
    return (
        read_texts(rows, record, tables, base)
        if base and tables
        else read_rows(rows, record, tables)
    )


def _stored(
    folder: Path, overrides: list[str], model: nn.Module | None
) -> tuple[Config, dict[str, Any], bool]:
    """The run's config, its record of the data, and whether its model was a live object."""
    for name, lack in [
        ("config.yaml", "is not a run's folder"),
        ("model.pt", "has not finished"),
        ("data.json", "solved a problem, and has no data to predict"),
    ]:
        if not (folder / name).is_file():
            raise InputError(f"{folder} {lack}: it lacks {name}.")
    raw = read_config(folder / "config.yaml")
    stand_ins = {"data": "iris", "model": "linear", "loss": "cross_entropy"}
    kept: dict[str, Any] = {key: raw.get(key) for key in (*stand_ins, "dtype")}
    for key, name in stand_ins.items():
        if str(kept[key].get("name")).startswith(live.PREFIX):
            if key == "model" and model is None:
                raise InputError(
                    f"The model of {folder} was an object in Python, which the folder cannot "
                    "build. Load model.pt into it, and call td.predict(folder, file, model=it)."
                )
            kept[key] = name
    record = json.loads((folder / "data.json").read_text())
    return load_layers(kept, overrides).config(), record, kept["model"] == "linear"
