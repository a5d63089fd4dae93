"""Compression, failing links, lost messages and local steps."""

import networkx as nx
import numpy as np
import pytest
import torch
from processes import on_ranks
from quadratics import DIRECTED, UNDIRECTED, Quadratic, Run

import torchdec as td
from torchdec import optim

pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")

PROBLEM = Quadratic(rows=60, features=30)
CODECS = [
    optim.Quantize(2),
    optim.Quantize(4),
    optim.TopK(0.1),
    optim.RandomK(0.1),
    optim.TopK(0.5),
]
LOSSY = td.topology.lossy(DIRECTED, 0.3, seed=2)
EXACT = [
    *((optim.NIDS, UNDIRECTED, {"compression": codec}) for codec in CODECS),
    (optim.NIDS, UNDIRECTED, {"compression": optim.Quantize(4), "l1": True}),
    (optim.NIDS, UNDIRECTED, {"compression": optim.Quantize(4), "local_steps": 3}),
    (optim.NIDS, UNDIRECTED, {"local_steps": 5}),
    (optim.NIDS, UNDIRECTED, {"local_steps": 5, "l1": True}),
    (optim.NIDS, DIRECTED, {"rounds": 3, "local_steps": 3, "l1": True}),
    *((optim.NIDS, DIRECTED, {"rounds": 3, "compression": codec}) for codec in CODECS[1:]),
    (optim.PGEXTRA, UNDIRECTED, {"local_steps": 4, "l1": True}),
    (optim.PGExtraPush, DIRECTED, {"local_steps": 4, "l1": True}),
    (optim.ADDOPT, LOSSY, {}),
    (optim.ADDOPT, td.topology.failing_links(DIRECTED, 0.3), {}),
    (optim.ADDOPT, td.topology.one_peer_exponential(7), {}),
    (optim.PushPull, td.topology.failing_links(DIRECTED, 0.3), {}),
    (optim.DIGing, td.topology.failing_links(UNDIRECTED, 0.3), {}),
    (optim.DIGing, td.topology.random_matchings(7), {}),
]
VANISHING = [
    *((optim.DGD, UNDIRECTED, {"compression": codec}) for codec in CODECS[2:4]),
    (optim.DGD, UNDIRECTED, {"compression": optim.Quantize(4), "adapt_first": True}),
    (optim.DGD, td.topology.failing_links(UNDIRECTED, 0.3), {}),
    (optim.SubgradientPush, LOSSY, {}),
    (optim.SubgradientPush, LOSSY, {"adapt_first": True}),
]


def each(cases):
    names = [f"{method.__name__}-{number}" for number, (method, _, _) in enumerate(cases)]
    return pytest.mark.parametrize(("method", "graph", "options"), cases, ids=names)


@each(EXACT)
@pytest.mark.long
def test_the_solution_stays_exact(method, graph, options):
    l1 = options.get("l1", False)
    lr = optim.auto_lr(method, graph, 1.0, prox=l1 or None, **options)
    run = Run(PROBLEM, method, graph, lr, **options)
    assert run.settles(lambda x: PROBLEM.error(x, l1) < 1e-8, 30_000)


@each(VANISHING)
@pytest.mark.long
def test_gossip_nears_the_solution_as_the_step_diminishes(method, graph, options):
    run = Run(PROBLEM, method, graph, 0.5, **options)
    scheduler = optim.DiminishingLR(run.optimizer, offset=100)
    early, late = (PROBLEM.error(run.steps(count, scheduler)) for count in (300, 4000))
    assert late < 0.1 and late < early / 2


@pytest.mark.parametrize("spoil", [td.topology.lossy, td.topology.failing_links])
@pytest.mark.parametrize("method", [optim.ADDOPT, optim.SubgradientPush])
@pytest.mark.long
def test_an_agent_that_hears_nothing_for_long_does_not_blow_up(method, spoil):
    hub = td.Topology(
        nx.DiGraph([(0, k) for k in range(1, 7)] + [(k, (k + 1) % 7) for k in range(7)])
    )
    graph = spoil(hub, 0.6)
    run = Run(PROBLEM, method, graph, optim.auto_lr(optim.ADDOPT, graph, 1.0))
    errors = [PROBLEM.error(run.steps(10)) for _ in range(200)]
    assert max(errors) < 2 * errors[0] and errors[-1] < errors[0] / 3


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.long
def test_compression_is_stable_where_an_agents_loss_is_flat(codec):
    problem = Quadratic(12, rows=10, features=64)
    run = Run(problem, optim.NIDS, td.topology.random(12, 24), 0.75, compression=codec)
    assert problem.error(run.steps(2500)) < 0.01


