"""Long messages between the ranks of one machine."""

import gc
import os
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from processes import Ranks, on_ranks, rank
from quadratics import DIRECTED, UNDIRECTED, Quadratic, Run

import torchdec as td
from torchdec import optim
from torchdec.network.exchange import round_buffers
from torchdec.network.transport import shared_memory

pytestmark = pytest.mark.skipif(not shared_memory.machine_identity(), reason="it needs Linux")

RING = td.topology.ring(3, directed=True)
RUNS = [
    (optim.PGExtraPush, RING, {}),
    (optim.PushPull, DIRECTED, {}),
    (optim.ADDOPT, td.topology.lossy(DIRECTED, 0.3), {}),
    (optim.NIDS, UNDIRECTED, {"local_steps": 2}),
    (optim.NIDS, UNDIRECTED, {"compression": optim.Quantize(4)}),
]


def sizes_sent():
    sizes, isend = [], dist.isend
    dist.isend = lambda tensor, *rest: sizes.append(tensor.numel()) or isend(tensor, *rest)
    return sizes


def runs_with_pauses(least_bytes):
    """Pauses let a sender get ahead of its receiver, whose buffer is then not open."""
    round_buffers.LEAST_SHARED_BYTES, sizes, results = least_bytes, sizes_sent(), []
    pauses = np.random.default_rng(rank())
    for method, graph, options in RUNS:
        run = Run(Quadratic(graph.size), method, graph, 0.05, **options)
        for _ in range(40):
            time.sleep(0.01 * (pauses.random() < 0.2))
            x = run.steps(1)
        results.append((x, sizes.count(1)))
        sizes.clear()
    return results


def test_results_are_those_of_sockets_bit_for_bit():
    shared, plain = (on_ranks(3, runs_with_pauses, least) for least in (0, 2**20))
    for ours, theirs in zip(sum(shared, []), sum(plain, []), strict=True):
        assert np.array_equal(ours[0], theirs[0]) and ours[1] > theirs[1] + 5


def wide_optimizer(network):
    x = torch.full([2**18], float(rank()))
    x.grad = torch.zeros_like(x)
    return x, optim.DGD([x], network, 0.1, sync_init=False)


def buffers_held():
    return sum("memfd:torchdec" in str(link.resolve()) for link in Path("/proc/self/fd").iterdir())


def last_message(obstacle):
    if obstacle == "switched off" and rank() == 1:
        os.environ["TORCHDEC_SHARED_MEMORY"] = "0"
    if obstacle == "no memory":
        os.memfd_create = lambda name: os.open("missing", os.O_RDONLY)
    x, optimizer = wide_optimizer(network := td.Network(td.topology.ring(2)))
    sizes = sizes_sent()
    for _ in range(6):
        network.ranks.barrier()  # or a rank may send before the other has opened its buffer
        optimizer.step()
    return sizes[-1], float((x - 0.5).abs().max())


@pytest.mark.parametrize("obstacle", [None, "switched off", "no memory"])
def test_sockets_serve_where_memory_cannot(obstacle):
    for size, error in on_ranks(2, last_message, obstacle):
        assert error < 1e-6 and (size >= 2**18 if obstacle else size == 1)


def buffers_during_and_after():
    network = td.Network(td.topology.ring(2))
    _, optimizer = wide_optimizer(network)
    for _ in range(3):
        optimizer.load_state_dict(optimizer.state_dict())
        for _ in range(5):
            optimizer.step()
    gc.collect()
    during = buffers_held()
    network.router.transport.settle()
    del optimizer
    gc.collect()
    return during, buffers_held()


def test_buffers_end_with_their_optimizer():
    assert on_ranks(2, buffers_during_and_after) == [(2, 0), (2, 0)]


def one_dies():
    _, optimizer = wide_optimizer(td.Network(RING, timeout=20))
    for step in range(100):
        if (rank(), step) == (1, 10):
            os._exit(1)
        optimizer.step()


def test_a_death_is_still_named():
    with Ranks(3, one_dies) as job:
        assert all("rank 1 (agent 1)" in str(error) for error in job.wait([0, 2], limit=15))
