"""What a script does to `torch.optim.SGD` works on these optimizers too."""

import copy
import functools

import numpy as np
import pytest
import torch
from processes import on_ranks, rank
from quadratics import DIRECTED, UNDIRECTED, Quadratic, Run
from torch import nn
from torch.optim import lr_scheduler
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

import torchdec as td
from torchdec import optim

pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")

METHODS = pytest.mark.parametrize("method", [optim.NIDS, optim.PGExtraPush, optim.ADDOPT])
PROBLEM = Quadratic()


def alone():
    return td.Network(td.topology.ring(1))


def small_model(dtype=torch.float64):
    return nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 2)).to(dtype)


def descend(model, optimizer, steps=6, scheduler=None, shape=(4, 3)):
    for step in range(steps):
        x = torch.randn(shape, generator=torch.Generator().manual_seed(step + 100 * rank()))
        optimizer.zero_grad()
        model(x.to(next(model.parameters()).dtype)).square().mean().backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def groups_of(model):
    first = {"params": model[0].parameters(), "momentum": 0.5, "nesterov": True}
    return [first, {"params": model[2].parameters(), "lr": 0.03, "weight_decay": 0.1}]


@METHODS
@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.LambdaLR(o, lambda k: k / 5),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 3),
        lambda o: lr_scheduler.OneCycleLR(o, 0.2, total_steps=7),
    ],
)
def test_one_agent_equals_sgd_with_groups_and_schedules(method, schedule):
    ours = small_model()
    theirs = copy.deepcopy(ours)
    one = method(groups_of(ours), alone(), 0.1, momentum=0.9)
    other = torch.optim.SGD(groups_of(theirs), 0.1, momentum=0.9)
    torch.testing.assert_close(
        descend(ours, one, 6, schedule(one)), descend(theirs, other, 6, schedule(other))
    )


@pytest.mark.parametrize(
    "local",
    [
        torch.optim.AdamW,
        torch.optim.RMSprop,
        torch.optim.Adagrad,
        functools.partial(torch.optim.Adam, betas=(0.5, 0.9), amsgrad=True),
    ],
)
def test_one_agent_equals_its_local_optimizer_across_a_reload(local):
    ours = small_model()
    theirs = copy.deepcopy(ours)
    one, other = (
        optim.NIDS(ours.parameters(), alone(), 0.01, local_optimizer=local),
        local(theirs.parameters(), 0.01),
    )
    descend(ours, one), descend(theirs, other)
    again = optim.NIDS(ours.parameters(), alone(), 0.01, local_optimizer=local)
    again.load_state_dict(one.state_dict())
    torch.testing.assert_close(descend(ours, again), descend(theirs, other))


def test_a_prox_acts_on_its_own_group_only():
    model = small_model()
    groups = [{"params": [model[0].weight], "prox": td.prox.L1(100)}, {"params": [model[0].bias]}]
    descend(model, optim.PGEXTRA(groups, alone(), 0.1))
    assert not model[0].weight.any() and model[0].bias.all()


def test_profilers_and_global_hooks_see_the_step():
    run, calls = Run(Quadratic(), optim.NIDS, UNDIRECTED, 0.1), []
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        run.steps(1)
    assert "Optimizer.step#NIDS.step" in [event.name for event in profile.events()]
    for register in (register_optimizer_step_pre_hook, register_optimizer_step_post_hook):
        with register(lambda *_: calls.append(1)):
            run.steps(1)
    assert len(calls) == 2


def test_closures_and_hooks_run_once():
    model, calls = small_model(), []
    optimizer = optim.EXTRA(model.parameters(), alone(), 0.1)
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))

    def closure():
        model[0].weight.sum().backward()
        calls.append("closure")
        return 7

    assert optimizer.step(closure) == 7
    assert calls == ["before", "closure", "after"]


@METHODS
def test_a_copy_trains_alike_and_shares_no_memory(method):
    agents = td.Agents(small_model(), network := td.Network(td.topology.ring(3)))
    optimizer = method(agents.parameters(), network, 0.1, momentum=0.9)
    descend(agents, optimizer, shape=(3, 4, 3))
    twins = copy.deepcopy((agents, optimizer))
    assert torch.equal(
        descend(agents, optimizer, shape=(3, 4, 3)), descend(*twins, shape=(3, 4, 3))
    )


