"""LocalAdam, DiLoCo, the sparse codec, and AllReduce on the same exact mean."""

import copy
import functools

import numpy as np
import pytest
import torch
from processes import on_ranks
from torch import nn

import torchdec as td
from torchdec.optim import AllReduce, DiLoCo, LocalAdam, Quantize, Sparse

RING = td.topology.ring(6, directed=True)


class Unlike:
    """Each agent has its own curvature, from 0.1 to 10, and its own target for each entry."""

    def __init__(self, method, graph=RING, lr=0.01, length=6000, width=100, **options):
        rng, self.network = torch.Generator().manual_seed(0), td.Network(graph, timeout=60)
        h = 10 ** (2 * torch.rand(graph.size, width, generator=rng) - 1)
        t = 3 * torch.randn(graph.size, width, generator=rng) + 1
        self.best, local = (h * t).sum(0) / h.sum(0), self.network.local
        self.h, self.t = h[local], t[local]
        self.x = self.network.parameter(torch.zeros(len(local), width))
        self.optimizer = method([self.x], self.network, lr, **options)
        self.length, self.lr, self.step = length, lr, 0

    def steps(self, count):
        for self.step in range(self.step + 1, self.step + count + 1):  # noqa: B020
            share = (1 + np.cos(np.pi * (self.step - 1) / self.length)) / 2
            self.optimizer.param_groups[0]["lr"] = float(self.lr * share)
            self.x.grad = self.h * (self.x.detach() - self.t)
            self.optimizer.step()
        return self.x.detach().clone()

    def error(self):
        x = self.steps(self.length - self.step)
        return float((x - self.best).norm(dim=1).max() / self.best.norm())


@pytest.mark.parametrize(
    ("graph", "options"),
    [
        (RING, {"local_steps": 20}),
        (RING, {"local_steps": 4, "compression": Sparse()}),
        (td.topology.complete(6), {"compression": Quantize(4), "max_grad_norm": 10.0}),
    ],
)
@pytest.mark.long
def test_local_adam_reaches_the_optimum_of_unlike_agents(graph, options):
    assert Unlike(LocalAdam, graph, **options).error() < 0.01


def test_diloco_does_not():
    assert Unlike(DiLoCo, length=300, lr=0.1, weight_decay=0).error() > 0.3


@pytest.mark.long
def test_an_agent_that_takes_a_quarter_of_the_steps_keeps_its_share():
    run = Unlike(LocalAdam, length=3000, lr=0.02)
    for step in range(3000):
        run.optimizer.resting = np.arange(6) == 2 if step % 20 >= 5 else None
        run.steps(1)
    assert run.error() < 0.01


def small_model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).double()


def batch(step, agents=3):
    rng = torch.Generator().manual_seed(step)
    x = torch.randn(agents, 5, 3, generator=rng).double() + torch.arange(agents)[:, None, None]
    return x, torch.randn(agents, 5, 2, generator=rng).double()


def train(method, steps, agents=3, **options):
    network = td.Network(td.topology.ring(agents, directed=True))
    model = td.Agents(small_model(), network)
    optimizer = method(model.parameters(), network, 0.05, **options)
    for step in range(steps):
        x, y = batch(step, agents)
        optimizer.zero_grad()
        (model(x) - y).square().mean((1, 2)).sum().backward()
        optimizer.step()
    return [parameter.detach() for parameter in model.parameters()]


def plain(build, model):
    """torch's optimizer, or for Muon that and AdamW."""
    if build is not torch.optim.Muon:
        return [build(model.parameters(), lr=0.05)]
    matrices, rest = ([p for p in model.parameters() if p.ndim == k] for k in (2, 1))
    return [build(matrices, lr=0.05), torch.optim.AdamW(rest, lr=0.05, weight_decay=0.1)]


def plain_step(model, optimizers, x, y):
    model.zero_grad()
    (model(x) - y).square().mean().backward()
    for optimizer in optimizers:
        optimizer.step()


INNER = [torch.optim.AdamW, torch.optim.Muon, torch.optim.Adafactor]


