"""Accelerate's loaders: keeping one whole, and finding the one that trains."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from .._checks import listing, needing
from ..errors import InputError
from .own_data_guess import has_same_rows
from .repeating_loaders import Repeated
from .shard_sizes import Shards, loss_weight

with needing("accelerate"):
    from accelerate.data_loader import DataLoaderShard, prepare_data_loader


def whole_loader(
    accelerator: Any, loader: Any, device_placement: bool | None, repeat_to: Shards | None
) -> tuple[Any, Repeated | None]:
    """A prepared loader that is not split between the ranks, and the part of it that repeats."""
    repeated, is_stream = None, isinstance(loader.dataset, IterableDataset)
    if (is_stream and repeat_to) or (not is_stream and loader.batch_sampler is None):
        # There is no batch sampler to lengthen, and Accelerate would drop a plain sampler.
        repeated = Repeated(loader, repeat_to or Shards())
        repeated.enabled = repeat_to is not None
        loader = DataLoader(repeated, batch_size=None, collate_fn=_unchanged)
    places = accelerator.device_placement if device_placement is None else device_placement
    prepared = prepare_data_loader(
        loader,
        accelerator.device,
        num_processes=1,
        process_index=0,
        put_on_device=places,
        dispatch_batches=False,
        use_seedable_sampler=accelerator.use_seedable_sampler,
        data_seed=accelerator.dataloader_config.data_seed,
        non_blocking=accelerator.non_blocking,
        use_stateful_dataloader=accelerator.use_stateful_dataloader,
    )
    if repeat_to and repeated is None:  # in the batch sampler, which skip_first_batches keeps
        repeated = Repeated(prepared.batch_sampler, repeat_to)
        if repeat_to.have_equal_batches:
            return prepared, None
        vars(prepared.base_dataloader)["batch_sampler"] = repeated
    return prepared, repeated


def _unchanged(batch: Any) -> Any:
    return batch


class WatchedLoader(DataLoaderShard):
    """A prepared loader that tells its `Passes` when it is read."""

    def __init__(
        self,
        prepared: Any,
        passes: "Passes",
        *,
        split_from: Any = None,
        shards: Shards | None = None,
        repeated: Repeated | None = None,
    ) -> None:
        self.__dict__.update(vars(prepared))
        self._passes, self.shards, self.repeated = passes, shards, repeated
        self.is_own, self.uncompared = split_from is None, split_from
        self.has_trained = False
        self.on_batch: Callable[[Any], Any] = _unchanged

    def __iter__(self) -> Iterator[Any]:
        with self._passes.over(self):
            for batch in super().__iter__():
                self.on_batch(batch)
                yield batch

    @property
    def repeats(self) -> bool:
        return self.repeated is not None and self.repeated.enabled

    def require_same_rows(self) -> None:
        """The guess saw a sample of the rows, which is too little to let them travel."""
        if self.uncompared is not None and not has_same_rows(self.uncompared):
            raise InputError(
                "own_data was left out, and a loader was split since it seemed the same on all "
                "ranks, but some of its rows differ. Nothing was gathered. Pass own_data=True."
            )
        self.uncompared = None


class Passes:
    """Which loaders are being read. Accelerate is never told which one is for training."""

    def __init__(self, is_scoring: Callable[[], bool]) -> None:
        self.training: WatchedLoader | None = None
        self.weight = 1.0
        self.open: list[WatchedLoader] = []
        self.latest: WatchedLoader | None = None
        self._is_scoring = is_scoring

    def train_on(self, loader: WatchedLoader) -> None:
        if self.training is not None and self.training.repeated is not None:
            self.training.repeated.enabled &= self.training.has_trained
        self.training, self.weight = loader, loss_weight([loader.shards] if loader.shards else [])

    @contextlib.contextmanager
    def over(self, loader: WatchedLoader) -> Iterator[None]:
        scoring = self._is_scoring()
        paused = loader.repeated if scoring and loader.repeats else None
        self.open.append(loader)
        self.latest = loader
        if paused is not None:
            paused.enabled = False  # a score counts each row once
        try:
            yield
        finally:
            self.open.remove(loader)
            self.latest = self.open[-1] if self.open else loader
            if paused is not None:
                paused.enabled = True
        unlike = loader.repeats or self.weight != 1
        if loader is self.training and unlike and not (scoring or loader.has_trained):
            warnings.warn(
                "The training loader was read without accelerator.backward. To train, call that, "
                "since it weights the ranks by their rows. To score, call model.eval() first, or "
                "a rank with fewer batches repeats some.",
                stacklevel=2,
            )

    def note_backward(self) -> None:
        """A backward pass shows which loader is for training."""
        if self.open and self.training not in self.open:
            self.train_on(self.open[0])
        if (loader := self.training) is None:
            return
        loader.has_trained = True
        if loader.shards and not (loader.shards.have_equal_batches or loader.repeats):
            counts = listing(loader.shards.batches or ["unknown numbers of"])
            raise InputError(
                f"The ranks' training loaders have {counts} batches, but all must take equally "
                "many steps. Prepare this loader before any other and call model.train() before "
                "you read it, so that the short ones start over. Or give all one length, as "
                "RandomSampler(num_samples=...) does."
            )
