"""`Agents` acts as separate deep copies do, whatever the module gets up to."""

import copy
import dataclasses
import pickle
import random
import warnings

import pytest
import torch
from torch import distributions, nn
from torch.ao.quantization import PerChannelMinMaxObserver
from torch.utils.checkpoint import checkpoint

import torchdec as td

WIDTH, AGENTS = 4, 3
pytestmark = pytest.mark.filterwarnings("ignore:.*deprecated", "ignore:This model has BatchNorm")


def network():
    return td.Network(td.topology.ring(AGENTS))


class Part(nn.Linear):
    """A linear layer, then `act(self, h, tokens)`."""

    def __init__(self, act):
        super().__init__(WIDTH, WIDTH)
        self.act, self.table = act, nn.Parameter(torch.randn(5, WIDTH))
        self.register_buffer("level", torch.zeros(WIDTH))
        self.register_buffer("late", None)
        self.plain, self.extras, self.calls = torch.zeros(WIDTH), [], 0
        self.observer, self.norm = PerChannelMinMaxObserver(ch_axis=1), nn.BatchNorm1d(WIDTH)

    def forward(self, h, tokens):
        return self.act(self, super().forward(h).tanh(), tokens)


def reversing(self, h, tokens):
    if h.requires_grad:
        h.register_hook(lambda grad: -grad)
    return h * 2


def keeping_a_loss(self, h, tokens):
    self.aux_loss = h.square().mean()
    return h


def listing_a_loss(self, h, tokens):
    self.extras.append(h.sum())
    return h


def in_place(self, h, tokens):
    self.level.lerp_(h.detach().mean(0), 0.5)
    return h - self.level.clone()


def rebinding(self, h, tokens):
    self.level = self.level + h.detach().mean(0)
    self.late = h.detach()[: 1 + (self.late is not None)]
    return h * self.level + self.late.sum()


def plain_state(self, h, tokens):
    self.plain.add_(h.detach().mean(0).float())
    self.calls += 1
    return h * self.calls + self.plain.to(h.dtype)


def observing(self, h, tokens):
    return self.observer(h) + self.observer.max_val.clone()


ACTS = [
    reversing,
    keeping_a_loss,
    listing_a_loss,
    in_place,
    rebinding,
    plain_state,
    observing,
    lambda self, h, tokens: h,
    lambda self, h, tokens: self.norm(h),
    lambda self, h, tokens: h if h.sum() > 0 else -h,
    lambda self, h, tokens: h + nn.functional.embedding(tokens, self.table),
    lambda self, h, tokens: h + nn.functional.embedding(tokens, self.table, sparse=True),
    lambda self, h, tokens: (
        h + nn.functional.embedding(tokens, self.table, scale_grad_by_freq=True)
    ),
    lambda self, h, tokens: h + torch.embedding(self.table, tokens, 2),
    lambda self, h, tokens: h + nn.functional.embedding_bag(tokens[None], self.table, sparse=True),
    lambda self, h, tokens: checkpoint(lambda x: (x @ self.weight).sin(), h, use_reentrant=False),
]
HOOKS = [
    lambda layer: layer.register_forward_hook(lambda _, x, y: y + 1),
    lambda layer: layer.register_forward_pre_hook(lambda _, x: (x[0] / 2, x[1])),
    lambda layer: layer.register_full_backward_pre_hook(lambda _, g: (g[0] / g[0].norm(),)),
    lambda layer: layer.register_full_backward_hook(lambda _, g, __: (g[0] / g[0].norm(), None)),
]


@dataclasses.dataclass(frozen=True)
class Batch:
    x: torch.Tensor
    tokens: torch.Tensor
    name: str = "batch"


class Box:
    def __init__(self, x):
        self.inner = {"x": x}


OUTPUTS = [
    (lambda h: h, lambda out: out),
    (lambda h: {"a": [h, h.sum()]}, lambda out: out["a"][0]),
    (lambda h: Batch(h, h.argmax(-1)), lambda out: out.x),
    (Box, lambda out: out.inner["x"]),
    (lambda h: distributions.Normal(h, 2.0), lambda out: out.log_prob(torch.tensor(1.0))),
    (lambda h: distributions.Categorical(logits=h), lambda out: out.entropy()),
    (
        lambda h: distributions.MultivariateNormal(h, torch.diag(h[0].exp())),
        lambda out: out.log_prob(torch.ones(WIDTH)),
    ),
]


