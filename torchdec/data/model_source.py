"""Where a run's first model comes from, and what that model wants of its inputs."""

from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..targets import Target
from .loaded import Preprocessing


class ModelSource:
    preprocessing: Preprocessing | None = None  # a model with its own is trained, and costly
    checksums: dict[str, str] = {}  # of what `build` has loaded, by their keys in data.json
    adaptive_lr = 1e-3  # Adam's, unless the config gives one

    def target_for(self, target: Target, loss_name: object) -> Target:
        """The kind of target that the model learns, given that of the config's loss."""
        return target

    def build(
        self, record: dict[str, Any], shape: tuple[int, ...], outputs: int, like: Tensor
    ) -> nn.Module:
        """A new model for inputs of `shape`, with the dtype and the device of `like`."""
        raise NotImplementedError

    def shaped(self, x: Tensor) -> Tensor:
        """Inputs of `[agents, batch, *shape]` in the form that the model takes."""
        return x

    def require_same_start(self, record: dict[str, Any], run: Path, predicts: bool) -> None:
        """Raise unless the weights of the run with this data.json fit what `build` has loaded."""

    def export(self, model: nn.Module, folder: Path) -> None:
        """Write the model in any other library's format."""
