"""One agent per process, each with a few of the ten digits, on a directed ring.

torchrun --nproc-per-node 4 trainers/digits.py
"""

import argparse
import os

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchdec as td

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1000)
steps = parser.parse_args().steps

network = td.Network(td.topology.ring(int(os.environ.get("WORLD_SIZE", 1)), directed=True))
digits = load_digits()
x, y = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
shard = td.data.partition(y[:1500], network.size, "sorted")[network.rank]

model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
optimizer = td.optim.PGExtraPush(
    model.parameters(), network, lr=0.02, momentum=0.9, prox=td.prox.L1(1e-4)
)
with td.Logger("runs/digits", optimizer) as logger:
    for step in range(steps):
        batch = shard[torch.randint(len(shard), (32,))]
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(x[batch]), y[batch])
        loss.backward()
        optimizer.step()
        logger.log(step, loss=loss)

accuracy = (model(x[1500:]).argmax(1) == y[1500:]).float().mean()
print(f"agent {network.rank} saw {y[shard].unique().tolist()} and scores {accuracy:.1%} on all ten")
