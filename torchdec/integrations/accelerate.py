"""An accelerator for Hugging Face's Accelerate."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import needing
from .._torch import uncompiled
from ..network import Network
from ..network.collectives.collective import world
from . import common, rank_state
from .mean_weights import mean_state
from .own_data_guess import guess_is_own
from .shard_sizes import Shards

with needing("accelerate"):
    from accelerate import Accelerator

    from .accelerate_loaders import Passes, WatchedLoader, whole_loader


class DecentralizedAccelerator(Accelerator):
    """An `Accelerator` that leaves communication to a torchdec optimizer.

    `save_state` keeps every agent. The weights that it, `save_model` and `get_state_dict` give are
    the agents' mean, so every rank must call them.

    Args:
        own_data: True if every loader is this rank's own: it is never split or gathered, and the
            ranks are weighted by their rows. Prepare the training loader first. False splits one
            data set as usual. Left out, it is guessed for each loader, with a warning.
    """

    def __init__(self, *arguments: Any, own_data: bool | None = None, **options: Any) -> None:
        self._own_data = common.checked_own_data(own_data)
        self._passes = Passes(self._is_scoring)
        self._network: Network | None = None
        super().__init__(*arguments, **options)
        world().require_same({"own_data": own_data})
        if own_data is not False:  # dispatching sends rank 0's rows to the others
            config: Any = self.dataloader_config  # type: ignore[has-type]
            self.dataloader_config = dataclasses.replace(config, dispatch_batches=False)

    def prepare(self, *things: Any, **options: Any) -> Any:
        known = len(self._models), len(self._optimizers)
        prepared = super().prepare(*things, **options)
        if optimizers := common.decentralized(self._optimizers):
            self._network = optimizers[0].network
            for model in self._models[known[0] if known[1] else 0 :]:
                common.share_untrained(model, optimizers)
        return prepared

    def prepare_model(
        self, model: nn.Module, device_placement: Any = None, evaluation_mode: bool = False
    ) -> nn.Module:
        return super().prepare_model(model, device_placement, evaluation_mode=True)  # no wrapper

    def prepare_data_loader(
        self, data_loader: Any, device_placement: Any = None, *more: Any, **options: Any
    ) -> Any:
        if self._own_data is False or getattr(data_loader, "_is_accelerate_prepared", False):
            return super().prepare_data_loader(data_loader, device_placement, *more, **options)
        trains = self._is_next_for_training()
        if self._own_data or guess_is_own(data_loader):
            shards = Shards.of(data_loader)
            whole, repeated = whole_loader(
                self, data_loader, device_placement, shards if trains else None
            )
            loader = WatchedLoader(whole, self._passes, shards=shards, repeated=repeated)
        else:
            split = super().prepare_data_loader(data_loader, device_placement, *more, **options)
            loader = WatchedLoader(split, self._passes, split_from=data_loader)
            self._dataloaders.remove(split)
        self._dataloaders.append(loader)
        if trains:
            self._passes.train_on(loader)
            self._pace_schedulers()
        return loader

    def prepare_scheduler(self, scheduler: Any) -> Any:
        prepared = super().prepare_scheduler(scheduler)
        self._pace_schedulers()
        return prepared

    def backward(self, loss: Tensor, **options: Any) -> None:
        self._passes.note_backward()
        self._pace_schedulers()
        super().backward(
            loss if self._passes.weight == 1 else loss * self._passes.weight, **options
        )

    def clip_grad_norm_(self, parameters: Any, max_norm: float, norm_type: float = 2) -> Any:
        """The optimizer clips in its next step. It returns the length of this rank's gradient."""
        given = [parameters] if torch.is_tensor(parameters) else list(parameters)
        trained = {o: {p for g in o.param_groups for p in g["params"]} for o in self._optimizers}
        rest = {optimizer: own.difference(given) for optimizer, own in trained.items()}
        whole = [o for o, left_out in rest.items() if not any(p.requires_grad for p in left_out)]
        if max_norm < math.inf and norm_type == 2 and whole:
            for optimizer in whole:
                common.clip_next_step(optimizer, max_norm)
            max_norm = math.inf
        elif max_norm < math.inf:
            warnings.warn(f"clip_grad_norm_ was called. {common.OWN_CLIPPING}", stacklevel=2)
        return super().clip_grad_norm_(given, max_norm, norm_type)

    def clip_grad_value_(self, *arguments: Any, **options: Any) -> None:
        warnings.warn(f"clip_grad_value_ was called. {common.OWN_CLIPPING}", stacklevel=2)
        super().clip_grad_value_(*arguments, **options)

    def gather(self, tensor: Any) -> Any:
        # One number is a sum, not a row. But ranks that score their own batches are not in step.
        in_step = all(loader is self._passes.training for loader in self._passes.open)
        if (torch.is_tensor(tensor) and not tensor.ndim and in_step) or not self._stays_home():
            return super().gather(tensor)
        _warn_of_own_values("gather")
        return tensor

    def gather_for_metrics(self, input_data: Any, *more: Any, **options: Any) -> Any:
        if not self._stays_home():
            return super().gather_for_metrics(input_data, *more, **options)
        _warn_of_own_values("gather_for_metrics")
        is_number = torch.is_tensor(input_data) and not input_data.ndim
        return input_data[None] if is_number else input_data

    def pad_across_processes(self, tensor: Any, *more: Any, **options: Any) -> Any:
        if self._stays_home():
            return tensor
        return super().pad_across_processes(tensor, *more, **options)

    def get_state_dict(self, model: nn.Module, unwrap: bool = True) -> dict[str, Any]:
        if self._network is None:
            return super().get_state_dict(model, unwrap)
        return mean_state(model, self._network)

    def save_state(self, *arguments: Any, **options: Any) -> Any:
        def save_agents(models: list[Any], weights: list[Any], folder: str) -> None:
            own = rank_state.capture(models, optimizers, self.scaler)
            rank_state.write(folder, self.process_index, own)

        with self._optimizers_aside() as optimizers, self.register_save_state_pre_hook(save_agents):
            folder = super().save_state(*arguments, **options)
        self.wait_for_everyone()
        return folder

    def load_state(self, *arguments: Any, **options: Any) -> None:
        saved = []

        def read_agents(models: list[Any], folder: str) -> None:
            saved.append(rank_state.read(folder, self.process_index))
            # Of the mean model, only the frozen parameters are needed.
            models[:] = map(uncompiled, models) if rank_state.has_frozen(saved[0]) else []

        with self._optimizers_aside() as optimizers, self.register_load_state_pre_hook(read_agents):
            super().load_state(*arguments, **options | {"strict": False})
        rank_state.restore(saved[0], self._models, optimizers, self.scaler)

    def _is_next_for_training(self) -> bool:
        return not self._dataloaders

    def _is_scoring(self) -> bool:
        modes = [layer.training for model in self._models for layer in model.modules()]
        return not torch.is_grad_enabled() or (bool(modes) and not any(modes))

    def _stays_home(self) -> bool:
        """Whether values that are about to be gathered come from this rank's own rows."""
        if self._own_data is not None:
            return self._own_data
        if (loader := self._passes.latest) is None:
            return any(getattr(loader, "is_own", False) for loader in self._dataloaders)
        loader.require_same_rows()
        return loader.is_own

    def _pace_schedulers(self) -> None:
        """Unless `split_batches` is set, a scheduler steps once for each process."""
        training = self._passes.training
        is_split = self._own_data is False or (training is not None and not training.is_own)
        for scheduler in self._schedulers:
            scheduler.split_batches = self.split_batches or not is_split

    @contextlib.contextmanager
    def _optimizers_aside(self) -> Iterator[list[Any]]:
        """Accelerate would keep the state of rank 0 alone."""
        prepared: list[Any] = self._optimizers
        self._optimizers: list[Any] = []
        try:
            yield common.decentralized(prepared or [None])
        finally:
            self._optimizers = prepared


def _warn_of_own_values(method: str) -> None:
    warnings.warn(
        f"The data is each rank's own, so {method} returns this rank's values alone. For a pooled "
        "score, pass sums to accelerator.reduce after the loop.",
        stacklevel=3,
    )
