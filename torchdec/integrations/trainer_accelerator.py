"""The accelerator under the Hugging Face `Trainer`, which knows what each loader is for."""

from collections.abc import Callable
from typing import Any

from torch.utils.data import DataLoader

from .accelerate import DecentralizedAccelerator
from .accelerate_loaders import WatchedLoader, whole_loader


class TrainerAccelerator(DecentralizedAccelerator):
    _builds_training_loader = False

    @property
    def weight(self) -> float:
        return self._passes.weight

    def training_loader(self, build: Callable[[], Any]) -> Any:
        self._builds_training_loader = True
        try:
            loader = build()
            is_plain = isinstance(loader, DataLoader) and loader not in self._dataloaders
            return self.prepare(loader) if self._own_data and is_plain else loader
        finally:
            self._builds_training_loader = False

    def prepare_data_loader(
        self, data_loader: Any, device_placement: Any = None, *more: Any, **options: Any
    ) -> Any:
        if self._builds_training_loader or self._own_data is False:
            return super().prepare_data_loader(data_loader, device_placement, *more, **options)
        # Scoring needs no guess: ranks that share a set may as well each score all of it.
        whole, _ = whole_loader(self, data_loader, device_placement, None)
        return WatchedLoader(whole, self._passes)

    def _is_next_for_training(self) -> bool:
        return True

    def _is_scoring(self) -> bool:
        return False

    def _stays_home(self) -> bool:
        return self._own_data is not False
