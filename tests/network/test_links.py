"""What a rank connects to, when its receives are posted, and whom it blames."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from processes import Ranks, on_ranks, rank
from quadratics import DIRECTED, Quadratic, Run

import torchdec as td
from torchdec import optim


def sockets_after_a_run():
    run = Run(Quadratic(20), optim.NIDS, td.topology.ring(20), 0.1)
    run.steps(3)
    td.save_checkpoint("saved", 3, run.x, run.optimizer)
    td.consensus_error(run.x, run.network), run.network.gather(run.x)
    count = sum("socket" in str(path.resolve()) for path in Path("/proc/self/fd").iterdir())
    run.network.gather(run.x)  # nobody closes a socket before all have counted
    return count


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="it counts sockets in /proc")
def test_a_ranks_connections_follow_its_degree():
    _, *counts = on_ranks(20, sockets_after_a_run)  # rank 0 also hosts the meeting address
    assert max(counts) <= 14


def receives_posted(method):
    run, tags = Run(Quadratic(2), method, td.topology.ring(2), 0.1), {"isend": [], "irecv": []}
    for name, original in [(name, getattr(dist, name)) for name in tags]:
        setattr(dist, name, lambda *a, n=name, f=original: tags[n].append(a[3]) or f(*a))
    run.steps(40)
    sent = len(tags["isend"])
    posted = set(tags["irecv"])
    run.steps(1)
    return set(tags["isend"][sent:]), posted


@pytest.mark.parametrize("method", [optim.NIDS, optim.PGExtraPush, optim.PushPull, optim.Adam])
def test_a_message_finds_its_receive_posted_a_step_ago(method):
    (sent, _), (_, posted) = on_ranks(2, receives_posted, method)
    assert sent and sent <= posted


def stall():
    network = td.Network(td.topology.ring(4, directed=True), timeout=2)
    run = Run(Quadratic(4), optim.PGExtraPush, network, 0.1)
    run.steps(5)
    if rank() == 1:
        os.kill(os.getpid(), signal.SIGSTOP)
    run.steps(1000)


def test_a_stall_is_laid_to_the_silent_rank_however_far_off():
    with Ranks(4, stall) as job:
        assert all("rank 1 (agent 1)" in str(error) for error in job.wait([0, 2, 3], limit=30))


def test_the_bytes_of_network_mix_count_in_a_users_method():
    class Mixing(optim.DecentralizedOptimizer):
        def update(self, rows, gradient):
            x = rows.descend(rows.read(), gradient)
            x.copy_(self.network.mix(x))
            rows.commit()

    run = Run(Quadratic(3), Mixing, td.topology.ring(3), 0.1)
    run.steps(2), run.network.mix(run.x)
    assert run.optimizer.bytes_sent == 2 * 6 * 4 * 8


@pytest.mark.parametrize(
    ("method", "lr", "bound"),
    [(optim.PGExtraPush, "auto", 1e-8), (optim.Adam, 0.02, 1e-6)],
    ids=["push", "adam"],
)
@pytest.mark.long
def test_four_bits_stay_exact_on_a_digraph(method, lr, bound):
    problem, options = Quadratic(features=40, rows=40), {"compression": optim.Quantize(4)}
    lr = optim.auto_lr(method, DIRECTED, 1.0, **options) if lr == "auto" else lr
    run = Run(problem, method, DIRECTED, lr, True, **options)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(run.optimizer, 1500)
    assert problem.error(run.steps(1500, scheduler), l1=True) < bound


def on_a_device(method, device):
    device = f"cuda:{rank()}" if device == "cuda" else device
    torch.manual_seed(0)
    network = td.Network(td.topology.line(4), timeout=60)
    agents = td.Agents(torch.nn.GRU(3, 3).double().to(device), network)
    optimizer, x = method(agents.parameters(), network, 0.01), torch.randn(4, 5, 2, 3).double()
    for _ in range(20):
        optimizer.zero_grad()
        agents(x[network.local].to(device))[0].square().sum().backward()
        optimizer.step()
    return td.consensus_model(agents, network).weight_hh_l0.detach().cpu()


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("method", [optim.NIDS, optim.PGExtraPush, optim.Adam])
def test_gpus_give_the_cpus_result(method, ranks):
    if torch.cuda.device_count() < ranks:
        pytest.skip(f"it needs {ranks} GPUs")
    for result in on_ranks(ranks, on_a_device, method, "cuda"):
        np.testing.assert_allclose(result, on_a_device(method, "cpu"), atol=1e-8)
