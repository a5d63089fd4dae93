"""Exact decentralized optimizers for PyTorch."""

import random
from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _moved
from ._version import __version__ as __version__
from .errors import CommunicationError, DivergenceError, InputError, TorchdecError

if TYPE_CHECKING:
    from . import data, optim, prox, topology
    from .agents import Agents, clip_grad_norm_, consensus_error, consensus_model, mix_batch_norm
    from .logger import Logger
    from .network import Network
    from .python_api import (
        Comparison,
        Description,
        Predictions,
        Run,
        compare,
        describe,
        predict,
        train,
    )
    from .runs.checkpoint import load_checkpoint, save_checkpoint
    from .solving import Solution, Term, solve
    from .topology import Topology
    from .training.timing.pace import Pace

_moved.install()

__all__ = [
    "Agents",
    "CommunicationError",
    "Comparison",
    "Description",
    "DivergenceError",
    "InputError",
    "Logger",
    "Network",
    "Pace",
    "Predictions",
    "Run",
    "Solution",
    "Term",
    "Topology",
    "TorchdecError",
    "clip_grad_norm_",
    "compare",
    "consensus_error",
    "consensus_model",
    "data",
    "describe",
    "load_checkpoint",
    "mix_batch_norm",
    "optim",
    "predict",
    "prox",
    "save_checkpoint",
    "solve",
    "topology",
    "train",
]

# Names load on first use, so that the command line can answer without importing torch.
_HOMES = {
    "Agents": "agents",
    "clip_grad_norm_": "agents",
    "consensus_error": "agents",
    "consensus_model": "agents",
    "mix_batch_norm": "agents",
    "Comparison": "python_api",
    "Description": "python_api",
    "Predictions": "python_api",
    "Run": "python_api",
    "compare": "python_api",
    "describe": "python_api",
    "predict": "python_api",
    "train": "python_api",
    "Logger": "logger",
    "Network": "network",
    "Pace": "training.timing.pace",
    "Solution": "solving",
    "Term": "solving",
    "solve": "solving",
    "Topology": "topology",
    "load_checkpoint": "runs.checkpoint",
    "save_checkpoint": "runs.checkpoint",
}


def __getattr__(name: str) -> Any:
    if name not in (*__all__, "accelerate", "lightning", "privacy", "transformers"):
        raise AttributeError(f"module 'torchdec' has no attribute {name!r}")
    home = _HOMES.get(name, name)
    state = random.getstate() if home == "python_api" else None  # importing rich draws a number
    module = import_module(f".{home}", __name__)
    if state:
        random.setstate(state)
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return list(__all__)
