"""What `inspect` says of a run beforehand, and the methods with few rounds on a clock."""

import itertools
import json
from types import SimpleNamespace

import pytest
import torch
from processes import command, on_ranks, summary

import torchdec as td
from torchdec.optim.few_rounds import outer_loop

RUN = ["topology.agents=4", "train.steps=120", "clock={compute: 0.01, bandwidth: 100000}"]
SPARSE = ["optimizer=local_adam", "compression=sparse"]


@pytest.mark.parametrize(
    "method", [SPARSE, ["optimizer=diloco"], ["optimizer=adam"], [], ["compression=quantize"]]
)
@pytest.mark.long
def test_inspect_tells_the_bytes_and_the_time(cli, method):
    said = json.loads(cli("inspect", "--json", *RUN, *method)[1])["each_site"]
    run = td.train(None, *RUN, *method, "out=run").summary
    assert 4 * said["bytes_per_run"] == pytest.approx(run["bytes_sent"], rel=0.1)
    assert said["seconds"] == pytest.approx(run["simulated_seconds"], rel=0.1)
    if method is SPARSE:  # x, its gradient, m, v, c, e, u and the anchor
        assert said["memory_bytes"] == pytest.approx(8 * 4 * said["trained_parameters"], rel=0.01)
    assert (run["slow_links"] is None) == (method is SPARSE)
    if method == ["optimizer=diloco"]:
        assert "of the time went to messages. Set compression=quantize" in run["slow_links"]


def test_auto_takes_the_fewest_steps_for_which_a_round_is_a_tenth_of_the_time():
    def share(steps):
        run = td.train(None, *RUN, *SPARSE, "clock.compute=0.2", f"optimizer.local_steps={steps}")
        rounds = -(-120 // run.summary["local_steps"])
        each = (run.summary["simulated_seconds"] - 120 * 0.2) / rounds
        return run.summary["local_steps"], each / (each + 0.2 * run.summary["local_steps"])

    steps, spent = share("auto")
    assert spent <= 0.1 < share(steps - 1)[1]


def on_a_held_clock(*words):
    """Each round takes a second, and so do the four trial steps before it together."""
    outer_loop.time = SimpleNamespace(perf_counter=itertools.count().__next__)
    return command(*words)


def test_auto_on_real_processes_is_agreed_and_kept():
    words = ["train", *SPARSE, "topology.agents=2", "optimizer.local_steps=auto", "out=run"]
    for run, steps in [(on_a_held_clock, 30), (command, 60)]:
        assert [own[0] for own in on_ranks(2, run, *words, f"train.steps={steps}")] == [0, 0]
        assert summary()["local_steps"] == 9 * 4 and summary()["consensus_error"] == 0


def test_a_slow_agent_takes_fewer_steps_of_a_round():
    words = ["optimizer=local_adam", "optimizer.lr=0.01", "topology.agents=4", "train.steps=400"]
    words += ["clock={compute: [1, 1, 1, 4], latency: 0, bandwidth: null}"]
    paced = td.train(None, *words, "train.pace=auto").summary
    assert paced["simulated_seconds"] == 400 and paced["test_accuracy"] > 0.9


def mean_of_models(seed_by_rank):
    network = td.Network(td.topology.ring(2), timeout=60)
    torch.manual_seed(network.rank * seed_by_rank)
    model = torch.nn.Linear(600, 600)
    own = model.weight.detach().clone()
    mean, apart = td.consensus_model(model, network), td.consensus_error(model, network)
    td.optim.LocalAdam(model.parameters(), network)
    return own, mean.weight.detach(), apart, model.weight.detach(), network.ranks.sent.total()


@pytest.mark.parametrize("differ", [False, True])
def test_a_large_model_is_sent_only_if_the_ranks_differ(differ):
    (first, mean, apart, _, moved), (second, *_, start, _) = on_ranks(2, mean_of_models, differ)
    torch.testing.assert_close(mean, (first + second) / 2)
    assert torch.equal(start, first) and (apart > 0) == differ == (moved > first.nbytes / 10)
