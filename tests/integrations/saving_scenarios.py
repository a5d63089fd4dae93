"""What each trainer saves and loads. Each function runs on both ranks of one job."""

import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from one_number import (
    BATCH,
    TRAINERS,
    Number,
    accelerator_of,
    hugging_face_trainer,
    lightning_module,
    lightning_trainer,
    optimizer_of,
    rows,
)
from processes import rank
from safetensors.torch import load_file
from torch import nn
from torch.utils.data import DataLoader

import torchdec as td
from torchdec.network.collectives.collective import world

OWN = {"own_data": True}
RELEASED = Path(__file__).with_name("released")  # written by 30d9948, after one epoch of `shard`


def shard():
    return rows([rank(), 0.5, 0.25, rank()] * 2)


def barrier():
    world().barrier()


def saved_weights():
    """The agents hold 1 and 3."""
    accelerator, model = accelerator_of(OWN), Number()
    accelerator.prepare(model, optimizer_of(model))
    trainer = hugging_face_trainer(model, OWN)
    fitting = lightning_trainer(OWN, max_steps=1)
    fitting.fit(lightning_module(model), DataLoader(shard()))
    model.value.data.fill_(1 + 2 * rank())
    accelerator.save_model(model, "model")
    accelerator.save_state("state")
    trainer.save_model("trainer")
    fitting.save_checkpoint("whole.ckpt")
    fitting.save_checkpoint("weights.ckpt", weights_only=True)
    values = [load_file(f"{f}/model.safetensors")["value"] for f in ("model", "state", "trainer")]
    values += [torch.load(f"{f}.ckpt")["state_dict"]["model.value"] for f in ("whole", "weights")]
    values += [accelerator.get_state_dict(model)["value"], model.value.detach()]
    return [float(value) for value in values]


def edited_checkpoint():
    from lightning.pytorch.callbacks import Callback, WeightAveraging

    history = []

    class Editor(Callback):
        def on_train_batch_end(self, trainer, module, *unused):
            history.append(module.model.value.item())

        def on_save_checkpoint(self, trainer, module, checkpoint):
            checkpoint["state_dict"]["note"] = torch.tensor(7.0)

    trainer = lightning_trainer(OWN, max_epochs=1, callbacks=[WeightAveraging(), Editor()])
    trainer.fit(lightning_module(Number()), DataLoader(shard(), 2))
    trainer.save_checkpoint("edited.ckpt")
    state = torch.load("edited.ckpt")["state_dict"]
    return float(state["model.value"]), float(state["note"]), history


def mixed_batch_norm():
    class Normalized(Number):
        def __init__(self):
            super().__init__()
            self.norm = nn.BatchNorm1d(1)

        def forward(self, labels):
            return super().forward(self.norm(labels[:, None])[:, 0] + 1)

    def mixing(model):
        td.mix_batch_norm(model, optimizer := optimizer_of(model))
        return optimizer

    module, loader = lightning_module(Normalized(), mixing), DataLoader(shard(), BATCH)
    trainer = lightning_trainer(OWN, max_epochs=2)
    trainer.fit(module, loader)
    trainer.save_checkpoint("mixed.ckpt")
    mean = trainer.strategy.consensus_model().model.eval()
    pooled = mean(torch.tensor([0, 0.5, 0.25, 0, 1, 0.5, 0.25, 1]))["loss"].item()
    nn.init.constant_(module.model.value, 50)
    (scores,) = trainer.test(module, loader, ckpt_path="mixed.ckpt", verbose=False)
    return scores["loss_epoch"], pooled


def resuming():
    """With unequal batches, and a frozen base of 400 kB that a new process would draw anew."""
    results, data = {}, rows(torch.arange(8 + 4 * rank()) / 12)
    for name, train in TRAINERS.items():
        train(whole := Number(), data, 3, OWN)
        train(first := Number(100_000), data, 1, OWN, save=f"base-{name}")
        barrier()
        train(resumed := Number(100_000), data, 3, OWN, resume=f"base-{name}")
        size = sum(f.stat().st_size for f in Path(f"base-{name}").rglob("*") if f.is_file())
        same = torch.equal(first.base, resumed.base)
        results[name] = whole.value.item(), resumed.value.item(), same, size
    return results


