"""Least squares in which each agent also has a linear constraint that no other agent knows.

python trainers/constrained.py, or torchrun --nproc-per-node 2 trainers/constrained.py
"""

import argparse

import torch

import torchdec as td

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=3000)
steps = parser.parse_args().steps

network = td.Network(td.topology.random(10, 25, directed=True))
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
a, b, normals = (torch.randn(10, *shape)[network.local] for shape in [(30, 20), (30, 1), (20,)])

x = network.parameter(torch.zeros(len(network.local), 20))
lipschitz = network.gather(torch.linalg.matrix_norm(a, 2) ** 2).max().item()
lr = td.optim.auto_lr(td.optim.PGExtraPush, network.topology, lipschitz)
optimizer = td.optim.PGExtraPush([x], network, lr, prox=td.prox.HalfSpace(normals, -0.5))
with td.Logger("runs/constrained", optimizer) as logger:
    for step in range(steps):
        optimizer.zero_grad()
        losses = (a @ x[..., None] - b).square().sum((1, 2)) / 2
        losses.sum().backward()
        optimizer.step()
        logger.log(step, loss=losses)

everyone = network.gather(x)
violation = network.gather(normals @ everyone.mean(0) + 0.5).max().clamp_min(0)
if network.rank == 0:
    print(f"disagreement {everyone.std(0).norm():.1e}, worst violation {violation:.1e}")
