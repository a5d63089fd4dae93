"""`fused=True` changes the order in which memory is visited, and nothing else."""

import contextlib
import copy
import shutil

import numpy as np
import pytest
import torch
from processes import on_ranks, rank
from torch.utils.flop_counter import FlopCounterMode

import torchdec as td
from torchdec import optim
from torchdec.config import load_layers
from torchdec.network import mailbox
from torchdec.optim.fusion import Fusion, backlog, kernels
from torchdec.optim.suitability import METHODS
from torchdec.training.job import Job

RING, LOPSIDED = td.topology.ring(3), td.topology.random(3, 4, directed=True, seed=1)
L1 = {"prox": td.prox.L1(0.1), "momentum": 0.5}
CASES = [
    *((method, RING, {"weight_decay": 0.1}) for method in METHODS.values()),
    (optim.PGExtraPush, LOPSIDED, L1),
    (optim.PGExtraPush, RING, {"local_steps": 2, "round_momentum": 0.5, **L1}),
    (optim.PGExtraPush, LOPSIDED, {"compression": optim.Quantize(8)}),
    (optim.NIDS, RING, {"prox": td.prox.L1Ball(1.0), "momentum": 0.5, "nesterov": True}),
    (optim.NIDS, RING, {"local_optimizer": torch.optim.RMSprop}),
    (optim.ADDOPT, td.topology.lossy(LOPSIDED, 0.3), {}),
]
needs_a_compiler = pytest.mark.skipif(not shutil.which("g++"), reason="it needs a C++ compiler")


def trained(method, network, options, size=6, dtype=torch.float64):
    """Two groups under a schedule, with a missing gradient and an edit on the way."""
    torch.manual_seed(rank())
    agents = len(network.local)
    shapes = [(size, 3), (3,), (size,), (1,)]
    parameters = [network.parameter(torch.randn(agents, *s, dtype=dtype)) for s in shapes]
    groups = [{"params": parameters[:2]}, {"params": parameters[2:], "lr": 0.02}]
    optimizer = method(groups, network, 0.05, **options)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
    for step in range(8):
        for parameter in parameters:
            parameter.grad = parameter.detach() - torch.randn_like(parameter)
        if step == 5:
            parameters[0].data.mul_(2)
            parameters[2].grad = None
        optimizer.step()
        scheduler.step()
    return torch.cat([parameter.detach().flatten() for parameter in parameters]).numpy()


def without_a_compiler(patch):
    """Treat short stretches as long ones, and return the list of the sweeps' numbers of passes."""
    lengths = []

    def run(passes, *rest):
        lengths.append(len(passes))
        kernels.run_plainly(passes, *rest)

    patch.setattr(backlog, "LEAST_ENTRIES", 4)
    patch.setattr(backlog, "run_compiled", run)
    return lengths


def every_case():
    lengths, mailbox.LEAST_SHARED_BYTES = without_a_compiler(pytest.MonkeyPatch()), 0
    for method, graph, options in CASES:
        network = td.Network(graph, timeout=60)
        plain, fused = (trained(method, network, options | {"fused": f}) for f in (False, True))
        np.testing.assert_allclose(fused, plain, atol=1e-12, err_msg=f"{method} {options}")
    return max(lengths)


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_method_takes_the_same_steps(ranks):
    assert min(on_ranks(ranks, every_case)) >= 8


@needs_a_compiler
@pytest.mark.filterwarnings("error:fused=True")
def test_the_compiled_loops_take_the_same_steps(monkeypatch):
    sweeps = set()

    def run(passes, *rest):
        sweeps.add(passes)
        kernels.run_compiled(passes, *rest)

    monkeypatch.setattr(backlog, "run_compiled", run)
    network, results = td.Network(td.topology.ring(1)), []
    for fused in (False, True):
        options = {"fused": fused, **L1}
        results.append(trained(optim.PGExtraPush, network, options, 40_001, torch.float32))
    np.testing.assert_allclose(*results, atol=1e-5)
    assert 0 < len(sweeps) < 8  # a new lr compiles nothing


