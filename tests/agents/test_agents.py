import copy
import pickle

import pytest
import torch
from processes import on_ranks
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchdec as td

pytestmark = pytest.mark.filterwarnings("ignore:This model has BatchNorm")


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.lstm, self.head = (
            nn.Embedding(9, 4),
            nn.LSTM(4, 4, batch_first=True),
            nn.Linear(4, 9),
        )
        self.head.weight = self.embed.weight

    def forward(self, tokens):
        return self.head(self.lstm(self.embed(tokens))[0])


class Branching(nn.Linear):
    def forward(self, x):
        return super().forward(x) if x.sum() > 0 else -super().forward(x)


class Stateful(nn.Linear):
    last = 0

    def __init__(self):
        super().__init__(4, 2)

    def forward(self, x):
        output = super().forward(x) + self.last
        self.last = output.detach()
        return output


class Pair(nn.Bilinear):
    def forward(self, left, *, right, scale):
        output = super().forward(left, right) * scale
        return {"output": output, "parts": (output.sum(), left)}


def convolutional(*middle):
    return nn.Sequential(
        nn.Conv2d(2, 4, 3), *middle, nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(16, 2)
    )


MODELS = {
    "mlp": (
        lambda: nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 2, bias=False)),
        (5, 6, 4),
    ),
    "layer norm": (lambda: nn.Sequential(nn.Linear(4, 3), nn.LayerNorm(3)), (5, 4)),
    "cnn": (convolutional, (5, 2, 6, 6)),
    "batch norm": (lambda: convolutional(nn.BatchNorm2d(4, momentum=None)), (5, 2, 6, 6)),
    "attention": (lambda: nn.TransformerEncoderLayer(4, 2, 8, 0, batch_first=True), (5, 6, 4)),
    "lstm": (Recurrent, (5, 6)),
    "embedding": (lambda: nn.Sequential(nn.Embedding(9, 3), nn.Linear(3, 2)), (5, 6)),
    "padded embedding": (lambda: nn.Embedding(9, 3, padding_idx=2), (5, 6)),
    "hidden state": (Stateful, (5, 4)),
    "branching": (lambda: Branching(4, 2), (5, 4)),
}


@pytest.mark.parametrize("name", MODELS)
def test_agents_equal_separate_modules(name):
    build, shape = MODELS[name]
    model, network = build().double(), td.Network(td.topology.ring(3))
    agents, copies = td.Agents(model, network), [copy.deepcopy(model) for _ in range(3)]
    for key, stacked in agents.module.named_parameters():
        stacked.data.add_(0.1 * torch.randn_like(stacked))
        for row, own in zip(stacked, copies, strict=True):
            own.get_parameter(key).data.copy_(row)
    tokens = name.endswith(("lstm", "embedding"))
    x = torch.randint(9, (3, *shape)) if tokens else torch.randn(3, *shape).double()
    for training in (True, True, False):
        output = agents.train(training)(x)
        expected = torch.stack(
            [own.train(training)(row) for own, row in zip(copies, x, strict=True)]
        )
        torch.testing.assert_close(output, expected)
        (output.sin().sum() + expected.sin().sum()).backward()
    for key, stacked in agents.module.named_parameters():
        torch.testing.assert_close(
            stacked.grad, torch.stack([c.get_parameter(key).grad for c in copies])
        )
    consensus = td.consensus_model(agents, network)
    for key, mean in consensus.state_dict().items():
        rows = torch.stack([own.state_dict()[key] for own in copies])
        if key.endswith("running_var"):
            means = torch.stack([own.state_dict()[key.replace("_var", "_mean")] for own in copies])
            rows = rows + means.var(0, correction=0)
        torch.testing.assert_close(mean, rows.double().mean(0).to(rows.dtype))
    model.load_state_dict(consensus.state_dict())
    model.last = consensus.last = 0
    torch.testing.assert_close(consensus.eval()(x[0]), model.eval()(x[0]))


def test_several_inputs_and_outputs():
    model, (left, right) = Pair(2, 2, 3), torch.randn(2, 4, 5, 2)
    result = td.Agents(model, td.Network(td.topology.ring(4)))(left, right=right, scale=2)
    torch.testing.assert_close(result["output"], model(left, right=right, scale=2)["output"])
    assert result["parts"][0].shape == (4,)


class Noisy(nn.Linear):
    def forward(self, x):
        return nn.functional.dropout(super().forward(x))


