"""SVRG, agents that lie, gossip that withstands them, and a penalty with a constraint."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from processes import on_ranks
from quadratics import DIRECTED, UNDIRECTED, Quadratic, Run

import torchdec as td
from torchdec.optim import NIDS, PGExtraPush, RobustGossip
from torchdec.prox import L1, Ball, Box, NonNegative

pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")

ROWS = ["data={name: diabetes, test_fraction: 0, partition: sorted}", "model=linear"]
ROWS += ["loss=least_squares", "dtype=float64", "topology.agents=5", "train.batch_size=8"]
SVRG = [*ROWS, "train.variance_reduction=svrg", "prox={name: elastic_net, l1: 2, l2: 0.5}"]


@pytest.mark.parametrize("method", ["nids", "pg_extra_push"])
@pytest.mark.long
def test_small_batches_reach_the_optimum_only_with_svrg(method):
    words = [*SVRG, f"optimizer={method}", "topology=exponential", "train.steps=1000"]
    assert td.train(None, *words).summary["distance"] < 1e-6
    plain = ["train.variance_reduction=null", "train.schedule=constant", "train.steps=300"]
    assert td.train(None, *words, *plain).summary["distance"] > 1e-3


def test_svrg_resumes_exactly_and_a_comparison_counts_its_rows(plots_unsaved):
    td.train(None, *SVRG, "train.steps=30", "out=parts")
    resumed, whole = (td.train(None, *SVRG, "train.steps=60", f"out={k}") for k in ("parts", "all"))
    assert resumed.summary["resumed_from"] == 30
    assert torch.equal(resumed.model.weight, whole.model.weight)
    found = td.compare({}, *SVRG, "compare.methods=[nids]", "train.steps=46", "out=compared")
    last = (found.folder / "curves.csv").read_text().splitlines()
    passes = dict(zip(last[0].split(","), last[-1].split(","), strict=True))["gradients"]
    assert float(passes) == pytest.approx(2 * 46 * 8 / (442 / 5) + 2)


def published_rule(x, gradient, lr, liars, lie, b, rule):
    z, new = x - lr * gradient, x.copy()
    for i in range(len(x)):
        apart = np.array([(lie if j in liars else z[j]) - z[i] for j in range(len(x)) if j != i])
        if rule == "clip":
            lengths = np.linalg.norm(apart, axis=1)
            apart *= np.minimum(1, np.sort(lengths)[-2 * b - 1] / lengths)[:, None]
        else:
            apart = np.sort(apart, 0)[b:-b]
        new[i] = z[i] + apart.sum(0) / len(x)
    return new


@pytest.mark.parametrize("rule", ["clip", "trimmed_mean"])
def test_robust_gossip_is_the_published_rule(rule):
    from torchdec.training.research.attacks import Liars

    problem, honest = Quadratic(agents=12), np.r_[1:7, 8:12]
    run, x = Run(problem, RobustGossip, td.topology.complete(12), 0.1, rule=rule), problem.x0
    run.network.router.liars = Liars([0, 7], lambda rows: torch.full((4,), 50.0).double(), 0)
    for _ in range(20):
        x = published_rule(x, problem.grad(x), 0.1, [0, 7], np.full(4, 50.0), 2, rule)
    np.testing.assert_allclose(run.steps(20)[honest], x[honest], atol=1e-12)


def robust_steps():
    return Run(Quadratic(agents=12), RobustGossip, td.topology.complete(12), 0.1).steps(9)


def test_robust_gossip_on_real_processes_and_on_a_graph_that_is_too_thin():
    np.testing.assert_allclose(
        np.concatenate(on_ranks(3, robust_steps)), robust_steps(), atol=1e-12
    )
    with pytest.raises(td.InputError, match="cannot tolerate 2 liars"):
        Run(Quadratic(agents=10), RobustGossip, td.topology.complete(10), 0.1)


@pytest.mark.parametrize("attack", ["noise", "sign_flip", "alie", "dissensus"])
@pytest.mark.long
def test_honest_agents_learn_under_each_attack(attack):
    run = td.train("liars", f"liars.attack={attack}").summary
    assert run["worst_agent_accuracy"] > 0.93
    if attack == "noise":
        assert set(list(run["most_clipped"])[:2]) == {"3", "7"}
        assert td.train("liars", "optimizer=nids").summary["worst_agent_accuracy"] < 0.6


def test_a_method_can_ask_for_the_loss_and_the_gradient_at_another_point():
    class LookAhead(td.optim.DecentralizedOptimizer):
        def update(self, rows, gradient):
            losses, further = self.evaluate(rows, rows.descend(rows.read().clone(), gradient))
            seen.append((losses, further))
            rows.descend(rows.read(), further)
            rows.commit()

    seen, network = [], td.Network(td.topology.ring(2))
    x = network.parameter(torch.tensor([[1.0], [2.0]]))
    optimizer = LookAhead([x], network, 0.25)

    def closure():
        (losses := x.square().sum(1) / 2).sum().backward()
        return losses.detach()

    optimizer.step(closure)
    assert seen[0][0].tolist() == [0.75**2 / 2, 1.5**2 / 2] and x.tolist() == [[0.8125], [1.625]]
    for words in (["problem=least_squares"], []):
        td.train({"optimizer": {"name": LookAhead, "lr": 0.01}}, *words, "train.steps=2")
    assert [own[0].shape for own in seen[1:]] == [(8,)] * 4


@pytest.mark.parametrize(("method", "graph"), [(NIDS, UNDIRECTED), (PGExtraPush, DIRECTED)])
@pytest.mark.parametrize(
    ("constraint", "low", "high"), [(NonNegative(), 0, 99), (Box(-0.3, 0.2), -0.3, 0.2)]
)
def test_a_lasso_with_a_constraint_is_cvxpys(method, graph, constraint, low, high):
    problem, x = Quadratic(), cp.Variable(4)
    loss = cp.sum_squares(np.concatenate(problem.a) @ x - problem.b.ravel()) / 2
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
    cp.Problem(cp.Minimize(loss + 7 * 0.05 * cp.norm1(x)), [low <= x, x <= high]).solve(
        "CLARABEL", **tight
    )
    run = Run(
        problem, method, graph, td.optim.auto_lr(method, graph, 1.0), prox=L1(0.05) + constraint
    )
    assert run.settles(lambda rows: np.abs(rows - x.value).max() < 1e-7, 5000)
    assert np.isclose(x.value, low).any() or np.isclose(x.value, high).any()


def test_a_config_lists_the_terms_and_other_sums_are_refused():
    words = [*ROWS, "prox=[{name: l1, weight: 1}, non_negative]", "train.batch_size=full"]
    run = td.train(None, *words, "train.steps=500", "optimizer=nids", "out=run")
    assert run.summary["distance"] < 1e-4 and run.model.weight.min() == 0
    assert td.train("run/config.yaml").summary == run.summary
    for first, second in [(L1(1), Ball(1)), (L1(1), L1(1)), (L1(1) + Box(), Box()), (L1(1), 3)]:
        with pytest.raises(td.InputError, match="td.Term"):
            first + second
