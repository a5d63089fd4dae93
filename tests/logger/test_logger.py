"""`td.Logger` and a run's events, read back by TensorBoard's own reader."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from processes import command, on_ranks
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchdec as td

GRAPH = td.topology.random(4, 6, directed=True).with_weights("out_degree")
TARGETS = torch.tensor([[1.0, 0.1], [2, -0.1], [6, 0], [3, 0.05]], dtype=torch.float64)
pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")


def read(folder):
    events = EventAccumulator(str(folder), {"scalars": 0, "tensors": 0}).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def steps_of(folder, tag):
    return [event.step for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def texts(folder, tag):
    events = EventAccumulator(str(folder)).Reload().Tensors(tag)
    return [(own.step, own.tensor_proto.string_val[0].decode()) for own in events]


def script(folder, steps=range(1, 13)):
    """Returns each logged step's x, and whether any other step has sent a summary."""
    network = td.Network(GRAPH)
    x = network.parameter(torch.zeros(len(network.local), 2, dtype=torch.float64))
    optimizer = td.optim.PGExtraPush([x], network, 0.05, prox=td.prox.L1(0.08))
    seen, has_sent = {}, False
    with td.Logger(folder, optimizer, every=4) as logger:
        for step in steps:
            x.grad = x.detach() - TARGETS[network.local]
            optimizer.step()
            before = network.ranks.sent.total()
            logger.log(step, first=x[:, 0], twice=2 * step)
            has_sent |= bool(step % 4) and network.ranks.sent.total() != before
            seen[step] = x.detach().numpy().copy()
    return seen, has_sent


@pytest.mark.parametrize("ranks", [2, 4])
def test_the_events_are_those_worked_out_by_hand_on_any_placement(ranks):
    seen, _ = script("alone")
    assert not any(has_sent for _, has_sent in on_ranks(ranks, script, "several"))
    for folder in ("alone", "several"):
        found = read(folder)
        for step in (4, 8, 12):
            x, w = seen[step], np.linalg.matrix_power(GRAPH.weights.toarray(), step).sum(1)
            apart = np.linalg.norm(x - x.mean(0), axis=1)
            expected = {"first": x[:, 0].mean(), "first/least": x[:, 0].min(), "twice": 2 * step}
            expected |= {"first/largest": x[:, 0].max(), "sparsity": (x == 0).mean(), "lr": 0.05}
            expected |= {"consensus_error": math.sqrt(np.mean(apart**2))}
            expected |= {"push_sum_weight/least": w.min(), "push_sum_weight/largest": w.max()}
            expected |= {"bytes_sent": step * 6 * 24}
            assert {tag: found[tag][step] for tag in expected} == pytest.approx(expected, rel=1e-6)
            for agent in range(4):
                own = read(f"{folder}/agent_curves/{agent}")
                assert own["first/by_agent"][step] == pytest.approx(x[agent, 0], rel=1e-6)
                assert own["distance_from_mean/by_agent"][step] == pytest.approx(apart[agent])
        assert list(found["first"]) == [4, 8, 12]


def test_a_resume_shows_no_step_twice_and_spares_other_writers():
    script("logs", range(21))
    Path("logs/events.out.tfevents.1.host.2.0").write_bytes(b"")
    newest = max(Path("logs/agent_curves/1").iterdir())
    newest.write_bytes(newest.read_bytes()[:-7])
    script("logs", range(11, 17))
    assert steps_of("logs", "first") == [0, 4, 8, 12, 16]
    assert steps_of("logs/agent_curves/1", "first/by_agent") == [0, 4, 8, 12, 16]
    assert Path("logs/events.out.tfevents.1.host.2.0").exists()
    script("logs", [*range(9), *range(3, 6)])
    assert steps_of("logs", "first") == [0, 4]


def simple(size, **options):
    network = td.Network(td.topology.ring(size), **options)
    x = network.parameter(torch.ones(len(network.local), 1))
    return network, x, td.optim.NIDS([x], network, 0.1)


def test_many_agents_get_a_few_curves_and_a_histogram():
    values = torch.arange(100.0).roll(38)
    with td.Logger("logs", simple(100)[2]) as logger:
        logger.log(0, loss=values)
    histogram = EventAccumulator("logs").Reload().Histograms("loss/all_agents")[0].histogram_value
    assert (histogram.num, sum(histogram.bucket), histogram.max) == (100, 100, 99)
    assert read("logs")["loss/agent_with_largest"] == {0: 37}
    assert len(list(Path("logs/agent_curves").iterdir())) == 8


