"""BatchNorm on unlike shards."""

import copy
import warnings
from pathlib import Path

import pytest
import torch
from processes import on_ranks, summary
from torch import nn

import torchdec as td

X = torch.randn(4, 50, 3, generator=torch.Generator().manual_seed(0)).double()
X += 3 * torch.arange(4)[:, None, None]


def test_the_exported_statistics_are_the_pooled_ones():
    agents = td.Agents(nn.BatchNorm1d(3, momentum=None).double(), td.Network(td.topology.ring(4)))
    agents(X)
    with pytest.warns(UserWarning, match="mix_batch_norm"):
        model = td.consensus_model(agents, agents.network)
    torch.testing.assert_close(model.running_mean, X.mean((0, 1)))
    torch.testing.assert_close(model.running_var, X.var((0, 1)), rtol=0.01, atol=0)


def settle(lr, steps, stop=None):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)).double()
    network = td.Network(td.topology.random(4, 6, directed=True), timeout=60)
    agents = td.Agents(model, network)
    optimizer = td.optim.Adam(agents.parameters(), network, lr)
    td.mix_batch_norm(agents, optimizer)
    for _ in range(td.load_checkpoint("saved", agents, optimizer), stop or steps):
        optimizer.zero_grad()
        (output := agents(X[network.local])).square().sum().backward()
        optimizer.step()
    if stop:
        td.save_checkpoint("saved", stop, agents, optimizer)
    return model, agents, output


@pytest.mark.long
def test_outputs_and_gradients_become_those_of_the_pooled_batch():
    with warnings.catch_warnings(action="error"):
        model, agents, output = settle(0.0, 300)
        exported = td.consensus_model(agents, agents.network)
    (pooled := copy.deepcopy(model))(X.flatten(0, 1)).square().sum().backward()
    torch.testing.assert_close(output.flatten(0, 1), model(X.flatten(0, 1)))
    for ours, theirs in zip(agents.parameters(), pooled.parameters(), strict=True):
        torch.testing.assert_close(ours.grad.sum(0), theirs.grad)
    assert type(exported[1]) is nn.BatchNorm1d
    assert list(exported.state_dict()) == list(model.state_dict())


def outputs(stop):
    return settle(0.01, 12, stop)[2].detach()


def test_processes_and_checkpoints_change_nothing():
    whole = outputs(None)
    on_ranks(2, outputs, 5)
    torch.testing.assert_close(torch.cat(on_ranks(3, outputs, None)), whole)


@pytest.mark.long
def test_an_mlp_on_sorted_digits_is_as_good_as_on_the_pooled_data(cli):
    Path("net.py").write_text(
        "from torch.nn import *\n"
        "def net(): return Sequential(Linear(64, 64), BatchNorm1d(64), ReLU(), Linear(64, 10))\n"
    )
    words = ["train", "model.name=net.py:net", "prox=null", "topology=exponential"]
    words += ["train={steps: 400, eval_every: 400}"]
    assert "train.batch_norm=mixed" in cli(*words, "train.steps=1")[1]
    assert "warning" not in cli(*words, "train.batch_norm=mixed", "out=run")[1]
    assert (
        "warning" not in cli(*words, "topology.agents=1", "train.batch_size=256", "out=pooled")[1]
    )
    assert summary()["worst_agent_accuracy"] > summary("pooled")["test_accuracy"] - 0.02


def test_without_running_statistics_evaluation_goes_by_the_pooled_batch():
    layer, network = nn.BatchNorm1d(3, track_running_stats=False), td.Network(td.topology.ring(4))
    agents = td.Agents(layer.double(), network)
    td.mix_batch_norm(agents, optimizer := td.optim.NIDS(agents.parameters(), network, 0.0))
    for _ in range(100):
        agents(X), optimizer.step()
    torch.testing.assert_close(agents.eval()(X).flatten(0, 1), layer.eval()(X.flatten(0, 1)))


def test_a_mixed_layer_that_is_told_not_to_track_keeps_its_statistics():
    agents = td.Agents(nn.BatchNorm1d(3).double(), network := td.Network(td.topology.ring(4)))
    td.mix_batch_norm(agents, td.optim.NIDS(agents.parameters(), network, 0.0))
    agents.module.track_running_stats = False
    agents(X)
    assert not agents.module.running_mean.any()


@pytest.mark.parametrize("tracks", [True, False])
@pytest.mark.long
def test_every_model_with_batch_norm_gets_one_warning(tracks):
    """Even where the statistics hardly differ, as a ResNet's on shards sorted by label."""
    from torchvision.models import resnet18

    model = resnet18(norm_layer=lambda size: nn.BatchNorm2d(size, track_running_stats=tracks))
    agents = td.Agents(model, td.Network(td.topology.ring(2)))
    with pytest.warns(UserWarning, match="mix_batch_norm") as said, torch.no_grad():
        for _ in range(3):
            agents(torch.randn(2, 2, 3, 8, 8))
        td.consensus_model(agents, agents.network)
    assert len(said) == 1
