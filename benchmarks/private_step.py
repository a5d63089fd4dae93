"""A private step of one agent, against Opacus's own with its hooks and with its ghost clipping.

python benchmarks/private_step.py
"""

import copy
import tempfile
import warnings

import torch
from opacus import PrivacyEngine
from timing import Step, in_turn, mlp, report
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec as td

ROWS, BATCH = 4000, 200


def ours(model: nn.Module, x: torch.Tensor, y: torch.Tensor, ledger: str) -> Step:
    network = td.Network(td.topology.ring(1))
    optimizer = td.optim.NIDS(model.parameters(), network, 0.01)
    terms = {"batch_size": BATCH, "steps": 1000, "epsilon": 3, "delta": 1e-5, "ledger": ledger}
    private = td.privacy.PrivateGradients(model, network, [torch.arange(ROWS)], **terms)
    loss = nn.CrossEntropyLoss(reduction="none")

    def step() -> None:
        private.backward(lambda own, rows: loss(own(x[rows]), y[rows]))
        optimizer.step()

    return step


def theirs(model: nn.Module, x: torch.Tensor, y: torch.Tensor, mode: str) -> Step:
    """Its batches are drawn by indexing, which is faster than its own loader."""
    loss = nn.CrossEntropyLoss()
    model, optimizer, *more = PrivacyEngine().make_private(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), 0.01),
        criterion=loss,
        data_loader=DataLoader(TensorDataset(x, y), BATCH),
        noise_multiplier=2.0,
        max_grad_norm=1.0,
        grad_sample_mode=mode,
    )
    loss = more[0] if mode == "ghost" else loss

    def step() -> None:
        rows = (torch.rand(ROWS) < BATCH / ROWS).nonzero()[:, 0]
        optimizer.zero_grad()
        loss(model(x[rows]), y[rows]).backward()
        optimizer.step()

    return step


warnings.simplefilter("ignore")
convolutions = [nn.Conv2d(1, 16, 8, 2, 3), nn.ReLU(), nn.Conv2d(16, 32, 4, 4), nn.ReLU()]
MODELS = {
    "MLP 784-64-10": (mlp(784, 64, 10), (784,)),
    "Two convolutions": (nn.Sequential(*convolutions, nn.Flatten(), mlp(288, 32, 10)), (1, 28, 28)),
}
for title, (model, shape) in MODELS.items():
    x, y = torch.randn(ROWS, *shape), torch.randint(10, (ROWS,))
    with tempfile.TemporaryDirectory() as ledger:
        sides = {"torchdec": ours(copy.deepcopy(model), x, y, ledger)}
        for mode in ("hooks", "ghost"):
            sides[f"Opacus, {mode}"] = theirs(copy.deepcopy(model), x, y, mode)
        report(title, in_turn(sides, 20, rounds=25))
