"""Clipping, the models and arguments that are refused, and Opacus's own engine."""

import copy
from pathlib import Path

import pytest
import torch
from opacus import PrivacyEngine
from processes import on_ranks, rank
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec as td
from torchdec.privacy.randomness import Secret

X = torch.randn(40, 4, 6, generator=torch.Generator().manual_seed(0))
TERMS = {"batch_size": 40, "steps": 2, "epsilon": 1, "delta": 1e-5, "ledger": None}


def losses(model, rows):
    return model(X[rows]).flatten(1).square().sum(1)


def private(model, agents=2, shards=None, **terms):
    network = td.Network(td.topology.ring(agents))
    stacked, shards = td.Agents(model, network), shards or torch.arange(40).chunk(agents)
    return stacked, td.privacy.PrivateGradients(stacked, network, shards, **TERMS | terms)


class Calling(nn.Module):
    def __init__(self, layer, call):
        super().__init__()
        self.layer, self.call = layer, call

    def forward(self, x):
        return self.call(self.layer, x)


MODELS = {
    "mlp": lambda: nn.Sequential(nn.Flatten(), nn.Linear(24, 5), nn.ReLU(True), nn.Linear(5, 2)),
    "convolution": lambda: nn.Sequential(nn.Conv1d(4, 4, 3), nn.GroupNorm(2, 4), nn.Linear(4, 2)),
    "attention": lambda: nn.TransformerEncoderLayer(6, 2, 8, 0.0, batch_first=True),
    "used twice": lambda: Calling(nn.Linear(6, 6), lambda f, x: f(f(x[:, 0]))),
    "used outside": lambda: Calling(nn.Linear(6, 6), lambda f, x: f(x) @ f.weight),
    "no bias": lambda: nn.Sequential(nn.LayerNorm(6, bias=False), nn.Linear(6, 2, bias=False)),
    "lookup": lambda: Calling(nn.Embedding(9, 3), lambda f, x: f(x.abs().long())),
    "padded lookup": lambda: Calling(nn.Embedding(9, 3, 0), lambda f, x: f(x.abs().long())),
    "recurrent": lambda: Calling(nn.LSTM(6, 3, batch_first=True), lambda f, x: f(x)[0]),
    "rows second": lambda: Calling(nn.Linear(6, 6), lambda f, x: f(x.movedim(0, 1)).movedim(1, 0)),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_row_is_clipped_and_weighs_the_same(name, monkeypatch):
    monkeypatch.setattr(Secret, "normal", lambda _, count, *label: torch.zeros(count).double())
    shards = torch.arange(40).split([4, 36])
    agents, gradients = private(MODELS[name](), shards=shards, clip=2.0)
    with torch.no_grad():
        for parameter in agents.parameters():
            parameter.add_(torch.randn_like(parameter), alpha=0.1)
    gradients.backward(losses)
    for agent, shard in enumerate(shards):
        model, total = agents[agent], 0
        for row in shard.split(1):
            own = torch.autograd.grad(losses(model, row), list(model.parameters()))
            own = torch.cat([grad.flatten() for grad in own])
            total += own * min(1, 2 / own.norm())
        found = torch.cat([p.grad[agent].flatten() for p in agents.parameters()])
        torch.testing.assert_close(found, total / 20, rtol=1e-4, atol=1e-5)


def test_a_row_that_gives_nan_does_not_show():
    agents, gradients = private(MODELS["mlp"]())
    gradients.backward(lambda model, rows: losses(model, rows) / (rows != 7))
    assert all(parameter.grad.isfinite().all() for parameter in agents.parameters())


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.BatchNorm1d(4), "BatchNorm1d, which mixes the rows.*GroupNorm"),
        (nn.InstanceNorm1d(4, track_running_stats=True), "running_mean.*changed in a forward pass"),
        (nn.Embedding(3, 3, max_norm=9.0), "Leave out max_norm"),
        (Calling(None, lambda _, x: x - x.mean(0)), "depends on the other rows"),
    ],
)
def test_a_model_that_mixes_rows_is_refused(layer, message):
    with pytest.raises(td.InputError, match=message):
        private(nn.Sequential(nn.Linear(6, 6), layer))[1].backward(losses)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"shards": [[0, 1], [1, 2]]}, "listed twice"),
        ({"shards": [[0, 1]]}, "1 shards, but this process hosts 2"),
        ({"epsilon": 0}, "epsilon"),
        ({"noise": "pairwise"}, "no two are left to share a secret"),
    ],
)
def test_bad_arguments(terms, message):
    with pytest.raises(td.InputError, match=message):
        private(nn.Linear(6, 1), **terms)


