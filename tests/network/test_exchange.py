"""Messages between real processes, and what happens when a process fails."""

import os
import signal
import time
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
import torch.distributed as dist
from processes import ROOT, Ranks, on_ranks, outcomes, rank, torchrun
from quadratics import Quadratic, Run
from torch import nn

import torchdec as td
from torchdec import optim

TIMEOUT = 2


def ring_run(agents, method=optim.PGExtraPush, seed=0, **network):
    graph = td.topology.ring(agents, directed=method is not optim.NIDS)
    return Run(
        Quadratic(agents, seed=seed), method, td.Network(graph, **{"timeout": 60} | network), 0.1
    )


def record_traffic():
    run, sends = ring_run(8), []
    run.steps(1)
    original, dist.isend = (
        dist.isend,
        lambda tensor, peer, *rest: (
            sends.append((peer, tensor.shape)),
            original(tensor, peer, *rest),
        )[1],
    )
    for name in ("all_reduce", "broadcast", "all_gather", "barrier"):
        setattr(dist, name, None)
    run.steps(3)
    return sends


def test_a_step_is_one_message_per_neighbouring_rank():
    row = (1, 4 + 8)  # the agent's row, and the stamp of the settings
    assert on_ranks(4, record_traffic) == [[((r + 1) % 4, row)] * 3 for r in range(4)]


def late_at_the_end():
    run = ring_run(3)
    run.steps(4)
    time.sleep(1.5 * (rank() == 1))
    return run.steps(1)


def test_a_rank_that_is_late_on_the_last_step_gets_its_data():
    np.testing.assert_allclose(
        np.concatenate(on_ranks(3, late_at_the_end)), ring_run(3).steps(5), atol=1e-12
    )


def with_idle_rounds():
    graphs = [nx.empty_graph(3) for _ in range(3)]
    graphs[0].add_edge(0, 1), graphs[1].add_edge(1, 2)
    runs = [
        Run(Quadratic(3), optim.DGD, g, 0.1)
        for g in (td.topology.sequence(graphs), td.topology.random_matchings(3))
    ]
    torch.manual_seed(rank()), np.random.seed(rank())
    return np.hstack([run.steps(9) for run in runs])


def test_ranks_without_a_partner_and_with_their_own_seeds():
    np.testing.assert_allclose(
        np.concatenate(on_ranks(3, with_idle_rounds)), with_idle_rounds(), atol=1e-12
    )


def two_optimizers():
    network = td.Network(td.topology.ring(4), timeout=60)
    runs = [
        Run(Quadratic(4, seed=k), m, network, 0.1)
        for k, m in enumerate([optim.EXTRA, optim.EXTRA, optim.NIDS])
    ]
    for k in range(5):
        runs[0].steps(1 + k % 2), runs[1].steps(1), runs[2].steps(1)
        mixed = network.mix(runs[0].x)
    return np.hstack([run.steps(1) for run in runs] + [mixed])


def test_optimizers_on_one_network_never_swap_messages():
    np.testing.assert_allclose(
        np.concatenate(on_ranks(2, two_optimizers)), two_optimizers(), atol=1e-12
    )


def on_a_subgroup():
    dist.init_process_group("gloo")
    group = dist.new_group([1, 2, 3])
    rows = ring_run(3, group=group).steps(9) if rank() else np.zeros((0, 4))
    dist.barrier()
    return rows


def test_a_network_on_some_of_the_ranks():
    np.testing.assert_allclose(
        np.concatenate(on_ranks(4, on_a_subgroup)), ring_run(3).steps(9), atol=1e-12
    )


def fail_at_step_six(kind, method):
    run = ring_run(6, method, timeout=TIMEOUT)
    run.steps(5)
    if rank() == 1:
        os.kill(os.getpid(), kind)
    run.steps(1000)


@pytest.mark.parametrize("method", [optim.NIDS, optim.PGExtraPush])
@pytest.mark.parametrize("kind", [signal.SIGKILL, signal.SIGSTOP])
def test_both_survivors_stop_and_the_neighbours_name_the_rank(kind, method):
    with Ranks(3, fail_at_step_six, kind, method) as job:
        first, third = job.wait([0, 2], limit=30)
    assert isinstance(first, td.CommunicationError) and isinstance(third, td.CommunicationError)
    for error in [third, first] if method is optim.NIDS else [third]:
        assert "rank 1 (agents 2-3)" in str(error) and "at step" in str(error)


def differ(what):
    odd = what if rank() == 2 else None
    network = td.Network(td.topology.ring(3, directed=odd == "graph"), timeout=30)
    model = nn.Linear(3 if odd == "shape" else 2, 2, bias=odd != "number")
    method = optim.NIDS if odd == "method" else optim.EXTRA
    method(
        model.to(torch.float64 if odd == "dtype" else torch.float32).parameters(),
        network,
        0.2 if odd == "lr" else 0.1,
    )


@pytest.mark.parametrize("what", ["graph", "shape", "number", "dtype", "method", "lr"])
def test_every_rank_reports_a_mismatch(what):
    for error in outcomes(3, differ, what):
        assert isinstance(error, td.InputError)
        assert what in str(error) and ": rank 2 has" in str(error)


def test_more_processes_than_agents():
    assert all("3 processes but only 2 agents" in str(e) for e in outcomes(3, ring_run, 2))


def test_a_script_that_never_mentions_the_process_group_exits_cleanly():
    status, output = torchrun(2, ROOT / "trainers/digits.py", "--steps", 100)
    assert status == 0 and output.count("on all ten") == 2, output


def test_only_the_network_package_imports_torch_distributed():
    users = {
        p.relative_to(Path(td.__file__).parent).parts[0]
        for p in Path(td.__file__).parent.rglob("*.py")
        if "torch.distributed" in p.read_text()
    }
    assert users == {"network"}
