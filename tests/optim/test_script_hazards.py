"""Things that scripts do, each of which has one right answer."""

import copy
import functools
import itertools
import resource
import warnings

import psutil
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from drawn_scripts import through_torch_checkpoint
from processes import on_ranks, outcomes, rank
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torchdec as td
from torchdec import optim

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
FEW_ROUNDS = pytest.mark.parametrize(
    "method",
    [
        optim.LocalAdam,
        functools.partial(optim.LocalAdam, compression=optim.Sparse(0.1)),
        functools.partial(optim.DiLoCo, local_optimizer=torch.optim.SGD),
    ],
)


def model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).double()


def descend(model, optimizer, steps, scaler=None, overflows=()):
    scaler = scaler or torch.amp.GradScaler("cpu", enabled=False)
    for step in steps:
        x = torch.randn(5, 3, generator=torch.Generator().manual_seed(step + 100 * rank()))
        optimizer.zero_grad()
        loss = (model(x.double()) - 1).square().mean()
        scaler.scale(loss * (torch.inf if (step, rank()) in overflows else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
    return [getattr(p, "full_tensor", p.detach)().detach().clone() for p in model.parameters()]


def resumed_by_torch(build, folder="saved", steps_before_loading=0, **options):
    old, new = build(), build()
    descend(*old, range(5)), descend(*new, range(steps_before_loading))
    through_torch_checkpoint(folder, old, new, **options)
    torch.testing.assert_close(*(descend(*own, range(5, 15)) for own in (new, old)), rtol=0, atol=0)


def with_adam(own, network):
    return own, optim.Adam(own.parameters(), network, 0.1)


@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize("offload", [False, True])
def test_torchs_checkpoint_resumes_one_agent(steps, offload):
    network, options = td.Network(td.topology.ring(1)), StateDictOptions(cpu_offload=offload)
    resumed_by_torch(lambda: with_adam(model(), network), "saved", steps, options=options)


def test_a_state_that_has_lost_its_contents_is_refused():
    old, new = (with_adam(model(), td.Network(td.topology.ring(1))) for _ in range(2))
    descend(*old, range(3))
    saved, loaded = get_state_dict(*old)[1], get_state_dict(*new)[1]
    for own in (saved, loaded):  # as it was written before it had that key
        del own["param_groups"][0]["torchdec"]["whole state"]
    dcp.save(saved, checkpoint_id="saved"), dcp.load(loaded, checkpoint_id="saved")
    with pytest.raises(td.InputError, match="dropped the keys"):
        new[1].load_state_dict(loaded)


def sharded(build):
    dist.init_process_group("gloo")
    mesh = init_device_mesh("cpu", (1, 2), mesh_dim_names=("agents", "inside"))
    network = td.Network(td.topology.ring(1), group=mesh["agents"], timeout=60)
    resumed_by_torch(lambda: build(fully_shard(model(), mesh=mesh["inside"]), network))


def two_agents():
    network = td.Network(td.topology.ring(2), timeout=60)
    resumed_by_torch(lambda: with_adam(model(), network))


def test_torchs_checkpoint_gives_each_shard_its_state_and_refuses_to_merge_agents():
    on_ranks(2, sharded, with_adam)
    errors = outcomes(2, two_agents)
    assert all(isinstance(error, td.InputError) for error in errors)
    assert any("td.save_checkpoint" in str(error) for error in errors)


class Normalized(torch.optim.SGD):
    def step(self):
        for parameter in (p for group in self.param_groups for p in group["params"]):
            parameter.data -= self.param_groups[0]["lr"] * parameter.grad / parameter.grad.norm()


def with_inner(method, inner, own, network):
    return own, method(own.parameters(), network, 0.1, local_optimizer=inner)


@pytest.mark.parametrize(
    "pair",
    [
        (optim.AllReduce, torch.optim.Muon),
        (optim.DiLoCo, torch.optim.Adafactor),
        (optim.NIDS, Normalized),
    ],
)
def test_an_optimizer_of_whole_matrices_is_refused_on_shards(pair):
    for error in outcomes(2, sharded, functools.partial(with_inner, *pair)):
        assert isinstance(error, td.InputError) and "only a shard" in str(error)


def test_an_unknown_optimizer_that_couples_entries_never_couples_agents():
    network = td.Network(td.topology.ring(4))
    x = network.parameter(torch.zeros(4, 2))
    with pytest.raises(td.InputError, match="couple the agents"):
        optim.NIDS([x], network, 1.0, local_optimizer=Normalized)
    x.grad = torch.tensor([3.0, 4.0]).repeat(4, 1)
    optim.AllReduce([x], network, 1.0, local_optimizer=Normalized).step()
    torch.testing.assert_close(x.detach(), torch.tensor([-0.6, -0.8]).expand(4, 2))


@FEW_ROUNDS
@pytest.mark.parametrize("before", [0, 4, 6])
def test_loaded_weights_are_no_progress(method, before):
    network = td.Network(td.topology.ring(3))
    x = network.parameter(torch.zeros(3, 40, 50))
    optimizer, x.grad = method([x], network, 0.1, local_steps=4), torch.zeros_like(x)
    for step in range(before + 40):
        if step == before:
            x.data.fill_(1)
        optimizer.step()
    assert (x == 1).all()


def test_a_clamp_after_each_step_still_counts_as_progress():
    network = td.Network(td.topology.ring(3))
    x = network.parameter(torch.zeros(3, 2).double())
    targets, curvatures = torch.tensor([[1.0, 9], [2, 9], [4, 9]]), torch.tensor([[1.0], [1], [8]])
    optimizer = optim.LocalAdam([x], network, 0.02, local_steps=10)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1000)
    for _ in range(1000):
        x.grad = (x.detach() - targets) * curvatures
        optimizer.step(), schedule.step()
        x.data.clamp_(max=5)
    torch.testing.assert_close(x.data, torch.tensor([[3.5, 5]] * 3).double(), rtol=0, atol=1e-2)


@FEW_ROUNDS
@pytest.mark.parametrize("frozen", [1, 2])
def test_a_parameter_that_is_frozen_within_a_round_ends_as_one(method, frozen):
    network = td.Network(td.topology.ring(3))
    parameters = [network.parameter(torch.zeros(3)) for _ in range(2)]
    optimizer = method(parameters, network, 1.0, local_steps=10)
    for _ in range(6):
        for parameter in parameters:
            parameter.grad = torch.tensor([1.0, 0, -1])
        optimizer.step()
    for parameter in parameters[:frozen]:
        parameter.requires_grad_(False)
    optimizer.finish_round()
    assert td.consensus_error(parameters, network) == 0 and abs(parameters[0][0]) < 1e-6


def test_adams_corrections_sum_to_zero_whenever_a_parameter_thaws():
    network, targets = td.Network(td.topology.ring(4, directed=True)), torch.randn(4).double()
    for freezes, thaws in itertools.combinations(range(1, 8), 2):
        x, y = (network.parameter(torch.zeros(4).double()) for _ in range(2))
        optimizer = optim.Adam([x, y], network, 0.1)
        for step in range(10):
            y.requires_grad_(not freezes <= step < thaws)
            x.grad, y.grad = x.detach() - targets, y.detach() - targets
            optimizer.step()
        assert abs(optimizer.state[y]["correction"].sum()) < 1e-12


def test_a_change_of_momentum_keeps_the_solution_when_messages_are_lost():
    network = td.Network(td.topology.lossy(td.topology.complete(3), 0.3))
    x = network.parameter(torch.zeros(3).double())
    optimizer = optim.ADDOPT([x], network, 0.05)
    for step in range(600):
        optimizer.param_groups[0]["momentum"] = 0.4 * (step >= 5)
        x.grad = x.detach() - torch.tensor([1.0, 2, 6])
        optimizer.step()
    assert (x - 3).abs().max() < 1e-8


@pytest.mark.parametrize("method", [optim.Adam, functools.partial(optim.LocalAdam, local_steps=2)])
@pytest.mark.parametrize("huge", [1e20, 1e30])
@pytest.mark.filterwarnings("ignore:The gradients keep the length")
def test_a_huge_gradient_does_what_it_does_to_adamw(method, huge):
    def last(x, optimizer):
        for size in [1, huge, *[1] * 30]:
            x.grad = torch.ones_like(x)
            x.grad[0] = size
            optimizer.step()
        return x.detach()

    x, options = nn.Parameter(torch.ones(1)), {"lr": 0.01, "betas": (0.9, 0.99), "weight_decay": 0}
    expected = last(x, torch.optim.AdamW([x], **options))
    for agents in (1, 3):
        x = (network := td.Network(td.topology.ring(agents))).parameter(torch.ones(agents))
        found = last(x, method([x], network, **options))
        assert found.isfinite().all() and (agents > 1 or found == pytest.approx(expected))


def overflow_beside_ddp(inner, options):
    network, ours = td.Network(td.topology.ring(2), timeout=60), model()
    theirs = nn.parallel.DistributedDataParallel(copy.deepcopy(ours))
    pairs = [
        (ours, optim.AllReduce(ours.parameters(), network, 0.1, **options)),
        (theirs, inner(theirs.parameters(), 0.1)),
    ]
    overflows = [(0, 0), (3, 1), (5, 0), (5, 1)]
    found = [descend(*own, range(8), torch.amp.GradScaler("cpu"), overflows) for own in pairs]
    torch.testing.assert_close(*found, rtol=0, atol=0.02 if "compression" in options else 1e-12)


def test_an_overflow_on_one_rank_skips_the_step_on_all_as_under_ddp():
    adamw, heavy = {"local_optimizer": torch.optim.AdamW}, {"momentum": 0.9, "weight_decay": 0.1}
    on_ranks(2, overflow_beside_ddp, torch.optim.AdamW, adamw)
    on_ranks(2, overflow_beside_ddp, functools.partial(torch.optim.SGD, **heavy), heavy)
    packed = heavy | {"compression": optim.Quantize(16)}
    on_ranks(2, overflow_beside_ddp, functools.partial(torch.optim.SGD, **heavy), packed)


def bytes_of_a_step(rounds, width, elastic=False):
    network = td.Network(td.topology.ring(3), timeout=60, elastic=elastic)
    x = network.parameter(torch.zeros(len(network.local), width))
    optimizer = optim.AllReduce([x], network, 1.0, rounds=rounds)
    x.grad = torch.tensor([1.0, 2, 6])[network.local, None].repeat(1, width)
    optimizer.step(), network.ranks.sent.clear(), optimizer.step()
    assert (x == -6).all()
    return optimizer.bytes_sent / 2 / x[0].nbytes, network.ranks.sent.total() / x[0].nbytes


@pytest.mark.parametrize(("width", "elastic"), [(2**20 + 1, False), (2**16, True)])
def test_all_reduce_takes_the_rounds_that_it_is_given(width, elastic):
    for rounds, copies in [(1, 2), (2, 4 / 3)]:
        for counted, sent in on_ranks(3, bytes_of_a_step, rounds, width, elastic):
            assert counted == pytest.approx(3 * copies) and sent == pytest.approx(copies, rel=0.02)


def test_all_reduce_says_that_packed_messages_take_one_round():
    x = (network := td.Network(td.topology.ring(2))).parameter(torch.zeros(2))
    with pytest.warns(match="rounds=2 has no effect"):
        optim.AllReduce([x], network, 1.0, rounds=2, compression=optim.Quantize())


def test_an_unused_parameter_decays_unless_it_is_frozen():
    network = td.Network(td.topology.ring(2))
    used, unused, frozen = (network.parameter(torch.ones(2)) for _ in range(3))
    optimizer = optim.NIDS(
        [used, unused, frozen.requires_grad_(False)], network, 1.0, weight_decay=0.5
    )
    used.grad = torch.zeros(2)
    optimizer.step()
    assert (unused.tolist(), frozen.tolist()) == ([0.5, 0.5], [1, 1])


def test_one_agents_copy_has_the_low_rank():
    network = td.Network(td.topology.ring(16))
    agents = td.Agents(nn.Linear(8, 8, bias=False).double(), network)
    optimizer = optim.NIDS(agents.parameters(), network, 0.3, prox=td.prox.NuclearNorm(2.0))
    targets = torch.randn(8, 2) @ torch.randn(2, 8) + 0.3 * torch.randn(16, 8, 8)
    for _ in range(100):
        agents.module.weight.grad = agents.module.weight.detach() - targets
        optimizer.step()
    own, mean = agents[0].weight, td.consensus_model(agents, network, keep_zeros=True).weight
    assert torch.linalg.matrix_rank(own) == 2 < torch.linalg.matrix_rank(mean)


def test_the_mean_of_bare_parameters():
    network = td.Network(td.topology.ring(2))
    x = network.parameter([[0.0, 1], [2, 5]])
    assert td.consensus_model(x, network).tolist() == [1, 3]
    assert [own.tolist() for own in td.consensus_model([x], network, keep_zeros=True)] == [[0, 3]]
    for wrong in (x.detach(), 3):
        with pytest.raises(td.InputError, match="consensus_model"):
            td.consensus_model(wrong, network)


def robust_step_in_little_memory():
    network = td.Network(td.topology.complete(300))
    x = network.parameter(torch.randn(300, 1010))
    optimizer, spread = optim.RobustGossip([x], network, 0.1), float(x.detach().std(0).mean())
    most = psutil.Process().memory_info().vms + 300 * 299 * x[0].nbytes  # one copy for each arc
    resource.setrlimit(resource.RLIMIT_AS, (most, most))
    optimizer.step()
    return float(x.detach().std(0).mean()) / spread


def test_robust_gossip_works_in_blocks():
    assert on_ranks(1, robust_step_in_little_memory)[0] < 0.01


ENTRYWISE = [
    td.prox.L1,
    td.prox.SquaredL2,
    lambda weight: td.prox.ElasticNet(weight, weight),
    lambda weight: td.prox.Lq(weight, 0.5),
    td.prox.L0,
    td.prox.MCP,
    td.prox.SCAD,
    lambda weight: td.prox.L1(weight) + td.prox.NonNegative(),
]


@pytest.mark.parametrize("prox", ENTRYWISE)
@pytest.mark.parametrize("shape", [(2, 5), (1, 2, 5), (3, 2, 5)])
def test_each_entry_may_have_its_own_weight(prox, shape):
    weights, v = torch.rand(shape).double(), 2 * torch.randn(3, 2, 5).double()
    pairs = zip(weights.expand_as(v).flatten().tolist(), v.view(-1, 1, 1), strict=True)
    each = [(prox(weight)(own, 0.7), prox(weight).value(own.abs())) for weight, own in pairs]
    moved, values = (torch.cat(own) for own in zip(*each, strict=True))
    torch.testing.assert_close(prox(weights)(v, 0.7), moved.view_as(v))
    torch.testing.assert_close(prox(weights).value(v.abs()), values.view(3, -1).sum(1))


@pytest.mark.parametrize("method", [optim.NIDS, optim.ADDOPT])
def test_an_adaptive_lasso_and_the_shape_that_has_two_readings(method):
    def solution(weights):
        network = td.Network(td.topology.complete(4))
        x = network.parameter(torch.zeros(4, 4))
        optimizer = method([x], network, 0.3, prox=td.prox.L1(weights))
        for _ in range(100):
            x.grad = x.detach() - 2.5
            optimizer.step()
        return x[0].tolist()

    weights = torch.tensor([0.0, 1, 2, 3])
    with warnings.catch_warnings(action="error"):
        assert solution(weights[None]) == pytest.approx([2.5, 1.5, 0.5, 0], abs=1e-5)
        if method is optim.NIDS:
            assert solution(weights[:, None]) == pytest.approx([1] * 4, abs=1e-5)
    if method is optim.NIDS:
        with pytest.warns(match=r"one for each of this process's 4 agents.*\[1, 4\]"):
            assert solution(weights) == pytest.approx([1] * 4, abs=1e-5)