def dropped_out():
    torch.manual_seed(0)
    network = td.Network(td.topology.ring(4), timeout=60)
    middles = [[nn.Dropout()], [nn.LayerNorm(50), nn.Dropout()], [Noisy(50, 50)]]
    stacks = [td.Agents(nn.Sequential(nn.Linear(2, 50), *middle), network) for middle in middles]
    x = torch.ones(len(network.local), 1, 2)
    return torch.stack([network.gather(agents(x) == 0) for agents in stacks for _ in range(2)])


def test_each_agent_has_its_own_dropout_masks_wherever_it_is():
    masks = dropped_out()
    assert len(masks.flatten(0, 1).unique(dim=0)) == 6 * 4
    assert all(torch.equal(masks, spread) for spread in on_ranks(3, dropped_out))


def train_and_look(look):
    torch.manual_seed(0)
    network = td.Network(td.topology.ring(4, directed=True), timeout=60)
    agents = td.Agents(nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout()), network)
    optimizer = td.optim.ExtraPush(agents.parameters(), network, 0.1)
    for _ in range(4):
        optimizer.zero_grad()
        agents(torch.randn(4, 6, 2)[network.local]).square().mean().backward()
        optimizer.step()
        if look:
            td.consensus_model(agents, network).eval()(torch.ones(1, 2))
    return agents.state_dict()


def test_exporting_the_consensus_leaves_training_unchanged():
    torch.testing.assert_close(
        *(on_ranks(2, train_and_look, look) for look in (False, True)), rtol=0, atol=0
    )


def test_the_consensus_can_keep_zeros():
    agents = td.Agents(nn.Linear(2, 1, bias=False), network := td.Network(td.topology.ring(2)))
    agents.module.weight.data = torch.tensor([[[0.0, 1]], [[0.5, 2]]])
    assert td.consensus_model(agents, network, keep_zeros=True).weight.tolist() == [[0, 1.5]]


def test_an_input_without_the_agents_dimension_is_refused():
    with pytest.raises(td.InputError, match=r"3 agents.*\[8, 2\]"):
        td.Agents(nn.Linear(2, 2), td.Network(td.topology.ring(3)))(torch.zeros(8, 2))


@pytest.mark.parametrize("agents", [1, 3])
def test_a_model_without_randomness_leaves_the_scripts_random_numbers_alone(agents):
    stacked, before = (
        td.Agents(nn.LayerNorm(2), td.Network(td.topology.ring(agents))),
        torch.get_rng_state(),
    )
    stacked(torch.ones(agents, 4, 2))
    assert torch.equal(torch.get_rng_state(), before)


class Recomputing(nn.Sequential):
    def forward(self, x):
        return checkpoint(self[1], self[0](x), use_reentrant=self.reentrant)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("count", [1, 3])
def test_recomputation_is_right_inside_and_outside(count, reentrant):
    layers, network = [nn.Linear(2, 9), nn.Dropout()], td.Network(td.topology.ring(count))
    inside, x = Recomputing(*layers), torch.ones(count, 4, 2, requires_grad=True)
    inside.reentrant = reentrant
    within, whole = td.Agents(inside, network), td.Agents(nn.Sequential(*layers), network)
    for agents, output in [
        (within, within(x)),
        (whole, checkpoint(whole, x, use_reentrant=reentrant)),
    ]:
        output.sum().backward()
        assert torch.equal(agents.module[0].bias.grad, 2.0 * (output != 0).sum(1))


def test_randomness_may_start_late():
    class Ramp(nn.Linear):
        def forward(self, x):
            return nn.functional.dropout(x, self.p) if self.p else x

    agents = td.Agents(Ramp(1, 1), td.Network(td.topology.ring(3)))
    for agents.module.p in (0, 0.5):
        output = agents(torch.ones(3, 99))
    assert output.unique().tolist() == [0, 2]


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_complex_buffers_and_weight_norm():
    model, network = nn.utils.weight_norm(nn.Linear(2, 2)), td.Network(td.topology.ring(3))
    model.register_buffer("turns", torch.tensor([0.6 + 0.8j]))
    agents, x = td.Agents(model, network), torch.randn(3, 4, 2)
    torch.testing.assert_close(agents(x), model(x))
    torch.testing.assert_close(td.consensus_model(agents, network).turns, model.turns)


def test_copies_and_assigned_parameters_stay_stacked():
    agents = td.Agents(nn.Linear(2, 2), network := td.Network(td.topology.ring(3)))
    agents.load_state_dict(copy.deepcopy(agents.state_dict()), assign=True)
    x = network.parameter(torch.eye(3))
    copies = [copy.deepcopy(x), pickle.loads(pickle.dumps(x))]
    td.optim.NIDS([*agents.parameters(), *copies], network, 0.1)
    assert all(torch.equal(own, x) for own in copies)