def from_the_release():
    results = {}
    for name, train in TRAINERS.items():
        train(whole := Number(), shard(), 3, {})
        train(resumed := Number(), shard(), 3, {}, resume=str(RELEASED / name))
        results[name] = whole.value.item(), resumed.value.item(), len(resumed.seen)
    return results


def lora():
    from peft import LoraConfig, get_peft_model
    from transformers import GPT2Config, GPT2LMHeadModel

    def train(resume=None, seed=0):
        torch.manual_seed(seed)
        base = GPT2LMHeadModel(GPT2Config(n_embd=16, n_layer=1, n_head=2, vocab_size=20_000))
        model = get_peft_model(base, LoraConfig(r=2, fan_in_fan_out=True))
        tokens = torch.arange(4) + rank()
        given = {"train_dataset": [{"input_ids": tokens, "labels": tokens}] * (8 + 4 * rank())}
        options = {"max_steps": 6, "save_strategy": "steps", "save_steps": 4}
        hugging_face_trainer(model, OWN, folder="lora", given=given, **options).train(resume)
        barrier()
        return torch.cat([p.detach().flatten() for p in model.parameters() if p.requires_grad])

    whole, resumed = train(), train("lora/checkpoint-4")
    size = sum(file.stat().st_size for file in Path("lora/checkpoint-4").iterdir())
    with pytest.raises(td.InputError) as refusal:
        train("lora/checkpoint-4", seed=1)
    return torch.equal(whole, resumed), size, str(refusal.value)


def best_model():
    """The mean goes 0.3, 0.51, 0.657, 0.76. Rank 0 would pick step 1, and rank 1 step 4."""
    results = []
    for only_model in (False, True):
        given = {"train_dataset": rows([1] * 4), "eval_dataset": rows([[0] * 2, [1] * 4][rank()])}
        trainer = hugging_face_trainer(
            model := Number(),
            OWN,
            folder=f"best-{only_model}-{rank()}",
            given=given,
            num_train_epochs=4,
            eval_strategy="epoch",
            save_strategy="epoch",
            load_best_model_at_end=True,
            save_only_model=only_model,
        )
        trainer.train()
        results.append((trainer.state.best_global_step, model.value.item()))
    return results


def missing_part():
    accelerator, model = accelerator_of(OWN), Number()
    accelerator.prepare(model, optimizer_of(model))
    accelerator.save_state(folder := f"private-{rank()}")
    Path(folder, "torchdec-1.pt").unlink(missing_ok=True)
    return str(pytest.raises(td.InputError, accelerator.load_state, folder).value)


def lightning_folders():
    """What rank 0 says of its folders, and where each rank's best checkpoint would be."""
    from lightning.pytorch.loggers import CSVLogger

    root = Path(f"ward{rank()}")
    Path(root, "logs/version_6").mkdir(parents=True) if rank() == 0 else None
    sent, send = [], torch.distributed.broadcast_object_list
    with mock.patch(
        "torch.distributed.broadcast_object_list",
        lambda objects, *a, **k: (sent.extend(objects), send(objects, *a, **k)),
    ):
        options = {"logger": CSVLogger(root, "logs"), "enable_checkpointing": True}
        trainer = lightning_trainer({"own_data": True}, max_epochs=1, **options)
        trainer.fit(lightning_module(Number()), DataLoader(rows([1] * 4), 4))
        said = trainer.strategy.broadcast("hello" if rank() == 0 else None)
    return repr(sent), os.path.relpath(trainer.checkpoint_callback.dirpath), said


SCENARIOS = [
    saved_weights,
    edited_checkpoint,
    mixed_batch_norm,
    resuming,
    from_the_release,
    lora,
    best_model,
    missing_part,
    lightning_folders,
]
