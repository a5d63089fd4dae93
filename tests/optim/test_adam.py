"""Decentralized Adam, and the pooled one that it is measured against."""

import copy
import warnings

import numpy as np
import pytest
import torch
import torch.distributed as dist
from processes import on_ranks, rank
from quadratics import DIRECTED, Quadratic, Run
from torch import nn
from torch.optim import lr_scheduler

import torchdec as td
from torchdec import optim

GRAPHS = {"ring": td.topology.ring(7), "digraph": DIRECTED}


def unlike():
    """Curvatures that differ 100-fold between the agents."""
    problem, scales = Quadratic(), np.geomspace(1, 10, 7)
    problem.a, problem.b = problem.a * scales[:, None, None], problem.b * scales[:, None]
    return problem


def solve(graph, steps=2500, problem=None, **options):
    run = Run(problem or unlike(), optim.Adam, GRAPHS[graph], 0.05, **options)
    return run.steps(steps, lr_scheduler.CosineAnnealingLR(run.optimizer, steps))


@pytest.mark.parametrize("graph", GRAPHS)
def test_it_reaches_the_optimum_on_any_placement(graph):
    assert np.abs(solve(graph) - unlike().solution()).max() < 1e-6
    spread = np.concatenate(on_ranks(3, solve, graph, 200))
    np.testing.assert_allclose(spread, solve(graph, 200), atol=1e-9)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.long
def test_a_lasso_ends_on_scikit_learns_support(graph):
    problem = Quadratic(features=12)
    problem.weights *= 3
    x, solution = solve(graph, problem=problem, l1=True), problem.solution(l1=True)
    assert 0 < (solution == 0).sum() < 12 and ((x == 0).any(0) == (solution == 0)).all()
    np.testing.assert_allclose(x, np.tile(solution, (7, 1)), atol=1e-6)


@pytest.mark.long
def test_a_prox_that_couples_entries_is_exact_too():
    problem = unlike()
    x = solve("digraph", prox=td.prox.Ball(0.5))
    slope = problem.grad(x).sum(0)
    np.testing.assert_allclose(x, np.tile(-0.5 * slope / np.linalg.norm(slope), (7, 1)), atol=1e-6)


@pytest.mark.long
def test_the_step_may_pass_through_zero_and_come_back():
    run = Run(unlike(), optim.Adam, DIRECTED, 0.05)
    scheduler = lr_scheduler.CosineAnnealingLR(run.optimizer, 300)
    assert unlike().error(run.steps(2700, scheduler)) < 1e-6


@pytest.mark.long
def test_decoupled_decay_settles_where_pooled_adamw_does():
    """With a gradient that never vanishes, that is at −sign(g) / weight_decay."""
    network = td.Network(td.topology.ring(6))
    x = network.parameter(torch.zeros(6, 1).double())
    optimizer = optim.Adam([x], network, 0.02, betas=(0.9, 0.99), weight_decay=0.5)
    for _ in range(3000):
        x.grad = torch.linspace(-4, 6, 6).double()[:, None]
        optimizer.step()
    np.testing.assert_allclose(x.detach(), -2, rtol=0.01)


def test_it_sends_little_more_than_nids():
    for graph in (td.topology.ring(16), td.topology.line(3), td.topology.star(9)):
        runs = [Run(Quadratic(graph.size), m, graph, 0.01) for m in (optim.Adam, optim.NIDS)]
        sent = [(run.steps(300), run.optimizer.bytes_sent)[1] for run in runs]
        assert 1 < sent[0] / sent[1] <= 1.15


def small_model(dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 2)).to(dtype)


