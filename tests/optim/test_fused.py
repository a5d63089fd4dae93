"""The formulas: recorded or compiled, in tiles of any size, they are the functions as written."""

import copy
import types

import numpy as np
import psutil
import pytest
import torch
from processes import on_ranks
from stand_in import stand_in
from torch.utils._python_dispatch import TorchDispatchMode

import torchdec as td
from torchdec.network.exchange import round_buffers
from torchdec.optim.formulas import driver, kernels, plans, tiles

pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")

LOPSIDED = td.topology.random(3, 4, directed=True).with_weights("out_degree")
SGD = {"momentum": 0.9, "weight_decay": 0.01}
METHODS = {
    "PGExtraPush": SGD | {"prox": td.prox.L1(0.01), "nesterov": True},
    "NIDS": SGD | {"prox": td.prox.ElasticNet(0.01, 0.1) + td.prox.Box(-1, 2)},
    "Adam": {"weight_decay": 0.01, "prox": td.prox.L1(0.01)},
    "LocalAdam": {"weight_decay": 0.01, "local_steps": 3},
}


def build(name, graph, shapes, device="cpu", **options):
    network, generator = td.Network(graph), torch.Generator().manual_seed(0)
    targets = [
        torch.randn(graph.size, *shape, dtype=torch.float64, generator=generator)[network.local]
        for shape in shapes
    ]
    parameters = [network.parameter(torch.zeros_like(own).to(device)) for own in targets]
    optimizer = getattr(td.optim, name)(parameters, network, 0.02, **METHODS[name] | options)
    return optimizer, parameters, [own.to(device) for own in targets]


def train(optimizer, parameters, targets, steps):
    for step in steps:
        optimizer.param_groups[0]["lr"] = 0.02 / (1 + step)
        for parameter, target in zip(parameters, targets, strict=True):
            parameter.grad = parameter.detach() - target
        optimizer.step()
    return torch.cat([parameter.detach().flatten(1) for parameter in parameters], 1)


def fused_and_plain(name, graph, shapes):
    """The largest difference after a resume, the kernels built, and the writes to a neighbour."""
    direct, original = [], round_buffers.RoundBuffers.their_inbox
    round_buffers.RoundBuffers.their_inbox = lambda *given: (
        direct.append(found := original(*given)) or found
    )
    expected = train(*build(name, graph, shapes), range(16))
    graphs = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    first, parameters, targets = build(name, graph, shapes, fused=True)
    train(first, parameters, targets, range(8))
    second = type(first)(parameters, first.network, 0.02, **METHODS[name], fused=True)
    second.load_state_dict(first.state_dict())
    found = train(second, parameters, targets, range(8, 16))
    built = torch._dynamo.utils.counters["stats"]["unique_graphs"] - graphs
    round_buffers.RoundBuffers.their_inbox = original
    return float((found - expected).abs().max()), built, sum(own is not None for own in direct)


@pytest.mark.long
@pytest.mark.xdist_group("compiled")
@pytest.mark.parametrize("name", METHODS)
def test_fused_steps_equal_plain_ones_under_a_schedule_and_across_a_resume(name):
    apart, built, _ = fused_and_plain(name, LOPSIDED, [(100, 70), (5,), (9,), (8000,)])
    assert apart < 1e-10 and 1 <= built <= 4


@pytest.mark.long
@pytest.mark.xdist_group("compiled")
def test_torch_checks_each_layout_of_a_kernel_only_once(monkeypatch):
    job = build("NIDS", LOPSIDED, [(100, 70), (5,), (9,), (8000,)], fused=True)
    train(*job, range(2))
    monkeypatch.delattr(kernels._Kernel, "run")
    assert kernels._kernels and train(*job, range(2, 4)).isfinite().all()


def on_a_rank():
    shapes = [(400, 400), (7,), (9,), (20000,)]
    found = [fused_and_plain(name, td.topology.ring(2), shapes) for name in ("PGExtraPush", "NIDS")]
    assert not psutil.Process().children()  # such as torch's pool of compiling processes
    return found


@pytest.mark.xdist_group("compiled")  # it then finds the headers built
def test_a_kernel_writes_its_message_into_the_neighbours_memory():
    for apart, built, direct in sum(on_ranks(2, on_a_rank), []):
        assert apart < 1e-10 and 1 <= built <= 4 and direct > 0


