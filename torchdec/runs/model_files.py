"""Where a run's folder keeps its model, and any that the sites have of their own."""

from pathlib import Path
from urllib.parse import quote, unquote

import torch
from torch import Tensor

from ..files import disk

_PREFIX = "site-"


def save_weights(weights: dict[str, Tensor], folder: Path) -> None:
    with disk.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with disk.replacing(folder / "model.pt") as file:
        torch.save({name: tensor.cpu() for name, tensor in weights.items()}, file)


def site_folder(run: Path, name: str) -> Path:
    return run / "personal" / f"{_PREFIX}{quote(name, safe='')}"


def sites_in(run: Path) -> list[str]:
    files = sorted(run.glob(f"personal/{_PREFIX}*/model.pt"))
    return [unquote(file.parent.name.removeprefix(_PREFIX)) for file in files]
