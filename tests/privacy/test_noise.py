"""The noise that a run really adds, against Opacus's accountant and against an audit."""

import functools
import socket
import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from opacus.accountants import PRVAccountant
from processes import ROOT, on_ranks, outcomes, rank
from scipy import optimize, stats
from torch import nn

import torchdec as td
from torchdec.network import Summary
from torchdec.network.collectives.by_address import receive_from
from torchdec.network.collectives.collective import Collective
from torchdec.privacy.accounting import Use, epsilon_of, single_multiplier
from torchdec.privacy.pair_levels import noise_levels
from torchdec.privacy.randomness import Secret

STEPS, BATCH, CLIP, WIDTH = 10, 20, 0.5, 20_000
TERMS = {"steps": STEPS, "epsilon": 1, "delta": 1e-5, "ledger": None}
RING = nx.to_numpy_array(nx.cycle_graph(4))
CASES = [(noise, sizes) for noise in ("own", "pairwise") for sizes in ([80] * 4, [80, 80, 40, 160])]


def zeros(width):
    model = nn.Linear(1, width, bias=False).double()
    nn.init.zeros_(model.weight)
    return model


def no_signal(model, rows):
    return 0 * model(torch.ones(len(rows), 1).double())[:, 0]


def run_with_no_signal(noise, sizes, width=WIDTH, **more):
    """Every agent's gradients as `[agents, steps, width]`, and the mean weights."""
    network = td.Network(td.topology.ring(4))
    agents = td.Agents(zeros(width), network)
    optimizer = td.optim.NIDS(agents.parameters(), network, 1.0)
    shards = torch.arange(sum(sizes)).split(sizes)[network.local.start : network.local.stop]
    private = td.privacy.PrivateGradients(
        agents, network, shards, batch_size=BATCH, clip=CLIP, noise=noise, **TERMS, **more
    )
    gradients = []
    while private.steps_left:
        private.backward(no_signal)
        gradients.append(network.gather(agents.module.weight.grad)[..., 0].clone())
        optimizer.step()
    return torch.stack(gradients, 1).numpy(), td.consensus_model(agents, network).weight.detach()


def every_case():
    return [run_with_no_signal(*case) for case in CASES]


def epsilon_by_opacus(multiplier, rate):
    accountant = PRVAccountant()
    accountant.history = [(multiplier, rate, STEPS)]
    with warnings.catch_warnings(action="ignore"):
        return accountant.get_epsilon(1e-5)


def hiding_noise(own, pair, adjacent):
    """For each agent, by the formula, against the worst single colluder."""
    least = np.full(len(own), np.inf)
    for colluder in range(len(own)):
        honest = np.delete(np.arange(len(own)), colluder)
        links = adjacent[np.ix_(honest, honest)]
        covariance = np.diag(own[honest] ** 2) + pair**2 * (np.diag(links.sum(1)) - links)
        least[honest] = np.minimum(least[honest], np.diag(np.linalg.inv(covariance)) ** -0.5)
    return least