def test_without_a_compiler_it_warns_once_and_runs_plainly(monkeypatch):
    def broken(function, **options):
        return lambda *given: 1 / 0

    monkeypatch.setattr(torch, "compile", broken)
    monkeypatch.setattr(kernels, "_can_compile", True)
    monkeypatch.setattr(kernels, "_kernels", {})
    job = "NIDS", td.topology.ring(3), [(9000,)]
    with pytest.warns(UserWarning, match="Install a C\\+\\+ compiler") as heard:
        found = train(*build(*job, fused=True), range(3))
    assert len(heard) == 1 and torch.equal(found, train(*build(*job), range(3)))


def as_written(formula, inputs, operands, numbers, targets, record=plans.record):
    """In place of a recorded program: call the function itself, and copy its results."""
    program = record(formula, inputs, operands, numbers, targets)

    def run(own, n):
        results = formula(*map(own.get, inputs), types.SimpleNamespace(**n))
        for name, value in copy.deepcopy(results).items():
            for place in program.writes.get(name, ()):
                own[place].copy_(value)

    return program._replace(run=run)


@pytest.mark.draws(24)
def test_recorded_calls_on_any_tiles_equal_the_function_as_written(seed, monkeypatch):
    rng, name = np.random.default_rng(seed), list(METHODS)[seed % 4]
    shapes = [tuple(rng.integers(1, 9, rng.integers(1, 3)).tolist()) for _ in range(5)]
    proxes = [None, td.prox.NonNegative(), td.prox.SquaredL2(0.3), td.prox.Ball(0.1)]
    options = {"prox": proxes[rng.integers(4)]} if name != "LocalAdam" and seed % 3 else {}
    options |= {"compression": td.optim.Quantize(16)} if rng.random() < 0.2 else {}
    with monkeypatch.context() as patch:
        patch.setattr(plans, "_plans", {})
        patch.setattr(plans, "record", as_written)
        expected = train(*build(name, LOPSIDED, shapes, **options), range(12))
    monkeypatch.setattr(driver, "CACHED", int(rng.integers(4, 200)))
    monkeypatch.setattr(tiles, "SHORT", int(rng.integers(1, 100)))
    found = train(*build(name, LOPSIDED, shapes, **options), range(12))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)


def test_a_subclass_that_changes_the_gradient_gets_it_after_momentum():
    class Halved(td.optim.NIDS):
        def update(self, rows, gradient):
            super().update(rows, gradient / 2)

    network = td.Network(td.topology.ring(1))
    x, plain = network.parameter(torch.ones(1, 3)), torch.ones(3, requires_grad=True)
    pair = Halved([x], network, 0.2, momentum=0.5), torch.optim.SGD([plain], 0.1, momentum=0.5)
    for _ in range(5):
        x.grad, plain.grad = x.detach().clone(), plain.detach().clone()
        for optimizer in pair:
            optimizer.step()
    torch.testing.assert_close(x[0], plain)


class Calls(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("name", METHODS)
def test_on_a_device_larger_tensors_need_no_more_calls_and_no_step_waits(name):
    counts = []
    for width in (140_000, 1_400_000):
        with stand_in() as device:
            options = {"local_steps": 50} if name == "LocalAdam" else {}
            job = build(name, td.topology.ring(2), [(width,), (4,)], "cuda", **options)
            train(*job, range(3))
            reads = device.reads
            with Calls() as calls:
                train(*job, range(3, 5))
            counts.append(calls.count)
            assert device.reads == reads
    assert counts[1] <= counts[0] < 200


@pytest.mark.parametrize(
    "codec", [td.optim.Sparse(0.2), td.optim.Quantize(3), td.optim.TopK(0.2), td.optim.RandomK(0.2)]
)
def test_a_codec_takes_many_tensors_at_once_as_it_takes_each(codec):
    rows, keys = torch.randn(3, 5, 37, generator=torch.Generator().manual_seed(0)), [4, 9, 2, 7, 8]
    together = codec.decode_each(codec.encode_each(rows, range(2, 5), keys), 37, rows.dtype, keys)
    for k, key in enumerate(keys):
        alone = codec.decode(codec.encode(rows[:, k], range(2, 5), key), 37, rows.dtype, key)
        assert torch.equal(together[:, k], alone)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("shapes", [[(40_000,)], [(5,), (7,)]])
def test_a_gradient_may_be_the_parameters_own_memory(name, shapes):
    found = []
    for gradient_of in torch.Tensor.detach, lambda own: own.detach().clone():
        options = {"momentum": 0, "nesterov": False} if "momentum" in METHODS[name] else {}
        optimizer, parameters, targets = build(name, LOPSIDED, shapes, weight_decay=0, **options)
        train(optimizer, parameters, targets, range(3))
        for _ in range(3):
            for parameter in parameters:
                parameter.grad = gradient_of(parameter)
            optimizer.step()
        found.append(parameters)
    torch.testing.assert_close(*found, rtol=0, atol=0)
