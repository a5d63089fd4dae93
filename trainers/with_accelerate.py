"""Decentralized training under Accelerate.

torchrun --nproc-per-node 2 trainers/with_accelerate.py
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec as td
from torchdec.integrations.accelerate import DecentralizedAccelerator

accelerator = DecentralizedAccelerator(cpu=True, own_data=True)
ranks = accelerator.num_processes
x, y = map(torch.tensor, load_digits(return_X_y=True))
x = x.float() / 16
rows = td.data.partition(y, ranks, "sorted")[accelerator.process_index]

network = td.Network(td.topology.ring(ranks, directed=True))
model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
optimizer = td.optim.Adam(model.parameters(), network, lr=0.01)
loader = DataLoader(TensorDataset(x[rows], y[rows]), 32, shuffle=True)
model, optimizer, loader = accelerator.prepare(model, optimizer, loader)

with td.Logger("runs/accelerate", optimizer, every=10) as logger:
    for step, (inputs, labels) in enumerate(batch for _ in range(5) for batch in loader):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(inputs), labels)
        accelerator.backward(loss)
        optimizer.step()
        logger.log(step, loss=loss)
accuracy = (td.consensus_model(model, network)(x).argmax(1) == y).float().mean()
accelerator.print(f"accuracy on all digits: {accuracy:.1%}")
