"""A support vector machine on rows that eight agents hold, each mostly of one class.

python trainers/solve_svm.py, or torchrun --nproc-per-node 2 trainers/solve_svm.py
"""

import torch
from sklearn.datasets import load_breast_cancer

import torchdec as td

network = td.Network(td.topology.ring(8, directed=True))
rows, labels = map(torch.tensor, load_breast_cancer(return_X_y=True))
rows, signs = (rows - rows.mean(0)) / rows.std(0), 2.0 * labels.double() - 1
own = labels.argsort(stable=True)[:568].view(8, 71)[network.local]

agents = td.Agents(torch.nn.Linear(30, 1).double(), network)
weight, bias = agents.parameters()
hinge = td.Term(td.prox.Hinge(1 / 71), lambda: 1 - signs[own] * agents(rows[own])[..., 0])
result = td.solve(
    lambda: 0.05 * weight.square().sum((1, 2)), [weight, bias], network, terms=[hinge]
)

model = td.consensus_model(agents, network)
accuracy = (model(rows)[:, 0].sign() == signs).double().mean()
if network.rank == 0:
    print(f"{result.message} {result.gradients} gradients, accuracy {accuracy:.1%}")
