"""What each trainer does with the ranks' data. Each function runs on both ranks of one job."""

import argparse
import contextlib
import struct
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from one_number import (
    BATCH,
    TRAINERS,
    Number,
    SizedStream,
    Stream,
    accelerator_of,
    hugging_face_trainer,
    lightning_module,
    lightning_trainer,
    optimizer_of,
    rows,
    said,
)
from processes import rank
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler

import torchdec as td
from torchdec.integrations.own_data_guess import guess_is_own
from torchdec.network.collectives.collective import Collective
from torchdec.network.transport.endpoint import Transport

HOW = {"own": {"own_data": True}, "guess": {}, "split": {"own_data": False}}
MARKER = 321.0


def own(*choices):
    return choices[rank()]


def training_data():
    unequal, indices = own([0] * 10, [1] * 90), own(range(8), range(8, 24))
    return {
        "unequal": (rows(unequal), 3),
        "sized stream": (SizedStream(unequal), 3),
        "stream": (Stream(own([0] * 10, [1] * 38)), 6),
        "sampler": (DataLoader(rows(range(24)), BATCH, sampler=SubsetRandomSampler(indices)), 1),
        "subset": (Subset(rows(range(24)), own(range(12), range(12, 24))), 1),
        "two and three batches": (rows(own(range(8), range(12))), 2),
        "shared": (rows(range(16)), 1),
    }


def training():
    results = {}
    for name, train in TRAINERS.items():
        for kind, (data, epochs) in training_data().items():
            for how in HOW if kind == "shared" else ("own", "guess"):
                with said() as texts:
                    train(model := Number(), data, epochs, HOW[how])
                results[name, kind, how] = model.value.item(), model.seen, " ".join(texts)
    return results


@contextlib.contextmanager
def sent():
    """All that this rank hands to torch.distributed in the block."""
    found = bytearray()

    def recording(function):
        def call(*arguments, **options):
            # A buffer for what is received holds whatever was in its memory before.
            given = arguments[1:] if function.__name__.startswith("all_gather") else arguments
            is_receive = function.__name__ == "post" and not arguments[1]
            for leaf in [] if is_receive else torch.utils._pytree.tree_leaves([given, options]):
                if torch.is_tensor(leaf):
                    found.extend(leaf.detach().numpy().tobytes())
                elif isinstance(leaf, float):
                    found.extend(struct.pack("f", leaf))
            return function(*arguments, **options)

        return call

    names = [n for n in dir(dist) if n.startswith(("all_gather", "all_reduce", "broadcast"))]
    with contextlib.ExitStack() as stack:
        for holder, name in [(Transport, "post"), *((dist, name) for name in names)]:
            stack.enter_context(mock.patch.object(holder, name, recording(getattr(holder, name))))
        yield found


def score_with_lightning(data, how):
    trainer, module = lightning_trainer(how), lightning_module(Number())
    (scores,) = trainer.test(module, DataLoader(data, BATCH), verbose=False)
    return scores["loss_epoch"], torch.cat(trainer.predict(module, DataLoader(data, BATCH)))


def score_with_accelerate(data, how):
    accelerator = accelerator_of(how)
    model, loader = accelerator.prepare(Number().eval(), DataLoader(data, BATCH))
    sums, predictions = torch.zeros(2), []
    for batch in loader:
        output, size = model(**batch), len(batch["labels"])
        sums += torch.tensor([output["loss"].item() * size, size])
        accelerator.gather(accelerator.pad_across_processes(batch["labels"]))
        accelerator.gather_for_metrics(batch["labels"].tolist())
        predictions.append(accelerator.gather_for_metrics(output["logits"]))
    total, count = accelerator.reduce(sums)
    return float(total / count), torch.cat(predictions)


def score_with_transformers(data, how):
    def compute_metrics(scored):
        return {"loss_again": (scored.label_ids**2 / 2).mean()}

    trainer = hugging_face_trainer(Number(), how, given={"compute_metrics": compute_metrics})
    scores = trainer.evaluate(data)
    assert scores["eval_loss_again"] == pytest.approx(scores["eval_loss"])
    return scores["eval_loss"], trainer.predict(data).predictions


def scoring():
    results, targets = {}, own([1, 2, 3, 4, MARKER], [5] * 12 + [MARKER, 7])
    cases = [(kind, how) for kind in (rows, Stream) for how in ("own", "guess")]
    for name in TRAINERS:
        for kind, how in [*cases, (rows, "split")]:
            data = kind([MARKER] * 8 if how == "split" else targets)
            with sent() as found:
                loss, predictions = globals()[f"score_with_{name}"](data, HOW[how])
            has_left = struct.pack("f", MARKER) in found
            results[name, kind.__name__, how] = loss, predictions.tolist(), has_left
    return results