@needs_a_compiler
@pytest.mark.filterwarnings("error:fused=True")
@pytest.mark.parametrize("around", [contextlib.nullcontext, lambda: FlopCounterMode(display=False)])
def test_a_swap_happens_once_whether_torch_compiles_it_or_not(around):
    a, b, spare = (torch.full((40_000,), value) for value in (1.0, 2.0, 3.0))
    with around(), torch.no_grad(), Fusion(torch.float32):
        spare.copy_(a), a.copy_(b), b.copy_(spare)
    assert [tensor.unique().tolist() for tensor in (a, b, spare)] == [[2], [1], [1]]


def test_a_loop_that_is_compiled_wrongly_is_never_used(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda loop, **_: lambda n, *rest: loop(2 * n, *rest))
    a = torch.ones(40_000)
    with pytest.warns(UserWarning, match="wrong results"), torch.no_grad(), Fusion(a.dtype):
        a.mul_(2).mul_(3).mul_(5)
    assert (a == 30).all()


def test_a_failing_compiler_costs_a_warning(monkeypatch):
    def fail(*arguments):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(backlog, "run_compiled", fail)
    network = td.Network(RING)
    with pytest.warns(UserWarning, match="fused=True has no effect.*No working") as caught:
        fused = trained(optim.NIDS, network, {"fused": True, **L1}, 40_000)
    assert len(caught) == 1
    np.testing.assert_allclose(fused, trained(optim.NIDS, network, L1, 40_000), atol=1e-12)


_BUFFER = np.zeros(100)


def clipped_in_numpy(v, step=None):
    """Torch fills a buffer that lasts, and does not see NumPy read it."""
    own = _BUFFER[: v.numel()].reshape(v.shape)
    shared = torch.from_numpy(own).copy_(v)
    own.clip(-0.5, 0.5, out=own)
    return shared


class ClippedSGD(torch.optim.SGD):
    def step(self):
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.sub_(clipped_in_numpy(parameter.grad))


@pytest.mark.parametrize("options", [{"prox": clipped_in_numpy}, {"local_optimizer": ClippedSGD}])
def test_a_users_code_may_reach_memory_past_torch(options, monkeypatch):
    without_a_compiler(monkeypatch)
    network = td.Network(RING)
    plain, fused = (trained(optim.NIDS, network, options | {"fused": f}) for f in (False, True))
    np.testing.assert_allclose(fused, plain, atol=1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_calls_on_stretches_that_overlap_in_any_way_keep_their_order(seed, monkeypatch):
    without_a_compiler(monkeypatch)

    def program(memory):
        draw, seen = np.random.default_rng(seed), []
        for _ in range(12):
            length = int(draw.choice([5, 10, 20]))
            starts = draw.integers(0, 40, 3) * (seed % 2) + draw.integers(0, 3, 3) * 10
            rows = zip(draw.permutation(3).tolist(), starts.tolist(), strict=True)
            a, b, c = (memory[row, start : start + length] for row, start in rows)
            match draw.integers(6):
                case 0:
                    torch.addcmul(a, b[:1], a, value=0.5, out=c)
                case 1:
                    a.lerp_(b, 0.3)
                case 2:
                    torch.sub(a, b, alpha=2, out=c)
                case 3:
                    a.copy_(b).mul_(c)
                case 4:
                    a.view(5, -1).T.add_(b[:5])
                case 5:
                    seen.append(a.sum())
        return seen

    torch.manual_seed(seed)
    plain = torch.randn(3, 80, dtype=torch.float64)
    fused = plain.clone()
    with torch.no_grad(), Fusion(torch.float64):
        seen = program(fused)
    torch.testing.assert_close((seen, fused), (program(plain), plain))


def test_autograd_still_sees_that_a_step_has_changed_the_parameters(monkeypatch):
    without_a_compiler(monkeypatch)
    network = td.Network(RING)
    x = network.parameter(torch.ones(3, 8))
    optimizer, loss = optim.NIDS([x], network, 0.1, fused=True), x.square().sum()
    optimizer.step()
    copy.deepcopy(optimizer).step()
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        loss.backward()


def test_a_config_can_ask_for_it(monkeypatch):
    lengths = without_a_compiler(monkeypatch)
    for fused in (False, True):
        Job(
            load_layers(None, ["problem=least_squares", f"optimizer.fused={fused}"]).config()
        ).advance()
        assert bool(lengths) == fused
