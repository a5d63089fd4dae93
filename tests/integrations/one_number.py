"""A model of one number, whose optimum is its targets' mean, under each of the three trainers."""

import contextlib
import os
import warnings

import torch
from processes import rank
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

import torchdec as td

BATCH = 4


def as_under_torchrun():
    ranks = os.environ["WORLD_SIZE"]
    os.environ.update(LOCAL_RANK=str(rank()), LOCAL_WORLD_SIZE=ranks, TORCHELASTIC_RUN_ID="0")


def rows(targets):
    return [{"labels": torch.tensor(float(target))} for target in targets]


class Stream(IterableDataset):
    def __init__(self, targets):
        self.targets = list(targets)

    def __iter__(self):
        return iter(rows(self.targets))


class SizedStream(Stream):
    def __len__(self):
        return len(self.targets)


class Number(nn.Module):
    def __init__(self, frozen=0):
        super().__init__()
        self.value = nn.Parameter(torch.zeros(()))
        self.base = nn.Parameter(torch.rand(frozen), requires_grad=False) if frozen else None
        self.seen = []

    def forward(self, labels):
        self.seen += labels.tolist()
        loss = (self.value - labels).square().mean() / 2
        return {"loss": loss, "logits": labels + self.value.detach()}


def optimizer_of(model, lr=0.3, method=td.optim.NIDS):
    return method(model.parameters(), td.Network(td.topology.ring(2), timeout=30), lr)


@contextlib.contextmanager
def said():
    """The texts of the block's warnings."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    texts += [str(warning.message) for warning in caught]


def loader_of(data):
    return data if isinstance(data, DataLoader) else DataLoader(data, BATCH)


def lightning_module(model, make_optimizer=optimizer_of):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def training_step(self, batch):
            return self.model(**batch)["loss"]

        def test_step(self, batch):
            loss, size = self.model(**batch)["loss"], len(batch["labels"])
            self.log("loss", loss, on_step=True, on_epoch=True, sync_dist=True, batch_size=size)

        def predict_step(self, batch):
            return self.model(**batch)["logits"]

        def configure_optimizers(self):
            assert self.trainer.estimated_stepping_batches  # which prepares the loader early
            return make_optimizer(self.model)

    return Module()


def lightning_trainer(how, **options):
    import lightning

    from torchdec.integrations.lightning import DecentralizedStrategy

    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    strategy = DecentralizedStrategy(**how)
    return lightning.Trainer(
        strategy=strategy, accelerator="cpu", devices=2, **dict.fromkeys(quiet, False) | options
    )


def accelerator_of(how, **options):
    from torchdec.integrations.accelerate import DecentralizedAccelerator

    return DecentralizedAccelerator(cpu=True, **how, **options)


def hugging_face_trainer(model, how, optimizer=None, folder="out", given=None, **options):
    from transformers import PrinterCallback, TrainingArguments

    from torchdec.integrations.transformers import DecentralizedTrainer

    usual = {
        "use_cpu": True,
        "per_device_train_batch_size": BATCH,
        "per_device_eval_batch_size": BATCH,
        "lr_scheduler_type": "constant",
        "train_sampling_strategy": "sequential",
        "save_strategy": "no",
        "disable_tqdm": True,
    }
    arguments = TrainingArguments(folder, **usual | options)
    optimizers = (optimizer or optimizer_of(model), None)
    trainer = DecentralizedTrainer(model, arguments, optimizers=optimizers, **how, **given or {})
    trainer.remove_callback(PrinterCallback)
    return trainer


def lightning(model, data, epochs, how, save=None, resume=None):
    trainer = lightning_trainer(how, max_epochs=epochs)
    trainer.fit(lightning_module(model), loader_of(data), ckpt_path=resume and f"{resume}/all.ckpt")
    if save:
        trainer.save_checkpoint(f"{save}/all.ckpt")


def accelerate(model, data, epochs, how, save=None, resume=None):
    accelerator = accelerator_of(how)
    model, optimizer, loader = accelerator.prepare(model, optimizer_of(model), loader_of(data))
    if resume:
        accelerator.load_state(resume)
    for epoch in range(bool(resume), epochs):
        loader.set_epoch(epoch)
        for batch in loader:
            accelerator.backward(model(**batch)["loss"])
            optimizer.step(), optimizer.zero_grad()
    if save:
        accelerator.save_state(save)


def transformers(model, data, epochs, how, save=None, resume=None):
    options = {"num_train_epochs": epochs, "save_strategy": "epoch" if save else "no"}
    if type(data) is Stream:
        options["max_steps"] = 10 * epochs
    trainer = hugging_face_trainer(model, how, folder=save or "out", **options)
    trainer.train_dataset = data
    if isinstance(data, DataLoader):
        trainer.train_dataset, trainer._get_train_sampler = data.dataset, lambda _: data.sampler
    trainer.train(resume and str(next(os.scandir(resume)).path))


# Each saves after its last epoch, and resumes from a checkpoint of one epoch.
TRAINERS = {train.__name__: train for train in (lightning, accelerate, transformers)}