def copy_while_a_message_travels():
    run = Run(PROBLEM, optim.PGExtraPush, DIRECTED, 0.1)
    run.steps(3)
    twin = copy.deepcopy(run)
    return bool((twin.steps(3) == run.steps(3)).all())


def test_a_copy_trains_alike_on_several_ranks():
    assert all(on_ranks(2, copy_while_a_message_travels))


def test_a_group_can_be_added_later():
    ours = small_model()
    theirs = copy.deepcopy(ours)
    results = []
    for model, optimizer in [
        (ours, optim.EXTRA(ours[0].parameters(), alone(), 0.1, momentum=0.9)),
        (theirs, torch.optim.SGD(theirs[0].parameters(), 0.1, momentum=0.9)),
    ]:
        descend(model, optimizer)
        model.zero_grad()
        optimizer.add_param_group({"params": model[2].parameters(), "lr": 0.01})
        results.append(descend(model, optimizer))
    torch.testing.assert_close(*results)


@METHODS
@pytest.mark.long
def test_rebinding_and_editing_parameters_keeps_the_solution(method):
    run = Run(PROBLEM, method, UNDIRECTED, 0.15, dtype=torch.float32)
    run.steps(10)
    run.x.data, run.x.grad = run.x.data.double(), None  # as Module.double() does
    run._a, run._b = torch.tensor(PROBLEM.a), torch.tensor(PROBLEM.b)
    run.steps(10)
    nn.utils.vector_to_parameters(torch.randn(run.x.numel(), dtype=torch.float64), [run.x])
    assert PROBLEM.error(run.steps(1)) > 0.1
    assert PROBLEM.error(run.steps(2500)) < 1e-6


def edit_while_a_message_travels():
    run = Run(PROBLEM, optim.PGExtraPush, td.topology.ring(7, directed=True), 0.1)
    for _ in range(5):
        run.steps(1)
        run.x.data.add_(torch.randn_like(run.x))
    return run.network.gather(run.optimizer.state[run.x]["correction"]).sum(0).abs().max().item()


def test_edits_during_a_round_keep_the_corrections_summing_to_zero():
    assert max(on_ranks(3, edit_while_a_message_travels)) < 1e-14


def train_odd_parameters(method):
    torch.manual_seed(rank())
    tied = nn.Linear(3, 3)
    model = nn.ModuleDict(
        {
            "a": tied,
            "b": tied,
            "frozen": nn.Linear(3, 3).requires_grad_(False),
            "branch": nn.Linear(3, 3),
            "conv": nn.Conv2d(3, 2, 2).to(memory_format=torch.channels_last),
        }
    )
    model.turned = nn.Parameter(torch.randn(2, 3, dtype=torch.float64).T)
    optimizer = method(model.parameters(), td.Network(td.topology.ring(2), timeout=60), 0.1)
    start = copy.deepcopy(model.state_dict())
    for _ in range(300):
        optimizer.zero_grad()
        used = [model["a"].weight, model["b"].bias, model["conv"].weight, model.turned]
        used += [model["branch"].weight] * rank()
        targets = [torch.arange(p.numel()).view(p.shape) + rank() for p in used]
        sum((p - t).square().sum() / 2 for p, t in zip(used, targets, strict=True)).backward()
        optimizer.step()
    return start, model.state_dict(), optimizer.bytes_sent


@METHODS
def test_unused_frozen_tied_mixed_and_strided_parameters(method):
    (start, end, sent), (other_start, other_end, _) = on_ranks(2, train_odd_parameters, method)
    torch.testing.assert_close(start, other_start, rtol=0, atol=0)
    torch.testing.assert_close(end, other_end, rtol=0, atol=1e-4)
    assert torch.equal(end["frozen.weight"], start["frozen.weight"])
    for name, shift in [
        ("a.weight", 0.5),
        ("conv.weight", 0.5),
        ("turned", 0.5),
        ("branch.weight", 1),
    ]:
        np.testing.assert_allclose(
            end[name].flatten(), np.arange(end[name].numel()) + shift, atol=1e-3
        )
    assert sent == 300 * 2 * 8 * (12 + 12 + 26 + 6) * (2 if method is optim.ADDOPT else 1)