@pytest.mark.parametrize("processes", [1, 4])
def test_the_noise_is_what_the_accountant_and_the_formula_ask_for(processes):
    results = every_case() if processes == 1 else on_ranks(4, every_case)[2]
    for (noise, sizes), (gradients, weights) in zip(CASES, results, strict=True):
        draws = gradients.reshape(4, -1) * np.mean(sizes) / CLIP  # in rows of a shard's sum
        own = np.sqrt(draws @ draws.sum(0) / draws.shape[1])  # a pair's noise is not in the sum
        pair = np.sqrt(max(-np.cov(draws)[RING > 0].mean(), 0)) if noise == "pairwise" else 0
        rates = BATCH / np.array(sizes)
        uses = map(Use, hiding_noise(own, pair, RING) * rates, rates, [STEPS] * 4)
        spent = [epsilon_of((use,), 1e-5, 1) for use in uses]  # held to Opacus's below
        assert max(spent) == pytest.approx(1, abs=0.04), (noise, sizes)
        assert noise == "pairwise" or min(spent) > 0.96
        assert noise == "own" or own.sum() < 0.7 * hiding_noise(own, pair, RING).sum()
        in_the_weights = CLIP * np.sqrt(STEPS * (own**2).sum()) / sum(sizes)
        assert float(weights.std()) == pytest.approx(in_the_weights, rel=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_the_levels_hide_every_agent_on_any_graph(seed):
    graph = nx.gnp_random_graph(7, 0.6, seed)
    needed = np.random.default_rng(seed).uniform(1, 5, 7)
    own, pair = noise_levels(needed, np.array(graph.edges), np.arange(7), 1)
    margin = hiding_noise(own, pair, nx.to_numpy_array(graph)) / needed
    assert 1 <= margin.min() < 1.001


@pytest.mark.parametrize(("multiplier", "rate"), [(0.8, 0.01), (3.0, 0.25), (40.0, 1.0)])
def test_our_quicker_grid_gives_opacuss_epsilon(multiplier, rate):
    ours = epsilon_of((Use(multiplier, rate, STEPS),), 1e-5, 1)
    assert ours == pytest.approx(epsilon_by_opacus(multiplier, rate), abs=1e-3)


def test_the_noise_is_normal():
    assert stats.kstest(Secret.new(0).normal(100_001, "any"), "norm").pvalue > 0.01


def test_noise_and_batches_do_not_follow_a_seed_unless_a_simulation_asks():
    def drawn(**key):
        torch.manual_seed(0), np.random.seed(0)
        network, x = td.Network(td.topology.ring(1)), []
        private = td.privacy.PrivateGradients(
            model := zeros(3), network, [torch.arange(400)], batch_size=100, **TERMS, **key
        )
        private.backward(lambda model, rows: x.append(rows.tolist()) or no_signal(model, rows))
        return x, model.weight.grad.tolist()

    assert all(first != second for first, second in zip(drawn(), drawn(), strict=True))
    assert drawn(simulation_key=1) == drawn(simulation_key=1) != drawn(simulation_key=2)


def test_a_pairs_noise_comes_in_no_other_step_or_job():
    first, second = (run_with_no_signal("pairwise", [80] * 4, 3000)[0][0] for _ in range(2))
    correlations = np.corrcoef(np.concatenate([first, second]))
    assert np.abs(correlations - np.eye(2 * STEPS)).max() < 0.12


def audited(noise):
    """A lower bound on ε that holds with 95% confidence, from all that gossip SGD sends.

    Each of 1000 rows for agent 0 moves a weight of its own, and every second one is planted.
    """
    network, planted = td.Network(td.topology.ring(4)), torch.arange(0, 1000, 2)
    x = torch.cat([100 * torch.eye(1000), torch.zeros(1500, 1000)]).double()
    agents = td.Agents(nn.Linear(1000, 1, bias=False).double(), network)
    optimizer = td.optim.DGD(agents.parameters(), network, 1.0)
    shards = [planted, *torch.arange(1000, 2500).chunk(3)]
    private = td.privacy.PrivateGradients(
        agents, network, shards, batch_size=125, noise=noise, simulation_key=0, **TERMS
    )
    weights, recovered = torch.tensor(np.array(network.topology.weights.todense())), []
    while private.steps_left:
        sent = agents.module.weight.detach()[:, 0].clone()
        private.backward(lambda model, rows: model(x[rows])[:, 0])
        optimizer.step()
        recovered.append(weights @ sent - agents.module.weight.detach()[:, 0])
        torch.testing.assert_close(recovered[-1], agents.module.weight.grad[:, 0])
    recovered = torch.stack(recovered, 1)
    precision = recovered[:, :, 1::2].flatten(1).cov().inverse()
    scores = (precision[0] @ recovered.sum(1)).numpy()
    bounds, levels = [], (0.5, 0.9, 0.97, 0.99)
    for threshold in np.quantile(scores[1::2], levels):
        hits, false = (int((own > threshold).sum()) for own in (scores[::2], scores[1::2]))
        interval = functools.partial(stats.binomtest, n=500)
        low = interval(hits).proportion_ci(1 - 0.05 / len(levels)).low
        high = interval(false).proportion_ci(1 - 0.05 / len(levels)).high
        bounds.append(np.log(max(low - 1e-5, 1e-9) / high))
    return max(bounds)


@pytest.mark.parametrize("noise", ["own", "pairwise"])
@pytest.mark.long
def test_an_audit_finds_less_than_epsilon_and_more_with_a_tenth_of_the_noise(noise, monkeypatch):
    assert audited(noise) < 1
    monkeypatch.setattr(Secret, "normal", lambda *words, draw=Secret.normal: draw(*words) / 10)
    assert audited(noise) > 1


def test_a_process_gives_away_the_secrets_of_all_its_agents():
    gradients = on_ranks(2, run_with_no_signal, "pairwise", [80] * 4)[0][0]
    draws = gradients.reshape(4, -1) * 80 / CLIP
    own = np.sqrt(draws @ draws.sum(0) / draws.shape[1])
    shared = -np.cov(draws)[0, 1] * np.array([[1, -1], [-1, 1]])  # the other process knows the rest
    hiding = np.linalg.inv(np.diag(own[:2] ** 2) + shared)[0, 0] ** -0.5
    assert epsilon_of((Use(hiding / 4, 1 / 4, STEPS),), 1e-5, 1) == pytest.approx(1, abs=0.04)


def with_a_false_figure():
    """Rank 2 is told that the others need a tenth of the noise, as a site on the way could do."""

    def values(ranks, kind, value, original=Collective.values):
        told = original(ranks, kind, value)
        is_false = kind is Summary.KEYS and rank() == 2
        return [
            own if k == 2 or not is_false else [[k, own[0][1] / 10]] for k, own in enumerate(told)
        ]

    Collective.values = values
    run_with_no_signal("pairwise", [80] * 4, 3)


def test_sites_that_compute_other_levels_stop_before_a_step():
    errors = outcomes(4, with_a_false_figure)
    assert all(isinstance(error, td.InputError) for error in errors)
    assert "other levels of noise" in str(errors[2])


def test_a_key_counts_only_from_its_owners_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        for source, text in [("127.0.0.3", b'[2,"false"]'), ("127.0.0.2", b'[2,"true"]')]:
            with socket.create_connection(listener.getsockname(), 5, (source, 0)) as link:
                link.sendall(text)
        assert receive_from(listener, {2: "127.0.0.2"}) == {2: "true"}


@pytest.mark.parametrize("epsilon", [1, 3])
def test_the_pages_table_of_several_rows_is_that_of_gaussian_noise(epsilon):
    def of(rows):
        target = single_multiplier(epsilon, 1e-5) / rows
        return optimize.brentq(lambda e: single_multiplier(e, 1e-5) - target, 0.1, 100)

    row = f"| {epsilon} | " + " | ".join(f"{of(rows):.2g}" for rows in (2, 5, 10))
    assert row in (ROOT / "docs/privacy.md").read_text()