def test_a_mean_loss_is_refused():
    with pytest.raises(td.InputError, match='reduction="none"'):
        private(nn.Linear(6, 1))[1].backward(lambda model, rows: losses(model, rows).mean())


def test_a_restarted_script_goes_on_with_what_is_left():
    for left in (2, 1):
        gradients = private(nn.Linear(6, 1), ledger="ledger", steps=2 + 9 * (left == 1))[1]
        assert gradients.steps_left == left
        gradients.backward(losses)
    assert 0.98 < gradients.epsilon_spent <= 1
    with pytest.raises(td.InputError, match="budget is used up"):
        gradients.backward(losses)
    with pytest.raises(td.InputError, match="begun with epsilon 1"):
        private(nn.Linear(6, 1), ledger="ledger", epsilon=2)
    Path("ledger/ledger-0.json").write_text("{")
    with pytest.raises(td.InputError, match="what was spent is not known"):
        private(nn.Linear(6, 1), ledger="ledger")


def test_two_users_of_one_ledger_cannot_both_spend():
    first, second = (private(nn.Linear(6, 1), ledger="ledger")[1] for _ in range(2))
    first.backward(losses)
    with pytest.raises(td.InputError, match="Another job has spent"):
        second.backward(losses)


def with_opacus(model, optimizer, x):
    model, optimizer, _ = PrivacyEngine().make_private(
        module=model,
        optimizer=optimizer,
        data_loader=DataLoader(TensorDataset(x), len(x)),
        noise_multiplier=0.0,
        max_grad_norm=0.1,
        poisson_sampling=False,
    )
    for _ in range(5):
        optimizer.zero_grad()
        model(x).square().mean().backward()
        optimizer.step()


def opacus_on_a_rank(model):
    network = td.Network(td.topology.ring(2))
    with_opacus(model, td.optim.AllReduce(model.parameters(), network, 0.5), X.chunk(2)[rank()])
    return model.weight.tolist()


@pytest.mark.filterwarnings("ignore")
def test_opacus_wraps_our_optimizers():
    pooled = nn.Linear(6, 1)
    found = on_ranks(2, opacus_on_a_rank, copy.deepcopy(pooled).requires_grad_())
    with_opacus(pooled, torch.optim.SGD(pooled.parameters(), 0.5), X)
    torch.testing.assert_close(torch.tensor(found[1]), pooled.weight.detach())


@pytest.mark.filterwarnings("ignore")
def test_opacus_is_refused_on_stacked_agents():
    network = td.Network(td.topology.ring(4))
    agents = td.Agents(nn.Linear(6, 1), network)
    with pytest.raises(td.InputError, match="td.privacy"):
        with_opacus(agents, td.optim.NIDS(agents.parameters(), network, 0.1), X[:4])


def test_a_parameter_that_the_loss_holds_itself_gets_its_gradient(monkeypatch):
    monkeypatch.setattr(Secret, "normal", lambda _, count, *label: torch.zeros(count).double())
    model, network = nn.Linear(6, 1, bias=False), td.Network(td.topology.ring(1))
    weight, terms = model.weight, TERMS | {"clip": 1e4}
    gradients = td.privacy.PrivateGradients(model, network, [torch.arange(40)], **terms)
    gradients.backward(lambda own, rows: losses(own, rows) + 9 * weight.sum())
    (true,) = torch.autograd.grad(losses(model, torch.arange(40)).mean() + 9 * weight.sum(), weight)
    torch.testing.assert_close(weight.grad, true)
