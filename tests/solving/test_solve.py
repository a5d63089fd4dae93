"""`td.solve` against closed forms and CVXPY, and on problems that have no solution."""

import functools
import math

import numpy as np
import pytest
import torch
from convex_problems import Drawn
from processes import on_ranks

import torchdec as td

RING, ONE_WAY = td.topology.ring(4), td.topology.ring(4, directed=True)
TARGETS = torch.tensor([[1.0, 4], [2, -3], [6, 0], [3, 1]], dtype=torch.float64)


def start(value=0.0, graph=RING, width=2, dtype=torch.float64):
    network = td.Network(graph)
    return network, network.parameter(torch.full((len(network.local), width), value, dtype=dtype))


def squares(x):
    return (x - TARGETS.to(x)).square().sum(1) / 2


def assert_at(x, point, within=1e-6):
    np.testing.assert_allclose(x.detach(), np.broadcast_to(point, x.shape), atol=within)


@pytest.mark.draws(6)
def test_a_drawn_convex_problem_ends_at_cvxpys_optimum(seed):
    problem = Drawn(seed)
    result, rows = problem.solve()
    assert result.converged, (problem, result)
    assert max(problem.errors(result, rows)) < 1e-5, problem


def solve_drawn(seed):
    return Drawn(seed).solve()


@pytest.mark.parametrize("seed", [7])
def test_four_processes_end_where_one_does(seed):
    (alone, rows), ranks = solve_drawn(seed), on_ranks(4, solve_drawn, seed)
    assert len({result for result, _ in ranks}) == 1 and ranks[0][0].converged
    assert ranks[0][0].objective == pytest.approx(alone.objective, rel=1e-8)
    apart = np.concatenate([own for _, own in ranks]) - rows
    assert np.linalg.norm(apart) <= 1e-8 * np.linalg.norm(rows)


def solve_plain_parameters():
    network = td.Network(ONE_WAY)
    model, own = torch.nn.Linear(1, 1).double(), TARGETS[network.rank]
    capped = td.Term(td.prox.Box(upper=1.0), lambda: model.weight.sum()[None])
    td.solve(
        lambda: (model(own[:1]) - own[1]).square().sum(),
        model.parameters(),
        network,
        terms=[capped],
    )
    return [model.weight.item(), model.bias.item()]


def test_a_rank_with_one_agent_solves_for_a_plain_model():
    assert_at(torch.tensor(on_ranks(4, solve_plain_parameters)), np.polyfit(*TARGETS.T, 1))


@pytest.mark.parametrize(
    "method, graph",
    [
        (td.optim.NIDS, td.topology.ring(1)),
        (td.optim.NIDS, ONE_WAY),
        (functools.partial(td.optim.NIDS, rounds=2), RING),
        (td.optim.EXTRA, RING),
        (td.optim.DEXTRA, ONE_WAY),
        (
            td.optim.NormalizedExtraPush,
            td.Topology.from_matrix(np.array([[0.5, 0.3, 0.5], [0.5, 0.4, 0], [0, 0.3, 0.5]])),
        ),
    ],
)
@pytest.mark.parametrize("first", [0.0, 30.0, -30.0])
def test_a_curvature_that_changes_by_far_is_followed(method, graph, first):
    network, x = start(first, graph)
    result = td.solve(lambda: (x.exp() - 10 * x).sum(1), [x], network, method=method)
    assert_at(x, math.log(10))
    assert result.objective == pytest.approx(x.numel() * 10 * (1 - math.log(10)))


