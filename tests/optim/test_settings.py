"""Settings that move during a run, and torch's global ones."""

import numpy as np
import pytest
import torch
from processes import on_ranks, outcomes, rank
from quadratics import DIRECTED, UNDIRECTED, Quadratic, Run
from torch import nn
from torch.distributed.checkpoint import state_dict as distributed

import torchdec as td
from torchdec import optim

pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")

PROBLEM = Quadratic()


@pytest.mark.parametrize("nesterov", [False, True])
@pytest.mark.parametrize("method", [optim.NIDS, optim.PGExtraPush, optim.ADDOPT, optim.AllReduce])
@pytest.mark.long
def test_a_cycling_momentum_stays_at_the_solution(method, nesterov):
    prox = td.prox.L1(PROBLEM.weights.mean())
    run = Run(PROBLEM, method, UNDIRECTED, 0.01, prox=prox, momentum=0.8, nesterov=nesterov)
    scheduler = torch.optim.lr_scheduler.CyclicLR(run.optimizer, 0.01, 0.03, step_size_up=10)
    run.steps(1200, scheduler)
    assert max(PROBLEM.error(run.steps(1, scheduler), l1=True) for _ in range(20)) < 1e-8


def drift(method, what):
    directed = method is optim.PGExtraPush
    run = Run(Quadratic(4), method, td.topology.ring(4, directed), 0.1)
    run.steps(5)
    if rank() == 2 and what == "theta":
        run.optimizer.theta /= 2
    elif rank() == 2:
        run.optimizer.param_groups[0][what] = 0.05
    run.steps(20)


@pytest.mark.parametrize(
    ("method", "what"),
    [
        (optim.PGExtraPush, "lr"),
        (optim.PGExtraPush, "theta"),
        (optim.NIDS, "momentum"),
        (optim.Adam, "lr"),
        (optim.AllReduce, "lr"),
    ],
)
def test_every_rank_is_told_when_settings_drift_apart(method, what):
    for error in outcomes(4, drift, method, what):
        assert isinstance(error, td.InputError), error
        assert "drifted apart" in str(error) and "rank 2" in str(error) and what in str(error)


def on_a_plateau(shared):
    network = td.Network(td.topology.ring(2), timeout=30)
    x = network.parameter(torch.zeros(1).double())
    optimizer = optim.NIDS([x], network, 0.1)
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=3, min_lr=0.01)
    for _ in range(600):
        optimizer.zero_grad()
        (loss := (x - 10 * rank()).square()).sum().backward()
        optimizer.step()
        scheduler.step((network.gather(loss) if shared else loss).mean().item())
    return x.item()


def test_a_plateau_scheduler_needs_a_shared_figure():
    assert all("ReduceLROnPlateau" in str(error) for error in outcomes(2, on_a_plateau, False))
    assert on_ranks(2, on_a_plateau, True) == pytest.approx([5, 5])


def test_mixing_keeps_full_precision():
    network, rows = td.Network(td.topology.complete(64)), torch.randn(64, 512)
    exact = network.mix(rows)
    torch.set_float32_matmul_precision("medium")
    try:
        assert torch.equal(network.mix(rows), exact)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def pointwise_convolution():
    torch.manual_seed(rank())
    model = nn.Conv2d(3, 4, 1).to(memory_format=torch.channels_last)
    optimizer = optim.NIDS(model.parameters(), td.Network(td.topology.ring(2), timeout=30), 0.1)
    model(torch.ones(1, 3, 2, 2)).sum().backward()
    optimizer.step()
    return model.weight.detach()


def test_a_channels_last_pointwise_convolution_trains():
    torch.testing.assert_close(*on_ranks(2, pointwise_convolution))


def test_torchs_distributed_state_dict_makes_a_round_trip():
    first, second = (Run(PROBLEM, optim.PGExtraPush, DIRECTED, 0.1, momentum=0.5) for _ in range(2))
    second.x.data.copy_(torch.from_numpy(first.steps(5)))
    models = [nn.ParameterList([run.x]) for run in (first, second)]
    state = distributed.get_optimizer_state_dict(models[0], first.optimizer)
    distributed.set_optimizer_state_dict(models[1], second.optimizer, state)
    np.testing.assert_array_equal(second.steps(5), first.steps(5))


def test_a_checkpoint_without_checksums_loads():
    run = Run(PROBLEM, optim.NIDS, UNDIRECTED, 0.1)
    torch.serialization.set_crc32_options(False)
    try:
        td.save_checkpoint("saved", 3, run.x, run.optimizer)
    finally:
        torch.serialization.set_crc32_options(True)
    assert td.load_checkpoint("saved", run.x, run.optimizer) == 3
