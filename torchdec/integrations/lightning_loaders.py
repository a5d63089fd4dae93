"""Lightning's loaders: which are split, and how a rank's own ones are lengthened and weighted."""

from collections.abc import Iterator
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from .metrics import keep_row_metrics_home
from .own_data_guess import guess_is_own
from .repeating_loaders import Repeated
from .shard_sizes import Shards, loss_weight


class Loaders:
    """Takes the place of a trainer's preparation of loaders, for one call such as `fit`."""

    def __init__(self, trainer: Any, own_data: bool | None) -> None:
        self.weight, self.scores_own_rows = 1.0, False
        self._trainer, self._own_data = trainer, own_data
        self._training: list[Shards] = []
        self._loaded_in_epoch = -1
        # No public hook sees a loader before it is split.
        self._connector = trainer._data_connector  # noqa: SLF001
        self._connector._prepare_dataloader = self._prepare  # noqa: SLF001

    def _prepare(self, loader: Any, shuffle: bool, mode: Any) -> Any:
        connector, usual = self._connector, type(self._connector)
        can_split = isinstance(loader, DataLoader) and (
            usual._requires_distributed_sampler(connector, loader)  # noqa: SLF001
        )
        is_own = self._own_data
        if is_own is None:  # what Lightning would not split is each rank's own in any case
            is_stream = isinstance(getattr(loader, "dataset", None), IterableDataset)
            guesses = can_split or (is_stream and isinstance(loader, DataLoader))
            is_own = guess_is_own(loader) if guesses else self._trainer.world_size > 1
        connector._requires_distributed_sampler = lambda _: can_split and not is_own  # noqa: SLF001
        loader = usual._prepare_dataloader(connector, loader, shuffle, mode)  # noqa: SLF001
        if not is_own:
            return loader
        keep_row_metrics_home(self._trainer.lightning_module)
        if mode == "train":
            return self._for_training(loader)
        self.scores_own_rows = True
        return loader

    def _for_training(self, loader: Any) -> Any:
        if self._loaded_in_epoch != self._trainer.current_epoch:
            self._loaded_in_epoch, self._training = self._trainer.current_epoch, []
        self._training.append(shards := Shards.of(loader))
        self.weight = loss_weight(self._training)
        is_stream = isinstance(getattr(loader, "dataset", None), IterableDataset)
        if shards.have_equal_batches and not is_stream:  # whose length may be an estimate
            return loader
        return _RepeatedByEpoch(loader, shards, self._trainer)


class _RepeatedByEpoch(Repeated):
    def __init__(self, loader: Any, shards: Shards, trainer: Any) -> None:
        super().__init__(loader, shards)
        self._trainer = trainer

    def __iter__(self) -> Iterator[Any]:
        # Lazily, since Lightning may begin the pass before it has restored the epoch.
        self.epoch = self._trainer.current_epoch
        yield from super().__iter__()