class Awkward(nn.Module):
    def __init__(self, rng):
        super().__init__()
        self.parts = nn.ModuleList(Part(rng.choice(ACTS)) for _ in range(rng.randint(1, 3)))
        if rng.random() < 0.3:
            self.parts[-1].weight = self.parts[0].weight
        if rng.random() < 0.3:
            rng.choice(HOOKS)(rng.choice(self.parts))
        self.wrap, self.unwrap = rng.choice(OUTPUTS[: rng.choice([2, None])])

    def forward(self, batch):
        h = batch.x
        for part in self.parts:
            h = part(h, batch.tokens)
        return self.wrap(h)

    def loss(self, output):
        extras = [loss for p in self.parts for loss in [*p.extras, getattr(p, "aux_loss", None)]]
        for part in self.parts:
            part.extras.clear()
        return self.unwrap(output).sin().sum() + sum(x.sum() for x in extras if x is not None)


def unlike_copies(model):
    agents, copies = td.Agents(model, network()), [copy.deepcopy(model) for _ in range(AGENTS)]
    for key, stacked in agents.module.named_parameters():
        stacked.data.add_(0.1 * torch.randn_like(stacked))
        for row, own in zip(stacked, copies, strict=True):
            dict(own.named_parameters())[key].data.copy_(row)
    return agents, copies


def assert_same_gradients(agents, copies):
    for key, stacked in agents.module.named_parameters():
        grads = [dict(own.named_parameters())[key].grad for own in copies]
        if any(grad is not None for grad in grads):
            torch.testing.assert_close(stacked.grad, torch.stack([g.to_dense() for g in grads]))
        else:
            assert stacked.grad is None


@pytest.mark.parametrize("seed", range(80))
@pytest.mark.long
def test_random_modules_equal_separate_copies(seed):
    agents, copies = unlike_copies(Awkward(random.Random(seed)).double())
    for training in (True, True, False, True):
        x = torch.randn(AGENTS, 6, WIDTH, dtype=torch.float64, requires_grad=True)
        tokens = torch.randint(5, (AGENTS, 6))
        ours = agents.train(training)(Batch(x, tokens))
        theirs = [
            own.train(training)(Batch(*pair)) for own, *pair in zip(copies, x, tokens, strict=True)
        ]
        unwrap = agents.module.unwrap
        torch.testing.assert_close(unwrap(ours), torch.stack([unwrap(out) for out in theirs]))
        agents.module.loss(ours).backward()
        sum(own.loss(out) for own, out in zip(copies, theirs, strict=True)).backward()
        assert_same_gradients(agents, copies)
    for key, stacked in agents.module.named_buffers():
        torch.testing.assert_close(stacked, torch.stack([own.get_buffer(key) for own in copies]))
    td.consensus_model(agents, agents.network)(Batch(x[0], tokens[0]))


class Doubling(torch.autograd.Function):
    """Its rule for vmap forgets the doubling."""

    @staticmethod
    def forward(x):
        return x.clone()

    @staticmethod
    def setup_context(ctx, inputs, output):
        pass

    @staticmethod
    def backward(ctx, grad):
        return 2 * grad

    @staticmethod
    def vmap(info, dims, x):
        return x.clone(), dims[0]


def test_a_fault_of_vmap_that_no_list_knows_is_found_by_trial():
    agents, copies = unlike_copies(Part(lambda self, h, tokens: Doubling.apply(h)))
    x = torch.randn(AGENTS, 6, WIDTH)
    agents(x, None).sum().backward()
    sum(own(row, None).sum() for own, row in zip(copies, x, strict=True)).backward()
    assert_same_gradients(agents, copies)


def test_an_ordinary_module_stays_on_the_fast_path():
    calls = []
    model = nn.Sequential(nn.Embedding(5, 4), nn.LayerNorm(4), nn.Dropout(), nn.Linear(4, 2))
    model[1].forward = lambda x: calls.append(0) or x
    agents, tokens = td.Agents(model, network()), torch.randint(5, (AGENTS, 6))
    agents(tokens), calls.clear(), agents(tokens)
    assert len(calls) == 1


@pytest.mark.parametrize("index", [5, -1])
def test_a_bad_index_is_an_error_on_any_pass(index):
    agents = td.Agents(nn.Embedding(4, 3), network())
    agents(torch.zeros(AGENTS, 2, dtype=torch.long))
    with pytest.raises(IndexError):
        agents(torch.tensor([[0, 0], [0, index], [0, 0]]))


@pytest.mark.parametrize(
    "convert", [torch.jit.script, lambda m: torch.jit.trace(m, torch.ones(5, 4))]
)
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_torchscript(convert):
    plain = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Linear(3, 1))
    scripted = convert(copy.deepcopy(plain))
    plain.load_state_dict(scripted.state_dict())
    x, results = torch.randn(AGENTS, 5, 4), []
    for model in (plain, scripted):
        agents = td.Agents(model, network())
        optimizer = td.optim.NIDS(agents.parameters(), agents.network, 0.1)
        for _ in range(3):
            optimizer.zero_grad()
            (agents(x) - x[..., :1]).square().mean().backward()
            optimizer.step()
        results.append(td.consensus_model(agents, agents.network).state_dict())
    torch.testing.assert_close(*results)