@pytest.mark.parametrize("build", [*INNER, functools.partial(torch.optim.SGD, momentum=0.9)])
def test_diloco_is_a_plain_loop_of_its_published_rule(build):
    anchor, workers = small_model(), [small_model() for _ in range(3)]
    outer = torch.optim.SGD(anchor.parameters(), lr=0.7, momentum=0.9, nesterov=True)
    inner = [plain(build, worker) for worker in workers]
    for step in range(12):
        for worker, optimizers, x, y in zip(workers, inner, *batch(step), strict=True):
            plain_step(worker, optimizers, x, y)
        if step % 4 == 3:
            for start, *ends in zip(*(m.parameters() for m in (anchor, *workers)), strict=True):
                start.grad = (start - torch.stack(ends).mean(0)).detach()
            outer.step()
            for worker in workers:
                worker.load_state_dict(anchor.state_dict())
    ours = train(DiLoCo, 12, local_optimizer=build, local_steps=4)
    for rows, expected in zip(ours, anchor.parameters(), strict=True):
        torch.testing.assert_close(rows, expected.expand_as(rows), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("method", "agents", "build"),
    [*((AllReduce, 3, build) for build in INNER), (LocalAdam, 1, None)],
)
def test_the_steps_of_torchs_optimizer_on_the_pooled_rows(method, agents, build):
    model, adamw = small_model(), {"betas": (0.9, 0.99), "weight_decay": 0.1}
    optimizers = plain(build or functools.partial(torch.optim.AdamW, **adamw), model)
    for step in range(45):
        plain_step(model, optimizers, *batch(step, agents))
    ours = train(method, 45, agents, **({"local_optimizer": build} if build else adamw))
    for rows, expected in zip(ours, model.parameters(), strict=True):
        torch.testing.assert_close(rows, expected.expand_as(rows), rtol=0, atol=1e-9)


def test_compressed_allreduce_is_exact():
    assert Unlike(AllReduce, lr=0.1, length=600, compression=Quantize(4)).error() < 1e-5


SETTINGS = [
    (LocalAdam, {"local_steps": 5}),
    (LocalAdam, {"local_steps": 5, "compression": Sparse(0.2)}),
    (DiLoCo, {"local_steps": 5, "compression": Quantize(8)}),
    (AllReduce, {"compression": Sparse(0.2), "local_optimizer": torch.optim.AdamW}),
]


def every_setting():
    runs = [Unlike(method, **options) for method, options in SETTINGS]
    return [(run.steps(13), run.optimizer.bytes_sent) for run in runs]


def test_any_placement_takes_the_same_steps():
    for (x, sent), *parts in zip(every_setting(), *on_ranks(4, every_setting), strict=True):
        torch.testing.assert_close(torch.cat([own for own, _ in parts]), x, rtol=0, atol=1e-5)
        assert {own for _, own in parts} == {sent}


@pytest.mark.parametrize(("method", "options"), SETTINGS)
def test_a_run_that_stops_within_a_round_resumes_exactly(method, options):
    whole, resumed = Unlike(method, **options), Unlike(method, **options)
    resumed.x.data, resumed.step = whole.steps(13), 13
    resumed.optimizer.load_state_dict(copy.deepcopy(whole.optimizer.state_dict()))
    assert torch.equal(resumed.steps(14), whole.steps(14))


def test_a_last_round_makes_the_agents_agree():
    run = Unlike(LocalAdam)
    assert run.steps(27).std(0).max() > 0.01 and not run.optimizer.is_between_rounds
    run.optimizer.finish_round()
    assert (run.x == run.x[0]).all()


@pytest.mark.parametrize("method", [LocalAdam, DiLoCo])
def test_a_grad_scaler_changes_nothing_and_an_overflow_is_left_out(method):
    runs, scaler = [Unlike(method, local_steps=3) for _ in range(2)], torch.amp.GradScaler("cpu")
    run = runs[0]
    for step in range(8):
        run.optimizer.zero_grad()
        loss = (run.h * (run.x - run.t) ** 2).sum() / 2
        scaler.scale(loss * (torch.inf if step == 6 else 1)).backward()
        scaler.step(run.optimizer), scaler.update()
        if step == 5:
            runs[1].length = np.inf
            torch.testing.assert_close(run.x.detach(), runs[1].steps(6))
    assert run.x.isfinite().all()


@pytest.mark.parametrize("method", [LocalAdam, DiLoCo])
def test_a_prox_is_refused(method):
    with pytest.raises(td.InputError, match="prox"):
        Unlike(method, prox=td.prox.L1(0.1))


@pytest.mark.parametrize("width", [1, 100, 4096, 10_000])
def test_the_sparse_codec_keeps_the_largest_entries_with_their_signs(width):
    codec, rows = Sparse(0.03, bits=2), torch.randn(2, width)
    packed = codec.encode(rows, range(2), 0)
    found = codec.decode(packed, width, rows.dtype, 0)
    kept = found != 0
    assert 0.03 * width <= kept[0].sum() <= 0.03 * width + 3
    assert torch.equal(found[kept].sign(), rows[kept].sign())
    assert (found - rows)[kept].norm() < 0.15 * rows[kept].norm()
    assert width < 4096 or (rows[kept].abs().min() > 1.9 and 4 * width / packed.shape[1] > 65)