def test_the_agent_whose_value_first_was_not_finite_is_named():
    _, x, optimizer = simple(6)
    with pytest.warns(UserWarning) as heard, td.Logger("logs", optimizer, every=10) as logger:
        for step in range(1, 31):
            losses = x[:, 0].square() * torch.tensor([1, 1, 1, math.nan if step == 3 else 1, 1, 1])
            x.grad = torch.autograd.grad(losses.sum(), x)[0]
            optimizer.step()
            logger.log(step, loss=losses)
    said = [str(own.message) for own in heard]
    assert len(said) == 2 and "loss was not finite at step 3, first at agent 3." in said[0]
    assert "A weight was not finite" in said[1] and said[0] in texts("logs", "warnings")[0][1]


def test_an_agent_that_drifts_away_is_named_and_a_sound_run_is_left_alone():
    with warnings.catch_warnings(action="error"):
        script("sound", range(200))
    _, x, optimizer = simple(6)
    with (
        pytest.warns(UserWarning, match="drifting apart.*agent 2"),
        td.Logger("logs", optimizer, 1) as logger,
    ):
        for step in range(6):
            x.data[2] *= 1.5
            logger.log(step)


def test_an_elastic_job_logs_who_is_present():
    network, x, optimizer = simple(4, elastic=True)
    with td.Logger("logs", optimizer, every=1) as logger:
        for step, alive in enumerate([[1, 1, 1, 1], [1, 0, 1, 1], [1, 1, 1, 1]]):
            network.membership.change(np.array(alive, bool), np.array([1, not step, 1, 1], bool))
            x.grad = torch.zeros_like(x)
            optimizer.step()
            logger.log(step, loss=[1.0, 9.0, 1.0, 1.0])
    assert read("logs")["agents_present"] == {0: 4, 1: 3, 2: 4}
    assert read("logs")["loss"] == {0: 3, 1: 1, 2: 3}
    assert texts("logs", "absent") == [(1, "Absent: 1."), (2, "All are present.")]


def log_unlike_names():
    network, _, optimizer = simple(2)
    with pytest.raises(td.InputError, match="same names"), td.Logger("logs", optimizer) as logger:
        logger.log(0, **{"ab"[network.rank]: 1.0})


def test_bad_input_is_refused_on_every_rank():
    on_ranks(2, log_unlike_names)
    optimizer = simple(3)[2]
    Path("file").touch()
    with pytest.raises(td.InputError, match="cannot use"):
        td.Logger("file/logs", optimizer)
    with td.Logger("logs", optimizer) as logger:
        for values, words in [({"loss": torch.ones(3, 2)}, "shape"), ({"lr": 1}, "by itself")]:
            with pytest.raises(td.InputError, match=words):
                logger.log(1, **values)


RUN = ["topology.agents=4", "dtype=float64", "train.log_every=5", "train.eval_every=10"]
RUN += ["train.schedule=constant"]


def test_a_run_has_the_agents_curves_step_0_and_its_settings():
    td.train(None, *RUN, "train.steps=10", "out=alone")
    run = td.train(None, *RUN, "train.steps=20", "out=alone")
    on_ranks(2, command, "train", *RUN, "train.steps=20", "out=several")
    agents = [read(f"alone/agent_curves/{agent}") for agent in range(4)]
    assert (
        steps_of("alone", "test_accuracy")
        == [0, 10, 20]
        == list(agents[0]["test_accuracy/by_agent"])
    )
    assert steps_of("alone", "loss/largest") == steps_of("alone", "loss") == [5, 10, 15, 20]
    worst = min(own["test_accuracy/by_agent"][20] for own in agents)
    assert worst == pytest.approx(run.summary["worst_agent_accuracy"])
    squares = np.mean([own["distance_from_mean/by_agent"][20] ** 2 for own in agents])
    assert squares**0.5 == pytest.approx(run.summary["consensus_error"])
    for tag, curve in read("several/agent_curves/3").items():
        assert curve == pytest.approx(agents[3][tag], abs=1e-9)
    (content,) = EventAccumulator("alone").Reload().PluginTagToContent("hparams").values()
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert settings["optimizer.momentum"].number_value == 0.9


def test_a_private_run_has_no_agents_curves():
    td.train(
        None, "data=iris", "train.steps=2", "privacy={epsilon: 3, simulation_key: 1}", "out=run"
    )
    assert not Path("run/agent_curves").exists() and not any("/" in tag for tag in read("run"))
