"""Decentralized training under PyTorch Lightning.

torchrun --nproc-per-node 2 trainers/with_lightning.py
"""

import os

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader

import torchdec as td
from torchdec.integrations.lightning import DecentralizedStrategy

x, y = map(torch.tensor, load_digits(return_X_y=True))
x = x.float() / 16


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        network = td.Network(td.topology.ring(self.trainer.world_size, directed=True))
        return td.optim.Adam(self.parameters(), network, lr=0.01)

    def train_dataloader(self) -> DataLoader:
        ranks = self.trainer.world_size
        rows = td.data.partition(y, ranks, "sorted")[self.global_rank]
        return DataLoader(list(zip(x[rows], y[rows], strict=True)), 32, shuffle=True)

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        loss = nn.functional.cross_entropy(self.net(batch[0]), batch[1])
        self.curves.log(self.global_step, loss=loss)
        return loss

    def on_train_start(self) -> None:
        self.curves = td.Logger("runs/lightning", self.trainer.optimizers[0], every=10)

    def on_train_end(self) -> None:
        self.curves.close()


strategy, ranks = DecentralizedStrategy(own_data=True), int(os.environ.get("WORLD_SIZE", 2))
trainer = lightning.Trainer(strategy=strategy, accelerator="cpu", devices=ranks, max_epochs=5)
trainer.fit(Classifier())
accuracy = (strategy.consensus_model().net(x).argmax(1) == y).float().mean()
trainer.print(f"accuracy on all digits: {accuracy:.1%}")
