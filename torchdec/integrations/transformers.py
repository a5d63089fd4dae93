"""A trainer for Hugging Face's Transformers."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from .._checks import needing
from ..network import Summary
from ..optim import DecentralizedOptimizer
from . import common, rank_state
from .mean_weights import holding_mean, shared_frozen
from .metrics import pooled_metrics

with needing("transformers"):
    from transformers import Trainer
    from transformers.trainer_pt_utils import find_batch_size

    from .trainer_accelerator import TrainerAccelerator

_TOKENS = (
    "average_tokens_across_devices is switched off, since it is an all-reduce in every step. Each "
    "rank averages its loss over its own tokens, and the ranks are weighted by their rows, not by "
    "their tokens. Set it to False in TrainingArguments to accept that."
)


class DecentralizedTrainer(Trainer):
    """A `Trainer` that leaves communication to a torchdec optimizer.

    Give that as `optimizers=(optimizer, None)`. A checkpoint keeps every agent. `save_model` writes
    their mean, so every rank must call it.

    Args:
        own_data: True if every data set is this rank's own: it is never split or gathered, and the
            ranks are weighted by their rows. False splits and gathers as usual. Left out, it is
            guessed for the training set, with a warning, and each rank scores all that it has.
    """

    def __init__(self, *arguments: Any, own_data: bool | None = None, **options: Any) -> None:
        self._own_data = own_data
        super().__init__(*arguments, **options)
        # On the instance, so that it also covers a subclass's own method.
        self.get_train_dataloader: Callable[[], Any] = functools.partial(
            self.accelerator.training_loader, self.get_train_dataloader
        )

    def _build_accelerator_args(self, **options: Any) -> dict[str, Any]:
        self._accelerator_options = super()._build_accelerator_args(**options)
        return self._accelerator_options

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        self.accelerator = TrainerAccelerator(own_data=self._own_data, **self._accelerator_options)
        self._warns_of_tokens = self.args.average_tokens_across_devices and self.args.world_size > 1
        self.args.average_tokens_across_devices = False  # it is a collective in every step

    def training_step(self, model: Any, inputs: Any, *more: Any, **options: Any) -> Any:
        if self._warns_of_tokens and getattr(inputs.get("labels"), "ndim", 0) > 1:
            self._warns_of_tokens = False
            if self.model_accepts_loss_kwargs or self.compute_loss_func:
                warnings.warn(_TOKENS, stacklevel=2)
        loss = super().training_step(model, inputs, *more, **options)
        return loss * self.accelerator.weight  # so that the logged mean is the pooled loss

    def evaluation_loop(self, dataloader: Any, description: str, *more: Any, **options: Any) -> Any:
        if self._own_data is False:
            return super().evaluation_loop(dataloader, description, *more, **options)
        sizes: list[int] = []

        def keep(values: Any) -> Any:
            """The Trainer repeats a batch's loss `eval_batch_size` times, even a short batch's."""
            is_padded = torch.is_tensor(values) and values.shape == (self.args.eval_batch_size,)
            return values[: sizes[-1]] if is_padded and sizes and sizes[-1] else values

        dataloader.on_batch = lambda batch: sizes.append(find_batch_size(batch) or 0)
        self.gather_function = keep
        output = super().evaluation_loop(dataloader, description, *more, **options)
        if description != "Prediction":
            output.metrics.update(pooled_metrics(output.metrics, sum(sizes) or output.num_samples))
        return output

    def save_model(self, output_dir: str | None = None, *more: Any, **options: Any) -> None:
        if output_dir and self.is_in_train:  # a rank with no such folder would forget the best step
            Path(output_dir).mkdir(parents=True, exist_ok=True)
        with holding_mean(self._module, self._decentralized()[0].network):
            super().save_model(output_dir, *more, **options)

    def _load_best_model(self) -> None:
        """The mean weights may be in rank 0's folder alone."""
        network = self._decentralized()[0].network
        frozen = shared_frozen(self._module, network)
        trainable = [p for p in self._module.parameters() if p.requires_grad]
        if self.args.process_index == 0:
            super()._load_best_model()
        for parameter in trainable:  # PEFT freezes an adapter that it loads
            parameter.requires_grad_()
        state = self._module.state_dict()
        network.ranks.broadcast_(
            Summary.MODELS,
            [v for name, v in state.items() if torch.is_tensor(v) and name not in frozen],
        )

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        own = rank_state.capture([self._module], self._decentralized(), self.accelerator.scaler)
        own["scheduler"] = self.lr_scheduler and self.lr_scheduler.state_dict()
        rank_state.write(output_dir, self.args.process_index, own)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None:
            own = rank_state.read(checkpoint, self.args.process_index)
            rank_state.restore(own, [self._module], self._decentralized(), self.accelerator.scaler)
            if self.lr_scheduler:
                self.lr_scheduler.load_state_dict(own["scheduler"])

    def _load_scaler(self, checkpoint: str | None) -> None:
        """Each rank has loaded its own."""

    @property
    def _module(self) -> Any:
        return self.model

    def _decentralized(self) -> list[DecentralizedOptimizer]:
        return common.decentralized([self.optimizer])
