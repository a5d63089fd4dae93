"""`max_grad_norm` bounds a step, and keeps the optimum where the method has a correction."""

import functools

import pytest
import torch
from processes import on_ranks, rank
from torch import nn

import torchdec as td
from torchdec import optim

pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")

TARGETS = torch.tensor([0.0, 0, 9, 0, 30, -3], dtype=torch.float64)
RING, DIRECTED = td.topology.ring(6), td.topology.ring(6, directed=True)
LOPSIDED = td.topology.random(6, directed=True, seed=0)
EXACT = {
    "nids": (optim.NIDS, RING, 0.3, {}),
    "nids, momentum": (optim.NIDS, RING, 0.03, {"momentum": 0.9}),
    "nids, local steps": (optim.NIDS, RING, 0.3, {"local_steps": 2}),
    "nids, own steps": (optim.NIDS, RING, torch.linspace(0.1, 0.5, 6), {}),
    "nids, digraph": (optim.NIDS, DIRECTED, 0.1, {}),
    "extra": (optim.EXTRA, RING, 0.3, {}),
    "pg extra, nesterov": (optim.PGEXTRA, RING, 0.05, {"momentum": 0.5, "nesterov": True}),
    "extra push": (optim.ExtraPush, DIRECTED, 0.1, {}),
    "pg extra push": (optim.PGExtraPush, LOPSIDED, 0.05, {}),
    "normalized": (optim.NormalizedExtraPush, LOPSIDED, 0.05, {}),
    "dextra": (optim.DEXTRA, LOPSIDED, 0.05, {}),
    "addopt": (optim.ADDOPT, LOPSIDED, 0.03, {}),
    "diging": (optim.DIGing, RING, 0.05, {}),
    "push pull": (optim.PushPull, LOPSIDED, 0.03, {}),
    "admm": (optim.ADMM, RING, 0.3, {}),
    "opapc": (optim.OPAPC, RING, 0.5, {"strong_convexity": 1.0}),
    "adam": (optim.Adam, RING, 0.05, {}),
    "adam, digraph": (optim.Adam, DIRECTED, 0.05, {}),
    "all reduce": (optim.AllReduce, RING, 0.3, {}),
}


def settled(method, graph, lr, options, steps=1500, between=lambda x: None, until=None):
    network = td.Network(graph)
    x = network.parameter(torch.zeros(6, dtype=torch.float64))
    optimizer = method([x], network, lr, **options)
    for step in range(steps):
        x.grad = x.detach() - TARGETS
        between(x)
        optimizer.step()
        if until is not None and step % 100 == 99 and (x - until).abs().max() < 1e-6:
            break
    return x.detach()


@pytest.mark.filterwarnings("error:.*clip")
@pytest.mark.parametrize("name", EXACT)
@pytest.mark.long
def test_six_unlike_agents_reach_the_pooled_optimum(name):
    *setting, options = EXACT[name]
    found = settled(*setting, options | {"max_grad_norm": 1.0}, until=6)
    assert found.tolist() == pytest.approx([6] * 6, abs=1e-4)


@pytest.mark.parametrize("name", ["nids", "extra", "extra push", "diging", "admm", "all reduce"])
def test_one_huge_gradient_moves_the_mean_by_one_clipped_step(name):
    method, graph, lr, _ = EXACT[name]
    calls = []

    def spoil_the_last(x):
        calls.append(x.grad[0].add_(1e6 * (len(calls) == 599)))

    found = settled(method, graph, lr, {"max_grad_norm": 1.0}, 600, spoil_the_last)
    assert lr / 20 < 6 - found.mean() < 1.01 * lr


def test_a_penalty_stays_exact():
    options = {"prox": td.prox.L1(0.5), "weight_decay": 0.1, "max_grad_norm": 2.0}
    for method in (optim.NIDS, optim.PGEXTRA, optim.AllReduce):
        assert settled(method, RING, 0.3, options, 400).tolist() == pytest.approx([5] * 6)


@pytest.mark.parametrize(
    ("method", "options"), [(optim.DGD, {}), (optim.NIDS, {"local_optimizer": torch.optim.SGD})]
)
def test_a_method_that_cannot_keep_the_optimum_says_so(method, options):
    with pytest.warns(UserWarning, match="settles away from the optimum"):
        settled(method, RING, 0.1, options | {"max_grad_norm": 1.0}, 3)


@pytest.mark.parametrize("clip", [td.clip_grad_norm_, nn.utils.clip_grad_norm_])
def test_a_script_that_clips_by_itself_is_told(clip):
    with pytest.warns(UserWarning, match="seems to clip them"):
        settled(optim.NIDS, RING, 0.1, {}, 3, lambda x: clip([x], 1.0))


def test_a_personal_group_is_clipped_by_its_own_length():
    network = td.Network(RING)
    shared, own = (network.parameter(torch.zeros(6)) for _ in range(2))
    groups = [{"params": [shared]}, {"params": [own], "personal": True}]
    shared.grad, own.grad = torch.zeros(6), TARGETS.float()
    optim.NIDS(groups, network, 1.0, max_grad_norm=5).step()
    assert own.tolist() == pytest.approx([0, 0, -5, 0, -5, 3])


def beside_ddp():
    gaps = []
    for local in (functools.partial(torch.optim.SGD, momentum=0.9), torch.optim.AdamW):
        torch.manual_seed(0)
        ours, theirs = nn.Linear(4, 2).double(), nn.Linear(4, 2).double()
        theirs.load_state_dict(ours.state_dict())
        inner = {"local_optimizer": local} if local is torch.optim.AdamW else {"momentum": 0.9}
        network, options = td.Network(td.topology.ring(2)), {"weight_decay": 0.01}
        mine = optim.AllReduce(ours.parameters(), network, 0.1, max_grad_norm=1, **inner, **options)
        wrapped = nn.parallel.DistributedDataParallel(theirs)
        usual = local(theirs.parameters(), 0.1, **options)
        torch.manual_seed(rank())
        for x in torch.randn(30, 8, 4).double():
            for model in (ours, wrapped):
                model.zero_grad()
                (model(x) - 9 * rank()).square().mean().backward()
            was_clipped = nn.utils.clip_grad_norm_(theirs.parameters(), 1) > 1
            mine.step(), usual.step()
            gaps.append([float((ours.weight - theirs.weight).detach().norm()), bool(was_clipped)])
    return gaps


def test_all_reduce_takes_the_steps_of_ddp():
    for gaps in on_ranks(2, beside_ddp):
        assert max(gap for gap, _ in gaps) < 1e-12 and sum(clipped for _, clipped in gaps) > 20