def descend(model, optimizer, steps, scheduler=None):
    for step in steps:
        x = torch.randn(4, 3, generator=torch.Generator().manual_seed(step + 100 * rank()))
        optimizer.zero_grad()
        (model(x.double() + rank()) - rank()).square().mean().backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def test_one_agent_is_adamw_with_groups_schedules_and_thawing():
    results, network = [], td.Network(td.topology.ring(1))
    for build in (lambda g, **more: optim.Adam(g, network, **more), torch.optim.AdamW):
        model = small_model()
        first = {"params": model[0].parameters(), "betas": (0.5, 0.9), "eps": 1e-3}
        optimizer = build([first, {"params": model[2].parameters()}], lr=0.1, weight_decay=0.1)
        scheduler = lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=30)
        model[0].bias.requires_grad_(False)
        descend(model, optimizer, range(9), scheduler)
        model[0].bias.requires_grad_(True)
        results.append(descend(model, optimizer, range(9, 29), scheduler))
    torch.testing.assert_close(*results, rtol=0, atol=1e-12)


@pytest.mark.long
def test_groups_with_their_own_steps_reach_the_optimum():
    network, targets = td.Network(DIRECTED), torch.arange(7.0).double()
    x, y = (network.parameter(torch.zeros(7).double()) for _ in range(2))
    optimizer = optim.Adam([{"params": [x]}, {"params": [y], "lr": 0.02}], network, 0.1)
    for _ in range(2000):
        x.grad, y.grad = ((p.detach() - targets) * (1 + targets) for p in (x, y))
        optimizer.step()
    np.testing.assert_allclose(torch.cat([x, y]).detach(), 4, atol=1e-6)


def with_a_scaler():
    model, scaler = small_model(torch.bfloat16), torch.amp.GradScaler("cpu")
    network = td.Network(td.topology.ring(2), timeout=20)
    optimizer = optim.Adam(model.parameters(), network, prox=td.prox.L1(1e-3))
    for step in range(30):
        optimizer.zero_grad()
        loss = model(torch.ones(4, 3).bfloat16() + rank()).float().square().mean()
        scaler.scale(loss * (torch.inf if (step % 7, rank()) == (0, 1) else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
    return torch.cat([t.flatten() for own in optimizer.state.values() for t in own.values()])


def test_bfloat16_keeps_float32_state_and_an_overflow_stays_out_of_it():
    assert all(s.dtype == torch.float32 and s.isfinite().all() for s in on_ranks(2, with_a_scaler))


def beside_ddp():
    dist.init_process_group("gloo")
    ours, theirs = small_model(), nn.parallel.DistributedDataParallel(small_model())
    with warnings.catch_warnings(action="error"):
        optimizer = optim.AllReduce(
            ours.parameters(),
            td.Network(td.topology.ring(3)),
            0.01,
            local_optimizer=torch.optim.Adam,
        )
    first = descend(ours, optimizer, range(30))
    return first, descend(theirs, torch.optim.Adam(theirs.parameters(), 0.01), range(30))


def test_all_reduce_with_adam_takes_ddps_steps():
    for ours, theirs in on_ranks(3, beside_ddp):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-8)


def test_a_local_adam_points_to_the_exact_one():
    with pytest.warns(UserWarning, match="td.optim.Adam"):
        Run(Quadratic(), optim.NIDS, GRAPHS["ring"], 0.1, local_optimizer=torch.optim.AdamW)


@pytest.mark.parametrize("done", [3, 20])
def test_a_checkpoint_in_the_middle_of_a_census_resumes(done):
    first = Run(unlike(), optim.Adam, DIRECTED, 0.05, l1=True)
    first.steps(done)
    td.save_checkpoint("saved", done, first.x, first.optimizer)
    twin = copy.deepcopy(first)
    expected = first.steps(40)
    np.testing.assert_array_equal(twin.steps(40), expected)
    np.testing.assert_allclose(np.concatenate(on_ranks(2, resumed)), expected, atol=1e-12)


def resumed():
    run = Run(unlike(), optim.Adam, DIRECTED, 0.05, l1=True)
    td.load_checkpoint("saved", run.x, run.optimizer)
    return run.steps(40)