def train_with_a_scaler(unscale, overflow):
    torch.manual_seed(0)
    model, scaler = (
        small_model(torch.float32),
        torch.amp.GradScaler("cpu", enabled=unscale is not None),
    )
    optimizer = optim.PGExtraPush(
        model.parameters(), td.Network(td.topology.ring(2), timeout=20), 0.1, momentum=0.9
    )
    for step in range(6):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            loss = (model(torch.ones(4, 3) + rank()).float() - 1).square().mean()
        scaler.scale(loss * (torch.inf if overflow and (step, rank()) == (2, 1) else 1)).backward()
        if unscale:
            scaler.unscale_(optimizer)
        scaler.step(optimizer)
        scaler.update()
    state = [t.flatten() for own in optimizer.state.values() for t in own.values()]
    return torch.cat(state), scaler.get_scale()


@pytest.mark.parametrize("unscale", [False, True])
def test_grad_scaler(unscale):
    plain, scaled = (on_ranks(2, train_with_a_scaler, how, False)[0][0] for how in (None, unscale))
    torch.testing.assert_close(scaled, plain)
    (first, high), (second, low) = on_ranks(2, train_with_a_scaler, unscale, True)
    assert first.isfinite().all() and second.isfinite().all() and low == high / 2


@METHODS
def test_bfloat16_parameters_keep_float32_state(method):
    network = td.Network(td.topology.ring(3))
    x = network.parameter(torch.ones(3, 2, dtype=torch.bfloat16))
    optimizer = method([x], network, 1e-4)
    for _ in range(1000):  # each step alone is lost to rounding in bfloat16
        x.grad = torch.ones_like(x)
        optimizer.step()
    assert {value.dtype for value in optimizer.state[x].values()} == {torch.float32}
    np.testing.assert_allclose(x.detach().float(), 0.9, atol=4e-3)


def test_accumulated_gradients_are_one_round():
    results = []
    for pieces in (1, 4):
        torch.manual_seed(0)
        agents = td.Agents(
            small_model(), network := td.Network(td.topology.one_peer_exponential(4))
        )
        optimizer, data = (
            optim.ADDOPT(agents.parameters(), network, 0.01),
            torch.randn(4, 8, 3).double(),
        )
        for _ in range(5):
            optimizer.zero_grad()
            for x in data.chunk(pieces, dim=1):
                agents(x).square().sum().backward()
            optimizer.step()
        results.append(agents.state_dict())
    torch.testing.assert_close(*results)


def test_clipping_is_per_agent():
    network = td.Network(td.topology.ring(2))
    a, b = (network.parameter(torch.zeros(2, 1)) for _ in range(2))
    a.grad, b.grad = torch.tensor([[3.0], [0.3]]), torch.tensor([[4.0], [0.4]])
    assert td.clip_grad_norm_([a, b], 1.0).tolist() == pytest.approx([5, 0.5])
    assert a.grad.flatten().tolist() == pytest.approx([0.6, 0.3])


@pytest.mark.parametrize("agents", [1, 3])
@pytest.mark.long
def test_compiled_models(agents):
    network = td.Network(td.topology.ring(agents))
    eager = small_model() if agents == 1 else td.Agents(small_model(), network)
    compiled = torch.compile(copy.deepcopy(eager), backend="aot_eager")
    results = [
        descend(m, optim.NIDS(m.parameters(), network, 0.1), shape=(agents, 4, 3))
        for m in (eager, compiled)
    ]
    torch.testing.assert_close(*results)
    assert list(td.consensus_model(compiled, network).state_dict()) == list(
        small_model().state_dict()
    )