def test_agents_groups_and_weight_decay():
    network, rng = td.Network(RING), np.random.default_rng(0)
    a, b = torch.tensor(rng.normal(size=(4, 9, 3))), torch.tensor(rng.normal(size=(4, 9, 1)) + 5)
    model = td.Agents(torch.nn.Linear(3, 1).double(), network)
    weight, bias = model.parameters()
    groups = [
        {"params": [weight], "weight_decay": 2.0},
        {"params": [bias], "prox": td.prox.Box(upper=1)},
    ]
    result = td.solve(lambda: (model(a) - b).square().sum((1, 2)) / 2, groups, network)
    rows, rest = a.flatten(0, 1).numpy(), b.flatten().numpy() - 1
    best = np.linalg.solve(rows.T @ rows + 8 * np.eye(3), rows.T @ rest)
    assert_at(weight, best)
    assert_at(bias, 1)
    assert result.objective == pytest.approx(
        np.square(rows @ best - rest).sum() / 2 + 4 * best @ best
    )
    assert groups[0] == {"params": [weight], "weight_decay": 2.0}


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("method", [td.optim.NIDS, td.optim.PEXTRA])
def test_a_median_needs_no_smooth_part(scale, method):
    network, x = start()
    corners = torch.tensor([[0.0, 0], [4, 0], [3, 3], [0, 2]]) * scale
    assert td.solve(None, [x], network, method=method, prox=td.prox.Distance(corners)).converged
    assert_at(x / scale, 4 / 3)  # where the diagonals cross


def test_a_constraint_that_is_not_linear():
    network, x = start()
    disc = td.Term(td.prox.Box(upper=1.0), lambda: x.square().sum(1))
    assert td.solve(lambda: squares(x), [x], network, terms=[disc]).converged
    assert_at(x, TARGETS.mean(0) / TARGETS.mean(0).norm())


@pytest.mark.parametrize(
    "first, loss, best",
    [
        (0.0, lambda x: x.square(), 0),
        (5.0, lambda x: x.square(), 0),
        (0.0, lambda x: (x - 1) ** 4, 1),
        (50.0, lambda x: x - x.log(), 1),
        (
            0.0,
            lambda x: torch.nn.functional.huber_loss(x, 0 * x.detach() + 1e4, reduction="none"),
            1e4,
        ),
        (0.1, lambda x: (x.square() - 1).square(), 1),
    ],
)
def test_flat_steep_and_bounded_losses(first, loss, best):
    network, x = start(first)
    assert td.solve(lambda: loss(x).sum(1), [x], network, max_steps=5000).converged
    assert_at(x, best, 1e-6 * max(best, 1))


def apart_by(gap):
    return torch.tensor([[0.0, 0], [2 + gap, 0]] * 2, dtype=torch.float64)


HOPELESS = {
    "hinge": (
        "smooth.*Term",
        lambda x: {"objective": lambda: (1 - 2 * x).relu().sum(1) + 0.005 * x.square().sum(1)},
    ),
    "deviations": (
        "smooth.*Term",
        lambda x: {"objective": lambda: (x - TARGETS).abs().sum(1) + 0.1 * x.square().sum(1)},
    ),
    "balls": (
        "contradict",
        lambda x: {"objective": lambda: squares(x), "prox": td.prox.Ball(1, apart_by(1))},
    ),
    "balls alone": (
        "contradict",
        lambda x: {"objective": None, "prox": td.prox.Ball(1, apart_by(1e-3))},
    ),
    "planes": (
        "contradict",
        lambda x: {
            "objective": lambda: squares(x),
            "terms": [
                td.Term(td.prox.Box(TARGETS[:, :1], TARGETS[:, :1]), lambda: x.sum(1, keepdim=True))
            ],
        },
    ),
    "a term against the prox": (
        "contradict",
        lambda x: {
            "objective": lambda: squares(x),
            "prox": td.prox.NonNegative(),
            "terms": [td.Term(td.prox.Box(upper=-1), lambda: x.sum(1))],
        },
    ),
    "linear": ("unbounded", lambda x: {"objective": lambda: x.sum(1)}),
    "a cone": (
        "unbounded",
        lambda x: {
            "objective": lambda: x.sum(1),
            "terms": [td.Term(td.prox.NonNegative(), lambda: x.diff(dim=1))],
        },
    ),
    "a valley": (
        "unbounded",
        lambda x: {"objective": lambda: (x.diff(dim=1) - TARGETS[:, :1]).square().sum(1) - x[:, 0]},
    ),
    "concave": ("unbounded", lambda x: {"objective": lambda: -squares(x)}),
    "separable": (
        "unbounded",
        lambda x: {
            "objective": lambda: torch.nn.functional.softplus(-x * TARGETS.abs()[:, :1]).sum(1)
        },
    ),
    "logarithm": ("not finite at the start", lambda x: {"objective": lambda: x.log().sum(1)}),
    "root": ("not finite", lambda x: {"objective": lambda: (x + 1).sqrt().sum(1)}),
}


