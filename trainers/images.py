"""Fashion-MNIST in Dirichlet shards, with any number of agents per process, and checkpoints.

torchrun --nproc-per-node 2 trainers/images.py --agents 8
"""

import argparse
from pathlib import Path

import filelock
import torch
from torch import nn
from torchvision.datasets import FashionMNIST

import torchdec as td

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--agents", type=int, default=8)
parser.add_argument("--steps", type=int, default=2000)
parser.add_argument("--data", type=Path, default=Path("data"))
parser.add_argument("--out", type=Path, default=Path("runs/images"))
args = parser.parse_args()

network = td.Network(td.topology.exponential(args.agents))
with filelock.FileLock(args.data / ".download.lock"):  # the first rank of a machine downloads
    train, test = (FashionMNIST(args.data, part, download=True) for part in (True, False))
shards = td.data.partition(train.targets, network.size, "dirichlet", alpha=0.1)
batches = td.data.Batches(shards, network, batch_size=32)


def inputs(images: torch.Tensor) -> torch.Tensor:
    return (images.unsqueeze(-3) / 255 - 0.286) / 0.353


torch.manual_seed(0)
model = nn.Sequential(
    *(nn.Conv2d(1, 16, 5), nn.MaxPool2d(2), nn.ReLU()),
    *(nn.Conv2d(16, 32, 5), nn.MaxPool2d(2), nn.ReLU()),
    *(nn.Flatten(), nn.Linear(512, 10)),
)
agents = td.Agents(model, network)
optimizer = td.optim.ExtraPush(agents.parameters(), network, lr=0.01, momentum=0.9)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

done = td.load_checkpoint(args.out, agents, optimizer, scheduler=scheduler)
with td.Logger(args.out / "logs", optimizer) as logger:
    for step in range(done + 1, args.steps + 1):
        rows = batches[step - 1]  # [local agents, batch]
        scores = agents(inputs(train.data[rows]))
        losses = nn.functional.cross_entropy(scores.mT, train.targets[rows], reduction="none")
        optimizer.zero_grad()
        (losses.mean(1) * batches.weights).sum().backward()
        optimizer.step()
        logger.log(step, loss=losses.mean(1))
        scheduler.step()
        if step % 500 == 0 or step == args.steps:
            td.save_checkpoint(args.out, step, agents, optimizer, scheduler=scheduler)

consensus = td.consensus_model(agents, network).eval()
if network.rank == 0:
    with torch.no_grad():
        guesses = torch.cat([consensus(inputs(x)).argmax(1) for x in test.data.split(1000)])
    print(f"test accuracy {(guesses == test.targets).float().mean():.1%}")
    torch.save(consensus.state_dict(), args.out / "model.pt")
