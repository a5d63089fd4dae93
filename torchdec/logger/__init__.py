"""TensorBoard for scripts and for runs. It imports tensorboard only when a writer is made."""

from .board import Board
from .events import Events
from .logger import Logger

__all__ = ["Board", "Events", "Logger"]
