"""The stand-in device itself, and messages that keep to the rules of NCCL."""

import os
import sys
from pathlib import Path

import pytest
import torch
from processes import command, on_ranks, outcomes, rank, summary
from stand_in import Nccl, stand_in

import torchdec as td

BOTH, ONLY_NCCL = "cpu:gloo,cuda:nccl", "cuda:nccl"
SHORT = ["train.steps=4", "train.log_every=4", "topology.agents=4", "timeout=60"]


def test_the_stand_in_refuses_what_a_device_would():
    with stand_in():
        x = torch.ones(2, device="mps")
        assert (x + 1).device.type == "mps" and x.cpu().device.type == "cpu"
        assert x.new_tensor([1.0]).device.type == "mps"
        for misuse in (lambda: x + torch.ones(2), x.double, x.numpy):
            with pytest.raises((RuntimeError, TypeError)):
                misuse()


def test_mps_refuses_float64(cli):
    status, output = cli("train", "device=mps", "dtype=float64")
    assert status == 2 and "no float64" in output


def descend(device):
    graph = td.topology.random(6, 9, directed=True, seed=2).with_weights("out_degree")
    network = td.Network(graph, timeout=60)
    x = network.parameter(torch.zeros(len(network.local), 3, device=device))
    targets = torch.arange(18.0).view(6, 3)[network.local].to(device)
    optimizer = td.optim.PGExtraPush([x], network, 0.05)

    def steps(count):
        for _ in range(count):
            x.grad = x.detach() - targets
            optimizer.step()
        return network.gather(x).cpu()

    return steps


def on_nccl(backend, gpus, shift=0):
    nccl = Nccl(backend)
    with stand_in(gpus) as device:
        steps = descend(f"cuda:{(rank() + shift) % gpus}")
        x, before = steps(10), device.reads
        steps(0)
        gathering, before = device.reads - before, device.reads
        steps(10)
        return x.tolist(), nccl.batches, device.reads - before - gathering


@pytest.mark.parametrize(("backend", "shift"), [(BOTH, 0), (ONLY_NCCL, 0), (ONLY_NCCL, 1)])
def test_a_sparse_graph_runs_on_nccl_and_reads_the_device_once_a_step(backend, shift):
    for x, batches, reads in on_ranks(3, on_nccl, backend, 3, shift):
        torch.testing.assert_close(torch.tensor(x), descend("cpu")(10))
        assert batches >= 20 and reads == 10


def test_ranks_that_share_a_gpu_use_gloo_or_are_refused():
    for x, batches, _ in on_ranks(3, on_nccl, BOTH, 2):
        torch.testing.assert_close(torch.tensor(x), descend("cpu")(10))
        assert batches == 0
    assert all("the same GPU" in str(error) for error in outcomes(3, on_nccl, ONLY_NCCL, 2))


def train_on_nccl():
    Nccl(ONLY_NCCL)
    with stand_in():
        return command("train", *SHORT, "device=cuda", "out=run")


def test_the_trainer_runs_on_a_group_that_has_only_nccl(cli):
    assert [status for status, _ in on_ranks(2, train_on_nccl)] == [0, 0]
    cli("train", *SHORT, "out=host")
    assert summary()["train_loss"] == pytest.approx(summary("host")["train_loss"], rel=1e-5)


def start_as(platform):
    start, seen = torch.distributed.init_process_group, []

    def watched(*arguments, **options):
        seen.append(os.environ.get("TORCH_GLOO_LAZY_INIT"))
        sys.platform = "linux"
        start(*arguments, **options)

    torch.distributed.init_process_group, sys.platform = watched, platform
    td.Network(td.topology.ring(2))
    return seen


@pytest.mark.skipif(not Path("/proc").exists(), reason="it needs Linux")
def test_gloo_connects_lazily_only_where_it_can():
    assert on_ranks(2, start_as, "linux") == [["1"]] * 2
    assert on_ranks(2, start_as, "darwin") == [[None]] * 2
