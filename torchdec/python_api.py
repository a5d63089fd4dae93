"""The commands `train`, `describe`, `compare` and `predict`, for Python."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .config import load_layers
from .display import observer
from .experiments import compare as comparing
from .experiments import predict as predicting
from .experiments.results import Comparison
from .runs import snapshot
from .runs.logs import read_metrics
from .runs.model_files import site_folder
from .targets import Predictions
from .training import describing, loop
from .training.describing import Description

Source = str | os.PathLike[str]


@dataclass
class Run:
    """The result of `td.train`, on every rank.

    Attributes:
        summary: As in summary.json.
        model: The mean of the agents' models, as a plain module in evaluation mode. Any personal
            layers are those of this process's first agent.
        metrics: A dict per logged step, as in metrics.csv.
        folder: The run's folder.
    """

    summary: dict[str, Any]
    model: nn.Module = field(repr=False)
    metrics: list[dict[str, Any]] = field(repr=False)
    folder: Path


def train(
    config: Source | dict[str, Any] | None = None, *overrides: str, overwrite: bool = False
) -> Run:
    """What `torchdec train` does.

    Args:
        config: A path, the name of a ready config, or a dict. A dict may hold live objects.
        overrides: Such as "train.steps=100".
        overwrite: Replace the run that `out` holds.
    """
    with _leaving_no_trace():
        layers = load_layers(config, list(overrides))
        folder, job = loop.train(layers, overwrite, observer())
        with job.network.ranks.on_its_own():
            model = job.task.consensus().eval()
        scorer, own = getattr(job.task, "scorer", None), folder
        if scorer and not scorer.has_one_model:
            own = site_folder(folder, scorer.names[job.network.local.start])
        model.load_state_dict(torch.load(own / "model.pt", weights_only=True))
    metrics = [{"step": step} | figures for step, figures in read_metrics(folder / "metrics.csv")]
    return Run(json.loads((folder / "summary.json").read_text()), model, metrics, folder)


def describe(config: Source | dict[str, Any] | None = None, *overrides: str) -> Description:
    """What `torchdec describe` does. Its arguments are those of `train`."""
    with _leaving_no_trace():
        return describing.describe(load_layers(config, list(overrides)), observer())


def compare(
    config: Source | dict[str, Any], *overrides: str, overwrite: bool = False
) -> Comparison:
    """What `torchdec compare` does. Its arguments are those of `train`."""
    with _leaving_no_trace():
        return comparing.compare(load_layers(config, list(overrides)), overwrite, observer())


def predict(
    run: Run | Source, file: Any, *overrides: str, model: nn.Module | None = None
) -> Predictions:
    """What `torchdec predict` does.

    Args:
        run: The result of `train`, or a run's folder.
        file: The path of a table, an image or a folder of images. Or the rows themselves: a data
            frame, whose columns are matched by name, an array, a tensor or a list of texts.
        overrides: For a file that is unclear, such as "data.header=true". With personal layers,
            "site=NAME" says whose model to use.
        model: The trained model, if the run's was a live object and `run` is its folder.
    """
    with _leaving_no_trace():
        folder, trained = (run.folder, run.model) if isinstance(run, Run) else (Path(run), None)
        rows = Path(file) if isinstance(file, str | os.PathLike) else file
        return predicting.predict(folder, rows, list(overrides), model or trained)


@contextlib.contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """A run seeds the global generators, and adds the folders of users' code to the path."""
    generators, path = snapshot.random_state(), list(sys.path)
    try:
        with torch.enable_grad():
            yield
    finally:
        snapshot.set_random_state(generators)
        sys.path[:] = path
