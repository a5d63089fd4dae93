"""A finished run's model, applied to new rows or images."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from .._checks import listing
from .._version import RULES
from ..agents.tensors import copy_module
from ..config import Config, live, load_layers
from ..config.files import read_config
from ..config.kinds.losses import build_loss
from ..config.kinds.models import build_model, open_base
from ..data import options
from ..data.image_files import FOLDER_SIZE
from ..data.prediction.pretrained import read_pixels, read_texts
from ..data.prediction.rows import NewRows, read_images, read_rows
from ..errors import InputError
from ..runs.folder import begun_in
from ..runs.model_files import site_folder, sites_in
from ..training.tasks.first_model import output_names


@dataclass
class Predictions:
    """The result of `td.predict`.

    Attributes:
        values: For each row, the label as the training file wrote it, or the predicted quantity.
            For a language model, it is the text's perplexity.
        classes: The labels, or None for a quantity.
        probabilities: `[rows, classes]`, or None for a quantity.
        score: If the file has targets, "accuracy", "rmse" or "perplexity", and the "rows" scored.
        files: For images, the file of each row.
    """

    values: list[Any]
    classes: list[str] | None
    probabilities: np.ndarray | None
    score: dict[str, float]
    files: list[str] | None = None


@torch.no_grad()
def predict(
    folder: Path, rows: Any, overrides: list[str], model: nn.Module | None = None
) -> Predictions:
    """`rows` is a `Path`, a data frame, an array or a tensor."""
    site = next((word[5:] for word in reversed(overrides) if word.startswith("site=")), None)
    overrides = [word for word in overrides if not word.startswith("site=")]
    config, record, was_live = _stored(folder, overrides, model)
    assert config.model and config.loss
    weights, classes = _weights_of(folder, site), record["classes"]
    base, dtype = open_base(config.model, config.data_keys), getattr(torch, config.dtype)
    new = _read(folder, rows, config, record, base)
    outputs = (
        len(classes) if classes and not build_loss(config.loss).binary else record.get("outputs", 1)
    )
    shaped: Any = nn.Identity()
    if base:
        model = base.build(output_names(record), torch.zeros((), dtype=dtype))
        if not base.matches(record):
            raise InputError(
                f"{base.options.id} is not the model that {folder} was trained on: its checksum "
                "differs. Give that one, with model.id=FOLDER or model.revision=COMMIT."
            )
    elif model is None or not was_live:
        model, shaped = build_model(config.model, new.shape, outputs, 1)
        model = model.to(dtype)
    else:  # the caller's own, with the weights that it has unless a site is asked for
        model, weights = (model, None) if site is None else (copy_module(model), weights)
    try:
        if weights is not None:
            model.load_state_dict(weights)
    except RuntimeError as error:
        raise InputError(
            f"model.pt does not fit {config.model.name} on inputs of shape {list(new.shape)}: "
            f"{error} If the run does not record its images' size, pass data.size."
        ) from error
    like = next(model.eval().parameters())
    batches = (x if base and base.purpose != "images" else x.to(like) for x in new.batches)
    scores = torch.cat([model(shaped(x[None])[0]).reshape(len(x), -1) for x in batches])
    if base and base.purpose == "language":
        return _perplexities(scores[:, 0].double().numpy(), new)
    return _interpreted(scores.cpu().double(), new, record)


def _weights_of(folder: Path, site: str | None) -> Any:
    sites = sites_in(folder)
    if site is not None and not sites:
        raise InputError(f"{folder} has no personal layers, so leave out site={site}.")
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
    tables = options.for_rules(source, rules, False) if isinstance(source, options.Tables) else None
    return (
        read_texts(rows, record, tables, base)
        if base and tables
        else read_rows(rows, record, tables)
    )


def _perplexities(losses: np.ndarray, new: NewRows) -> Predictions:
    assert new.targets is not None
    tokens = np.maximum(new.targets, 1)
    score = {"perplexity": float(np.exp(losses.sum() / tokens.sum())), "rows": len(losses)}
    return Predictions(np.exp(losses / tokens).tolist(), None, None, score)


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


def _interpreted(outputs: torch.Tensor, new: NewRows, record: dict[str, Any]) -> Predictions:
    classes, targets = record["classes"], new.targets
    if not classes:
        values, score = outputs.squeeze(1).numpy(), {}
        if targets is not None and (known := ~np.isnan(targets)).any():
            rmse = float(np.sqrt(np.mean((values - targets)[known] ** 2)))
            score = {"rmse": rmse, "rows": int(known.sum())}
        return Predictions(values.tolist(), None, None, score, new.files)
    scores = nn.functional.pad(outputs, (1, 0)) if outputs.shape[1] == 1 else outputs
    guesses, score = scores.argmax(1).numpy(), {}
    if targets is not None and (known := ~np.isnan(targets)).any():
        score = {"accuracy": float((guesses == targets)[known].mean()), "rows": int(known.sum())}
    written = [record.get("written_as", {}).get(label, label) for label in classes]
    return Predictions(
        [written[k] for k in guesses], written, scores.softmax(1).numpy(), score, new.files
    )