def test_sparse_gradients():
    table = nn.Embedding(5, 2, sparse=True)
    before = table.weight.detach().clone()
    table(torch.tensor([1])).sum().backward()
    optim.NIDS(table.parameters(), alone(), 0.5, momentum=0.9).step()
    assert (before - table.weight)[:, 0].tolist() == pytest.approx([0, 0.5, 0, 0, 0])


def test_loading_copies_the_state_and_refuses_another_shape_or_method():
    first, second = (Run(PROBLEM, optim.PGExtraPush, DIRECTED, 0.1) for _ in range(2))
    first.steps(3)
    state = first.optimizer.state_dict()
    kept = copy.deepcopy(state["state"])
    second.optimizer.load_state_dict(state)
    first.steps(2), second.steps(2)
    torch.testing.assert_close(state["state"], kept, rtol=0, atol=0)
    with pytest.raises(td.InputError, match=r"shape \[7, 4\]"):
        Run(Quadratic(features=3), optim.PGExtraPush, DIRECTED, 0.1).optimizer.load_state_dict(
            state
        )
    with pytest.raises(td.InputError, match="saved by PGExtraPush"):
        Run(PROBLEM, optim.ADDOPT, DIRECTED, 0.1).optimizer.load_state_dict(state)


def test_numpy_settings_do_not_break_the_safe_loader():
    run = Run(PROBLEM, optim.PGExtraPush, DIRECTED, np.float64(0.1), momentum=np.float32(0.5))
    run.steps(2)
    torch.save(run.optimizer.state_dict(), "state.pt")
    assert torch.load("state.pt")["param_groups"][0]["lr"] == 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -1}, "lr.*-1"),
        ({"momentum": 1.5}, "momentum.*1.5"),
        ({"nesterov": True}, "momentum above 0"),
        ({"prox": td.prox.L1}, "prox must be"),
        ({"theta": 0}, "theta"),
        ({"local_optimizer": torch.optim.LBFGS}, "elementwise"),
        ({"local_optimizer": torch.optim.AdamW, "momentum": 0.9}, "no meaning for AdamW"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(td.InputError, match=message):
        optim.EXTRA(small_model().parameters(), alone(), **{"lr": 0.1} | options)


def test_plain_parameters_with_several_agents_name_both_ways_out():
    with pytest.raises(td.InputError, match="td.Agents.*torchrun --nproc-per-node 5"):
        optim.NIDS([nn.Parameter(torch.zeros(5, 2))], td.Network(td.topology.ring(5)), 0.1)


@pytest.mark.parametrize("method", [optim.NIDS, optim.PGEXTRA])
def test_freezing_for_a_while_keeps_the_solution(method):
    network, targets = td.Network(td.topology.ring(3)), torch.tensor([1.0, 2, 6]).double()
    x, y = (network.parameter(torch.zeros(3).double()) for _ in range(2))
    optimizer = method([x, y], network, 0.5, prox=td.prox.L1(0.1))
    for steps, trains, lr in [(200, True, 0.5), (50, False, 0.02), (3, True, 0.02)]:
        y.requires_grad_(trains)
        optimizer.param_groups[0]["lr"] = lr
        for _ in range(steps):
            optimizer.zero_grad(set_to_none=False)
            ((x - targets).square() + (y - targets).square()).sum().div(2).backward()
            optimizer.step()
        np.testing.assert_allclose(y.detach(), 2.9)


def test_state_that_would_move_the_solution_is_refused():
    run = Run(PROBLEM, optim.ADDOPT, td.topology.lossy(DIRECTED, 0.3), 0.1)
    run.steps(3)
    with pytest.raises(td.InputError, match="does not fit"):
        Run(PROBLEM, optim.ADDOPT, UNDIRECTED, 0.1).optimizer.load_state_dict(
            run.optimizer.state_dict()
        )
    run.optimizer.add_param_group({"params": [run.network.parameter(torch.ones(7))]})
    with pytest.raises(td.InputError, match="lossy"):
        run.steps(1)
    with pytest.raises(td.InputError, match="same prox"):
        Run(PROBLEM, optim.ADDOPT, DIRECTED, 0.1, prox=td.prox.Box(upper=torch.arange(7)))