def all_iterates(folder=None):
    results = []
    for number, (method, graph, options) in enumerate(EXACT + VANISHING):
        run = Run(PROBLEM, method, graph, 0.02, **options)
        if folder and td.load_checkpoint(f"{folder}/{number}", run.x, run.optimizer):
            results.append((run.steps(11), run.optimizer.bytes_sent))
        elif folder:
            run.steps(7)
            td.save_checkpoint(f"{folder}/{number}", 7, run.x, run.optimizer)
        else:
            results.append((run.steps(18), run.optimizer.bytes_sent))
    return results


def test_processes_and_checkpoints_change_nothing():
    whole = all_iterates()
    on_ranks(3, all_iterates, "spread")
    all_iterates("alone")
    for results, tolerance in [
        (on_ranks(2, all_iterates, "spread"), 1e-9),
        ([all_iterates("alone")], 0),
    ]:
        for (x, sent), parts in zip(whole, zip(*results, strict=True), strict=True):
            np.testing.assert_allclose(
                np.concatenate([p[0] for p in parts]), x, rtol=0, atol=tolerance
            )
            assert parts[0][1] == sent


@pytest.mark.parametrize(
    ("codec", "row_bytes"),
    [
        (None, 4096),
        (optim.Quantize(4), 512 + 16),
        (optim.Quantize(3), 384 + 16),
        (optim.TopK(0.25), 2048),
        (optim.RandomK(0.25), 1024),
    ],
)
def test_bytes_sent_counts_the_packed_rows(codec, row_bytes):
    run = Run(
        Quadratic(4, 2, 1024),
        optim.NIDS,
        td.topology.ring(4),
        0.1,
        dtype=torch.float32,
        compression=codec,
    )
    run.steps(1)
    before = run.optimizer.bytes_sent
    run.steps(3)
    assert run.optimizer.bytes_sent - before == 3 * 8 * row_bytes


@pytest.mark.parametrize("bits", range(2, 9))
@pytest.mark.long
def test_quantization_is_unbiased_and_within_a_level(bits):
    codec, rows = optim.Quantize(bits), torch.randn(2, 301, dtype=torch.float64)
    draws = torch.stack(
        [codec.decode(codec.encode(rows, range(2), k), 301, rows.dtype, k) for k in range(400)]
    )
    level = rows.abs().max() / (2 ** (bits - 1) - 1)
    assert (draws - rows).abs().max() <= 1.001 * level
    assert (draws.mean(0) - rows).abs().max() < 0.12 * level


def test_local_steps_send_once_a_round():
    every, fifth = (Run(PROBLEM, optim.NIDS, UNDIRECTED, 0.1, local_steps=k) for k in (1, 5))
    every.steps(20), fifth.steps(20)
    assert every.optimizer.bytes_sent == 5 * fifth.optimizer.bytes_sent


@pytest.mark.parametrize(
    ("method", "graph", "options", "named"),
    [
        (optim.DIGing, UNDIRECTED, {"compression": optim.Quantize()}, "DGD.*NIDS"),
        (optim.NIDS, td.topology.random_matchings(7), {}, "ADDOPT, DGD.*SubgradientPush"),
        (optim.PGExtraPush, LOSSY, {}, "ADDOPT, SubgradientPush"),
        (optim.ADDOPT, DIRECTED, {"local_steps": 2}, "NIDS"),
        (optim.ADDOPT, DIRECTED, {"l1": True}, "PGExtraPush"),
        (
            optim.DGD,
            td.topology.failing_links(td.topology.ring(7, True), 0.1),
            {},
            "SubgradientPush",
        ),
        (optim.EXTRA, DIRECTED, {}, "directed.*PGExtraPush"),
    ],
)
def test_unsound_combinations_name_the_sound_ones(method, graph, options, named):
    with pytest.raises(td.InputError, match=named):
        Run(PROBLEM, method, graph, 0.1, **options)
