"""A PG-ExtraPush step on a directed ring, against DistributedDataParallel and Decent-DP.

torchrun --nproc-per-node 4 benchmarks/wire.py small
"""

import argparse
import importlib.util
import os
import socket

import torch
import torch.distributed as dist
from timing import Step, in_turn, mlp, report
from torch import nn

import torchdec as td

SIZES = {
    "tiny": ((64, 32, 10), 32, 20),
    "small": ((784, 64, 10), 32, 100),
    "large": ((784, 1024, 1024, 10), 64, 10),
    "huge": ((784, 4096, 4096, 10), 64, 3),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("size", choices=SIZES)
parser.add_argument("--steps", type=int, help="per round")
parser.add_argument("--fused", action="store_true")
args = parser.parse_args()
widths, batch, steps = SIZES[args.size]

dist.init_process_group("gloo")
torch.set_num_threads(1)
x, y = torch.randn(batch, widths[0]), torch.randint(10, (batch,))


def stepper(model: nn.Module, optimizer: torch.optim.Optimizer | None) -> Step:
    def step() -> None:
        nn.functional.cross_entropy(model(x), y).backward()
        if optimizer:
            optimizer.step()
            optimizer.zero_grad()

    return step


def sgd(parameters: object) -> torch.optim.Optimizer:
    return torch.optim.SGD(parameters, lr=1e-4, momentum=0.9)


def pg_extra_push(network: td.Network) -> Step:
    model, options = mlp(*widths), {"momentum": 0.9, "prox": td.prox.L1(1e-4)}
    options["fused"] = args.fused
    return stepper(model, td.optim.PGExtraPush(model.parameters(), network, 1e-4, **options))


def relay() -> Step:
    """A byte to the next rank over a plain socket, and one from the last."""
    server, addresses = socket.create_server(("", 0)), [None] * dist.get_world_size()
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((os.environ["MASTER_ADDR"], 9))
        dist.all_gather_object(addresses, (probe.getsockname()[0], server.getsockname()[1]))
    onward = socket.create_connection(addresses[(dist.get_rank() + 1) % len(addresses)])
    onward.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    back = server.accept()[0]
    return lambda: (onward.send(b"x"), back.recv(1))


network = td.Network(td.topology.ring(dist.get_world_size(), directed=True))
ddp, alone = nn.parallel.DistributedDataParallel(mlp(*widths)), mlp(*widths)
sides = {
    "torchdec": pg_extra_push(network),
    "DDP": stepper(ddp, sgd(ddp.parameters())),
    "no communication": stepper(alone, sgd(alone.parameters())),
}
if args.size == "tiny":  # for links with delay, against a bare message around the ring
    other, ring = mlp(*widths), td.Network(td.topology.ring(dist.get_world_size()))
    sides = {"one latency": relay(), "PG-ExtraPush": sides["torchdec"]}
    sides["NIDS"] = stepper(other, td.optim.NIDS(other.parameters(), ring, 1e-4, momentum=0.9))
elif importlib.util.find_spec("decent_dp"):
    from decent_dp.ddp import DecentralizedDataParallel

    peer = DecentralizedDataParallel(
        mlp(*widths), lambda named: sgd([p for _, p in named]), topology="ring"
    )
    sides["Decent-DP"] = stepper(peer, None)  # it steps during backward

times = in_turn(
    sides, args.steps or steps, rounds=3 if args.size == "tiny" else 9, barrier=dist.barrier
)
if network.rank == 0:
    report(f"MLP {widths}, batch {batch}, {network.size} ranks", times)
dist.barrier()
dist.destroy_process_group()
