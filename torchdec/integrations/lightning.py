"""A strategy for PyTorch Lightning."""

import contextlib
import copy
import functools
import inspect
import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import needing
from ..agents import consensus_model
from ..errors import InputError
from ..network import Summary
from ..network.collectives.collective import world
from ..optim import DecentralizedOptimizer
from ..runs import snapshot
from . import common, rank_state
from .lightning_loaders import Loaders
from .mean_weights import average_new_entries_, batch_norm_trackers, mean_state

with needing("lightning"):
    from lightning.pytorch import Trainer
    from lightning.pytorch.plugins import MixedPrecision, Precision
    from lightning.pytorch.strategies import DDPStrategy, Strategy


class DecentralizedStrategy(DDPStrategy):
    """Starts processes as `DDPStrategy` does, but leaves communication to a torchdec optimizer.

    Build the `Network` and the optimizer in `configure_optimizers`. A checkpoint holds every
    agent, and its `state_dict` is their mean.

    Args:
        own_data: True if every loader is this rank's own: it is never split, and the ranks are
            weighted by their rows. False splits one data set as usual. Left out, it is guessed for
            each loader, with a warning.
    """

    def __init__(self, *arguments: Any, own_data: bool | None = None, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._own_data = common.checked_own_data(own_data)
        self._is_in_step = True

    def consensus_model(self) -> nn.Module:
        """The mean of all agents, as a new module. Every rank must call it."""
        assert self.lightning_module is not None
        return consensus_model(self.lightning_module, self._decentralized()[0].network)

    def setup(self, trainer: Trainer) -> None:
        if self._layer_sync:
            raise InputError(
                "sync_batchnorm is an all-reduce. Call td.mix_batch_norm in its place."
            )
        world().require_same({"own_data": self._own_data})
        self._loaders = Loaders(trainer, self._own_data)  # configure_optimizers may ask for them
        Strategy.setup(self, trainer)  # DDP's own would give every rank the weights of rank 0
        if trainer.state.fn == "fit":
            assert self.lightning_module is not None
            common.share_untrained(self.lightning_module, self._decentralized())
        plugin: Any = self.precision_plugin
        plugin.clip_grad_by_norm = common.clip_next_step
        if trainer.gradient_clip_val and trainer.gradient_clip_algorithm == "value":
            warnings.warn(
                f"gradient_clip_algorithm is 'value'. {common.OWN_CLIPPING}", stacklevel=2
            )
        if isinstance(
            self.precision_plugin, MixedPrecision
        ):  # it refuses to clip, not knowing that we unscale
            plugin.clip_gradients = functools.partial(Precision.clip_gradients, plugin)

    def _setup_model(self, model: nn.Module) -> Any:
        return model

    def backward(self, closure_loss: Tensor, *more: Any, **options: Any) -> Tensor:
        weight = self._loaders.weight
        loss = closure_loss if weight == 1 else closure_loss * weight
        return super().backward(loss, *more, **options)

    def optimizer_step(
        self, optimizer: Any, closure: Callable[[], Any], *more: Any, **options: Any
    ) -> Any:
        def unscaled() -> Any:
            loss = closure()
            self._scaler.unscale_(optimizer)
            return loss

        return super().optimizer_step(
            optimizer, unscaled if self._scaler else closure, *more, **options
        )

    def validation_step(self, *arguments: Any, **options: Any) -> Any:
        with self._scoring_a_batch():
            return super().validation_step(*arguments, **options)

    def test_step(self, *arguments: Any, **options: Any) -> Any:
        with self._scoring_a_batch():
            return super().test_step(*arguments, **options)

    def reduce(self, tensor: Any, group: Any = None, reduce_op: Any = "mean") -> Any:
        if not self._is_in_step:
            return tensor
        if torch.is_tensor(tensor) and reduce_op in ("mean", "avg"):
            tensor = tensor * 1.0  # Lightning would round the mean of the ranks' row counts down
        return super().reduce(tensor, group, reduce_op)

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        """Lightning would send rank 0's log folder. The ranks need only agree on its version."""
        caller = inspect.stack(0)[1].frame.f_globals["__name__"]  # a script's own call goes through
        is_folder = isinstance(obj, str | Path) and caller.startswith("lightning.")
        if self._own_data is False or not is_folder:
            return super().broadcast(obj, src)
        parts = re.fullmatch(r"(.*\bversion_)(\d+)\b(.*)", str(obj))
        version = world().first(Summary.SIGNALS, parts and int(parts[2]))
        return obj if not parts or version is None else type(obj)(f"{parts[1]}{version}{parts[3]}")

    def lightning_module_state_dict(self) -> dict[str, Any]:
        """The mean, which callbacks may then edit."""
        if not self.optimizers:
            return super().lightning_module_state_dict()
        assert self.lightning_module is not None
        state = mean_state(self.lightning_module, self._decentralized()[0].network)
        self._unedited = dict(state)
        return state

    def load_model_state_dict(self, checkpoint: Mapping[str, Any], strict: bool = True) -> None:
        assert self.lightning_module is not None
        state = copy.copy(checkpoint["state_dict"])
        state.update(batch_norm_trackers(self.lightning_module))
        super().load_model_state_dict({"state_dict": state}, strict)

    def save_checkpoint(self, checkpoint: dict[str, Any], *more: Any, **options: Any) -> None:
        if (mean := vars(self).pop("_unedited", None)) is not None:
            network = self._decentralized()[0].network
            average_new_entries_(checkpoint.get("state_dict", {}), mean, network)
        if checkpoint.get("optimizer_states"):
            own = rank_state.capture([self.lightning_module], self._decentralized(), self._scaler)
            torch.save(own | {"random": snapshot.random_state()}, stream := io.BytesIO())
            parts = world().gather_bytes(Summary.OPTIMIZER_STATE, stream.getvalue())
            checkpoint["torchdec"] = [
                torch.load(io.BytesIO(p), "cpu", weights_only=True) for p in parts
            ]
            checkpoint["optimizer_states"] = []
        super().save_checkpoint(checkpoint, *more, **options)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        if len(checkpoint.get("torchdec", ())) != self.world_size:
            raise rank_state.missing_agents(f"The state of {self.world_size} ranks")
        self._resumed = checkpoint["torchdec"][self.global_rank]
        rank_state.restore(
            self._resumed, [self.lightning_module], self._decentralized(), self._scaler
        )

    def on_train_start(self) -> None:
        super().on_train_start()
        if saved := vars(self).pop("_resumed", None):
            snapshot.set_random_state(saved["random"])
            if self._scaler and saved["scaler"]:  # Lightning has since loaded rank 0's
                self._scaler.load_state_dict(saved["scaler"])

    @contextlib.contextmanager
    def _scoring_a_batch(self) -> Iterator[None]:
        """Ranks may have unequally many batches to score, and a batch may be a single row."""
        self._is_in_step = not self._loaders.scores_own_rows
        try:
            yield
        finally:
            self._is_in_step = True

    @property
    def _scaler(self) -> Any:
        return getattr(self.precision_plugin, "scaler", None)

    def _decentralized(self) -> list[DecentralizedOptimizer]:
        return common.decentralized(self.optimizers or [None])
