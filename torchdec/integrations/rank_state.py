"""The part of a checkpoint that differs between the ranks."""

from pathlib import Path
from typing import Any

import torch

from ..errors import InputError
from ..files import disk
from ..network import Cause
from ..network.collectives.collective import world
from ..optim import DecentralizedOptimizer
from ..optim.state import plain
from .mean_weights import frozen_checksum, shared_frozen

FORMAT = 2  # 1 held the frozen parameters too


def capture(
    models: list[Any], optimizers: list[DecentralizedOptimizer], scaler: Any
) -> dict[str, Any]:
    """This rank's state, with a checksum in place of shared frozen parameters. All must call it."""
    states, frozen = [], []
    for model in models:
        names = shared_frozen(model, optimizers[0].network)
        states.append(plain({k: v for k, v in model.state_dict().items() if k not in names}))
        frozen.append((names, frozen_checksum(model, names)))
    return {
        "format": FORMAT,
        "models": states,
        "frozen": frozen,
        "optimizers": [optimizer.state_dict() for optimizer in optimizers],
        "scaler": scaler and scaler.state_dict(),
    }


def has_frozen(saved: dict[str, Any]) -> bool:
    return any(names for names, _ in saved.get("frozen", ()))


def restore(
    saved: dict[str, Any], models: list[Any], optimizers: list[DecentralizedOptimizer], scaler: Any
) -> None:
    """The models must hold their frozen parameters already."""
    if saved["format"] > FORMAT:
        raise InputError(f"The agents' state has format {saved['format']}. Upgrade torchdec.")
    for kind, things in (("optimizers", optimizers), ("models", models)):
        if len(things) != len(saved[kind]):
            raise InputError(
                f"The checkpoint has {len(saved[kind])} {kind}, but there are {len(things)} here. "
                "Prepare all of them before you load."
            )
    for optimizer, state in zip(optimizers, saved["optimizers"], strict=True):
        optimizer.load_state_dict(state)
    frozen = saved.get("frozen", [([], 0)] * len(models))
    for model, state, (names, checksum) in zip(models, saved["models"], frozen, strict=True):
        present = model.state_dict()
        if set(names) - set(present) or frozen_checksum(model, names) != checksum:
            raise InputError(
                f"The frozen parameters, such as {names[0]}, are not those with which the "
                "checkpoint was trained. Build the model from the same base, in the same dtype."
            )
        model.load_state_dict({name: present[name] for name in names} | state)
    if scaler and saved["scaler"]:
        scaler.load_state_dict(saved["scaler"])


def write(folder: Any, rank: int, state: dict[str, Any]) -> None:
    with world().together(Cause.FOLDER), disk.writing(Path(folder)):
        Path(folder).mkdir(parents=True, exist_ok=True)
        with disk.replacing(Path(folder, f"torchdec-{rank}.pt")) as file:
            torch.save(state, file)


def read(folder: Any, rank: int) -> dict[str, Any]:
    with world().together(Cause.CHECKPOINT):
        if not (path := Path(folder, f"torchdec-{rank}.pt")).exists():
            raise missing_agents(path)
        return torch.load(path, map_location="cpu", weights_only=True)


def missing_agents(what: Any) -> InputError:
    return InputError(
        f"{what} is missing: the checkpoint was not saved by a decentralized run on this many "
        "processes. Use that many, or load the model's weights alone."
    )
