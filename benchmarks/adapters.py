"""A LoRA step against a plain PEFT loop's, and the memory of 8 simulated agents against one's.

python benchmarks/adapters.py FILE [key=value ...]

FILE is a CSV with the columns text and category, such as Banking77's.
"""

import csv
import resource
import subprocess
import sys
from pathlib import Path

import peft
import torch
import transformers
from timing import Step, in_turn, report

from torchdec.config import load_layers
from torchdec.training.feature import SetUp
from torchdec.training.job import Job

CONFIG = Path(__file__).parents[1] / "configs/text_adapter.yaml"
BATCH = 32


def job_of(agents: int) -> Job:
    words = [
        f"data.file={file}",
        f"topology.agents={agents}",
        f"train.batch_size={BATCH // agents}",
    ]
    return Job(SetUp(load_layers(CONFIG, [*words, "data.partition=iid", *overrides]).config()))


def plain_loop(job: Job) -> Step:
    """Its texts are tokenized beforehand too, and padded by the batch."""
    name, most = job.config.model.options["id"], job.config.data_keys["max_tokens"]
    with open(file, newline="") as stream:
        rows = list(csv.DictReader(stream))
    classes = sorted({row["category"] for row in rows})
    labels = torch.tensor([classes.index(row["category"]) for row in rows])
    inputs = transformers.AutoTokenizer.from_pretrained(name)(
        [row["text"] for row in rows],
        truncation=True,
        max_length=most,
        padding=True,
        return_tensors="pt",
    )
    model = peft.get_peft_model(
        transformers.AutoModelForSequenceClassification.from_pretrained(
            name, num_labels=len(classes)
        ),
        peft.LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16),
    ).train()
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 1e-3)

    def step() -> None:
        batch = torch.randint(len(rows), (BATCH,))
        length = inputs.attention_mask[batch].sum(1).max()
        optimizer.zero_grad()
        own = {key: value[batch, :length] for key, value in inputs.items()}
        model(**own, labels=labels[batch]).loss.backward()
        optimizer.step()

    return step


def peak_megabytes(agents: int) -> list[float]:
    """Of a new process that trains and scores: in all, and beyond what its imports took."""
    command = [sys.executable, __file__, f"--agents={agents}", file, *overrides]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [float(word) / 1024 for word in output.split()]


if sys.argv[1].startswith("--agents="):
    file, *overrides = sys.argv[2:]
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    overrides.append("data.test_fraction=0.01")
    job = job_of(int(sys.argv[1].partition("=")[2]))
    for _ in range(10):
        job.advance()
    job.task.evaluate()
    print(after := resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, after - before)
else:
    file, *overrides = sys.argv[1:]
    for one, eight, what in zip(
        *map(peak_megabytes, (1, 8)), ("in all", "after imports"), strict=True
    ):
        print(f"Memory {what}: {one:.0f} MB with 1 agent, {eight:.0f} with 8: {eight / one:.2f}")
    job = job_of(1)
    report("A step of one agent", in_turn({"torchdec": job.advance, "PEFT": plain_loop(job)}, 8))