@pytest.mark.parametrize("name", HOPELESS)
def test_a_hopeless_problem_ends_soon_and_says_why(name):
    is_directed = list(HOPELESS).index(name) % 2
    method, graph = (td.optim.PGExtraPush, ONE_WAY) if is_directed else (td.optim.NIDS, RING)
    (words, problem), (network, x) = HOPELESS[name], start(graph=graph)
    with pytest.warns(UserWarning, match=words):
        result = td.solve(params=[x], network=network, method=method, max_steps=6000, **problem(x))
    assert not result.converged and result.steps < 6000 and x.isfinite().all()


def test_the_hinge_as_a_term_has_its_optimum():
    network, x = start()
    hinge = td.Term(td.prox.Hinge(), lambda: 1 - 2 * x)
    result = td.solve(lambda: 0.005 * x.square().sum(1), [x], network, terms=[hinge])
    assert_at(x, 0.5)
    assert result.objective == pytest.approx(8 * 0.005 / 4, abs=1e-7)


def test_float32_reaches_a_tolerance_or_says_that_it_cannot():
    network, x = start(width=50, dtype=torch.float32)
    levels = 1 + torch.rand(4, 50, generator=torch.Generator().manual_seed(0))

    def objective():
        return (x.exp() - levels * x).sum(1)

    with pytest.warns(UserWarning, match="out of reach in float32"):
        assert td.solve(objective, [x], network, tolerance=1e-10).steps < 2000
    assert td.solve(objective, [x], network, tolerance=1e-5).converged
    assert_at(x, levels.mean(0).log(), 1e-4)


def test_too_few_steps_name_the_figure_that_stayed_up():
    network, x = start()
    with pytest.warns(UserWarning, match="is still .* after 10 steps"):
        assert not td.solve(lambda: squares(x), [x], network, max_steps=10).converged


def test_a_plain_function_as_the_prox_is_said_to_have_no_value():
    network, x = start()
    with pytest.warns(UserWarning, match="leaves out its penalty"):
        td.solve(lambda: squares(x), [x], network, prox=lambda v, step: v / (1 + step))
    assert_at(x, TARGETS.mean(0) / 2)


REFUSED = {
    "cannot be driven": lambda x: {"method": td.optim.DiLoCo},
    "Leave out momentum": lambda x: {"method": functools.partial(td.optim.NIDS, momentum=0.9)},
    "ignores gradients": lambda x: {"method": td.optim.PEXTRA},
    "fixed graph": lambda x: {"network": td.Network(RING, elastic=True)},
    "Leave lr out": lambda x: {"params": [{"params": [x], "lr": 0.1}]},
    "bfloat16": lambda x: {"params": [start(dtype=torch.bfloat16)[1]]},
    "must be a function": lambda x: {"objective": squares(x)},
    "a loss for each": lambda x: {"objective": lambda: squares(x).mean()},
    "does not depend": lambda x: {"objective": lambda: squares(x).detach()},
    "another gradient each time": lambda x: {"objective": lambda: squares(x + torch.randn(4, 2))},
    "objective mixes the agents": lambda x: {"objective": lambda: squares(x - x.mean(0))},
    "term 1.* mixes the agents": lambda x: {
        "terms": [td.Term(td.prox.L1(1), lambda: x.roll(1, 0))]
    },
    "a row for each": lambda x: {"terms": [td.Term(td.prox.L1(1), lambda: x.diff(dim=0))]},
    "Give each as td.Term": lambda x: {"terms": [td.prox.L1(1)]},
    "lambda": lambda x: {"terms": [td.Term(td.prox.L1(1), x)]},
    "td.Term": lambda x: {"prox": td.prox.L1(1) + td.prox.Ball(1)},
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_driven_is_refused(words):
    network, x = start()
    usual = {"objective": lambda: squares(x), "params": [x], "network": network}
    with pytest.raises(td.InputError, match=words):
        td.solve(**usual | REFUSED[words](x))
    assert not x.any()