def row_metric():
    from torchmetrics.classification import BinaryAUROC

    module = lightning_module(Number())
    module.auc = BinaryAUROC()
    module.auc.update(torch.tensor([0.2, 0.8]), torch.tensor(own([0, 1], [1, 0])))
    with said() as texts:
        lightning_trainer(HOW["own"]).test(module, DataLoader(rows([1])), verbose=False)
    return float(module.auc.compute()), " ".join(texts)


def guessing():
    class Noisy(list):
        def __getitem__(self, index):
            return super().__getitem__(index)["labels"] + torch.rand(())

    said_to_others, values = [], Collective.values
    with mock.patch.object(
        Collective,
        "values",
        lambda self, kind, value: values(self, kind, said_to_others.append(value) or value),
    ):
        differs = guess_is_own(DataLoader(rows(own([1, 2, 3], [1, 2, 4]))))
    objects = [argparse.Namespace(site=rank())] * 3  # neither numbers nor tensors
    others = [guess_is_own(DataLoader(data)) for data in (objects, Noisy(rows(range(5))))]
    return [differs, *others], said_to_others


def wrong_guess():
    accelerator = accelerator_of({})
    loader = accelerator.prepare(DataLoader(rows([0, rank()] + [0] * 998), BATCH))
    with pytest.raises(td.InputError) as refusal:
        accelerator.gather_for_metrics(next(iter(loader)))
    return str(refusal.value)


def scheduler_steps():
    results = {}
    for how, data in (("own", [rank()] * 8), ("guess", [0] * 8), ("split", [0] * 8)):
        for order in (1, -1):
            accelerator = accelerator_of(HOW[how])
            optimizer = optimizer_of(Number())
            schedule = torch.optim.lr_scheduler.StepLR(optimizer, 1)
            accelerator.prepare(optimizer)
            things = [schedule, DataLoader(rows(data))][::order]
            [accelerator.prepare(thing) for thing in things][::order][0].step()
            results[how, order] = schedule.last_epoch
    return results


def training_loader_second():
    def train(batch):
        accelerator = accelerator_of(HOW["own"])
        scored = DataLoader(rows(own([0] * 4, [0] * 12)), BATCH)
        trained = DataLoader(rows(own([0] * 10, [1] * 90)), batch)
        model = Number()
        model, optimizer, scored, trained = accelerator.prepare(
            model, optimizer_of(model), scored, trained
        )
        for batch in (batch for _ in range(6) for batch in trained):
            accelerator.backward(model(**batch)["loss"])
            optimizer.step(), optimizer.zero_grad()
        return model.value.item(), len(scored), len(list(scored))

    with pytest.raises(td.InputError) as refusal:
        train(BATCH)
    return train(own(1, 9)), str(refusal.value)


def backward_of_torch():
    loader = accelerator_of(HOW["own"]).prepare(DataLoader(rows(own([0], [0, 0]))))
    with said() as texts:
        list(loader)
    return " ".join(texts)


def tokens():
    """Rank 0 has 2 rows of one token with target 0, and rank 1 has 6 of three with target 1."""

    class Tokens(Number):
        def forward(self, labels, num_items_in_batch=None, **unused):
            return {"loss": (self.value - labels).square().sum() / 2 / num_items_in_batch}

    data = [{"labels": own(torch.zeros(1), torch.ones(3))}] * own(2, 6)
    trainer = hugging_face_trainer(
        model := Tokens(), HOW["own"], given={"train_dataset": data}, max_steps=60, logging_steps=1
    )
    with said() as texts:
        trainer.train()
    return model.value.item(), trainer.state.log_history[-2]["loss"], " ".join(texts)


def refusals():
    attempts = {
        "text": lambda: accelerator_of({"own_data": "yes"}),
        "text in lightning": lambda: lightning_trainer({"own_data": "yes"}),
        "unlike": lambda: accelerator_of({"own_data": own(True, False)}),
        "empty": lambda: TRAINERS["accelerate"](Number(), rows(own([1], [])), 1, HOW["own"]),
    }
    return {name: str(pytest.raises(td.InputError, call).value) for name, call in attempts.items()}


SCENARIOS = [
    training,
    scoring,
    row_metric,
    guessing,
    wrong_guess,
    scheduler_steps,
    training_loader_second,
    backward_of_torch,
    tokens,
    refusals,
]
