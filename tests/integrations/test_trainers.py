"""Lightning, Accelerate and Transformers take the plain loop's steps, and resume."""

import os
import runpy
import sys

import pytest
import torch
from processes import ROOT, on_ranks, rank
from torch import nn
from torch.utils.data import DataLoader

import torchdec as td

pytestmark = pytest.mark.xdist_group("trainers")
BATCH, GATHERED, CLIP, STEPS = 4, 2, 0.5, 8  # an epoch is 4 steps


def ranks():
    return int(os.environ["WORLD_SIZE"])


def shard():
    tokens = torch.randint(5, (32, 6), generator=torch.Generator().manual_seed(rank())) + 3 * rank()
    labels = tokens.index_fill(1, torch.tensor(0), -100)  # else the Trainer counts one too many
    return [{"input_ids": row, "labels": own} for row, own in zip(tokens, labels, strict=True)]


def language_model():
    from transformers import GPT2Config, GPT2LMHeadModel

    torch.manual_seed(rank())
    sizes = {"n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 6, "vocab_size": 16}
    return GPT2LMHeadModel(GPT2Config(resid_pdrop=0, embd_pdrop=0, attn_pdrop=0, **sizes))


def optimizer_and_schedule(model):
    network = td.Network(td.topology.ring(ranks(), directed=True), timeout=60)
    optimizer = td.optim.PGExtraPush(model.parameters(), network, 0.1, momentum=0.9)
    return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: 1 / (1 + k))


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def plain(steps, resume):
    optimizer, scheduler = optimizer_and_schedule(model := language_model())
    optimizer.max_grad_norm = CLIP
    for number, batch in enumerate([*DataLoader(shard(), BATCH)] * 2, 1):
        (model(**batch).loss / GATHERED).backward()
        if number % GATHERED == 0:
            optimizer.step(), scheduler.step(), optimizer.zero_grad()
    return flat(model)


def lightning_run(steps, resume, **options):
    import lightning

    from torchdec.integrations.lightning import DecentralizedStrategy

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = language_model()

        def training_step(self, batch):
            return self.model(**batch).loss

        def validation_step(self, batch):
            self.log("loss", self.model(**batch).loss, sync_dist=True, batch_size=BATCH)

        def configure_optimizers(self):
            optimizer, scheduler = optimizer_and_schedule(self)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = lightning.Trainer(
        strategy=DecentralizedStrategy(),
        accelerator="cpu",
        devices=ranks(),
        max_epochs=steps // 4,
        accumulate_grad_batches=GATHERED,
        gradient_clip_val=CLIP,
        **quiet | options,
    )
    module, loader = Module(), DataLoader(shard(), BATCH)
    trainer.fit(module, loader, loader, ckpt_path="saved.ckpt" if resume else None)
    trainer.save_checkpoint("saved.ckpt")
    mean = trainer.strategy.consensus_model().state_dict()
    torch.testing.assert_close(torch.load("saved.ckpt")["state_dict"], mean)
    trainer.validate(module, loader, verbose=False)
    return flat(module)


def accelerate_run(steps, resume):
    from torchdec.integrations.accelerate import DecentralizedAccelerator

    accelerator = DecentralizedAccelerator(cpu=True, gradient_accumulation_steps=GATHERED)
    model, loader = language_model(), DataLoader(shard(), BATCH)
    model, loader, optimizer, scheduler = accelerator.prepare(
        model, loader, *optimizer_and_schedule(model)
    )
    if resume:
        accelerator.load_state("saved")
    for batch in (batch for _ in range(steps // 4 - resume) for batch in loader):
        with accelerator.accumulate(model):
            accelerator.backward(model(**batch).loss)
            if accelerator.sync_gradients:
                accelerator.clip_grad_norm_(model.parameters(), CLIP)
            optimizer.step(), scheduler.step(), optimizer.zero_grad()
    accelerator.save_state("saved", safe_serialization=False)
    td.save_checkpoint(f"ours-{steps}", steps, model, optimizer)
    return flat(model)


def transformers_run(steps, resume):
    from transformers import TrainingArguments

    from torchdec.integrations.transformers import DecentralizedTrainer

    arguments = TrainingArguments(
        "saved",
        use_cpu=True,
        max_steps=STEPS,
        save_steps=3,
        per_device_train_batch_size=BATCH,
        gradient_accumulation_steps=GATHERED,
        max_grad_norm=CLIP,
        train_sampling_strategy="sequential",
        disable_tqdm=True,
    )
    model = language_model()
    DecentralizedTrainer(
        model, arguments, train_dataset=shard(), optimizers=optimizer_and_schedule(model)
    ).train("saved/checkpoint-3" if resume else None)
    return flat(model)


def every_way():
    """One job serves all trainers, since importing them takes longer than training."""
    os.environ.update(
        LOCAL_RANK=str(rank()), LOCAL_WORLD_SIZE=str(ranks()), TORCHELASTIC_RUN_ID="0"
    )
    results = {"plain": plain(STEPS, False)}
    for run in (lightning_run, accelerate_run, transformers_run):
        whole = run(STEPS, False)
        if run is not transformers_run:  # which saves on its way
            run(STEPS // 2, False)
        results[run.__name__] = whole, run(STEPS, True)
    from lightning.pytorch.plugins import MixedPrecision

    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=2.0**20))
    results["mixed"] = [
        lightning_run(STEPS, False, **how)
        for how in ({"precision": "bf16-mixed"}, {"plugins": [scaled]})
    ]
    if ranks() == 2:
        with pytest.raises(td.InputError, match="never communicate"):
            with_one_data_set()
        assert min(scripts()) > 0.6  # they learn digits that their rank never saw
    return results


def test_each_trainer_takes_the_plain_loops_steps_and_resumes():
    results = on_ranks(2, every_way)
    for own in results:
        for name in ("lightning_run", "accelerate_run", "transformers_run"):
            whole, resumed = own[name]
            torch.testing.assert_close(whole, own["plain"], rtol=0, atol=1e-6, msg=name)
            assert torch.equal(resumed, whole), name
        assert all((mixed - own["plain"]).abs().max() < 0.1 for mixed in own["mixed"])
    # With all-reduced gradients the ranks would be alike.
    assert (results[0]["plain"] - results[1]["plain"]).abs().max() > 1e-3


def with_one_data_set():
    from torchdec.integrations.accelerate import DecentralizedAccelerator

    accelerator = DecentralizedAccelerator(cpu=True)
    assert [int(x) for x in accelerator.prepare(DataLoader(range(4)))] == [rank(), rank() + 2]
    accelerator.prepare(torch.optim.SGD([nn.Parameter(torch.ones(1))]))


def scripts():
    sys.argv = ["script"]
    names = ("lightning", "accelerate", "transformers")
    return [float(runpy.run_path(str(ROOT / f"trainers/with_{n}.py"))["accuracy"]) for n in names]