class Remembering(nn.Linear):
    hidden = None

    def forward(self, x):
        self.hidden = super().forward(x) + (0 if self.hidden is None else self.hidden)
        return self.hidden


def test_a_script_may_detach_each_agents_hidden_state():
    (agents, copies), x = unlike_copies(Remembering(2, 2)), torch.randn(AGENTS, 5, 2)
    for _ in range(3):
        theirs = torch.stack([own(row) for own, row in zip(copies, x, strict=True)])
        torch.testing.assert_close(agents(x), theirs)
        for module in (agents.module, *copies):
            module.hidden = module.hidden.detach()
    for twin in (copy.deepcopy(agents), pickle.loads(pickle.dumps(agents))):
        torch.testing.assert_close(twin(x), 4 * theirs / 3)


def test_outputs_of_unlike_shapes_are_refused():
    agents = td.Agents(Part(lambda self, h, tokens: h[: int(tokens)]), network())
    with pytest.raises(td.InputError, match="cannot be stacked"):
        agents(torch.ones(AGENTS, 6, WIDTH), torch.arange(AGENTS))


def test_agents_can_be_pickled_after_a_fast_pass():
    agents = td.Agents(nn.Sequential(nn.LayerNorm(2), nn.Dropout(0)), network())
    output = agents(x := torch.randn(AGENTS, 5, 2))
    torch.testing.assert_close(pickle.loads(pickle.dumps(agents))(x), output)


def test_the_consensus_of_an_averaged_copy_is_plain():
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3))
    agents = td.Agents(model, network())
    averaged = torch.optim.swa_utils.AveragedModel(agents, use_buffers=True)
    averaged.update_parameters(agents)
    torch.testing.assert_close(
        td.consensus_model(averaged, agents.network).state_dict(), model.state_dict()
    )


@pytest.mark.parametrize("middle", [nn.ReLU(), nn.LayerNorm(64), nn.BatchNorm1d(64)])
def test_a_frozen_base_is_stored_once(middle):
    model = nn.Sequential(nn.Linear(64, 64).requires_grad_(False), middle, nn.Linear(64, 1))
    agents, x = td.Agents(model, network()).double(), torch.randn(AGENTS, 5, 64).double()
    base, optimizer = (
        agents.module[0].weight,
        td.optim.NIDS(agents.parameters(), agents.network, 0.1),
    )
    torch.testing.assert_close(agents(x)[1], model.double()(x[1]))
    td.save_checkpoint("saved", 1, agents, optimizer)
    td.load_checkpoint("saved", agents, optimizer)
    agents.load_state_dict(copy.deepcopy(agents.state_dict()))
    assert base.untyped_storage().nbytes() == 64 * 64 * 8
    base.requires_grad_()
    agents(x).square().sum().backward()
    optimizer.step()
    assert not torch.equal(base[0], base[1])
    fresh = td.Agents(model, agents.network)
    fresh.load_state_dict(agents.state_dict())
    assert torch.equal(fresh.module[0].weight, base)


def test_decay_groups_chosen_by_stacked_dimensions_get_a_warning():
    agents = td.Agents(nn.Linear(2, 2), network())

    def build(dimensions):
        vectors, others = (
            [p for p in agents.parameters() if (dimensions(p) < 2) == k] for k in (1, 0)
        )
        groups = [{"params": others, "weight_decay": 0.1}, {"params": vectors}]
        td.optim.Adam(groups, agents.network)

    with pytest.warns(UserWarning, match=r"p\[0\].ndim"):
        build(lambda p: p.ndim)
    with warnings.catch_warnings(action="error"):
        build(lambda p: p[0].ndim)


def test_a_hook_that_is_first_reached_on_a_later_batch_runs_once_per_agent():
    calls = []

    class Hooked(nn.Linear):
        def forward(self, x):
            h = super().forward(x)
            if h.requires_grad and len(x) == 2:
                h.register_hook(lambda grad: calls.append(grad.shape) or 2 * grad)
            return h

    agents = td.Agents(Hooked(3, 1), td.Network(td.topology.ring(4)))
    for rows in (5, 2):
        agents.zero_grad()
        agents(torch.ones(4, rows, 3)).sum().backward()
    assert calls == [(2, 1)] * 4 and agents.module.bias.grad.tolist() == [[4]] * 4
