"""With `secure`, the bytes between three sites give totals and no site's part."""

import itertools
import json
import os
import re
import time
from pathlib import Path

import hospitals
import numpy as np
import pandas as pd
import pytest
import torch
from processes import Ranks, command, on_ranks, rank, summary, wait_until
from recording import start_recording

RUN = ["train", "topology={name: ring, agents: 3}", "model=linear", "loss=logistic", "timeout=30"]
RUN += ["data={files: '{agent}.csv', target: grade > 0, test_fraction: 0}", "prox=null"]
STEPS = ["optimizer={name: allreduce, lr: 0.5, momentum: 0}", "dtype=float64"]
STEPS += ["train={steps: 30, batch_size: full, schedule: constant}"]


@pytest.fixture(autouse=True)
def tables():
    found = [hospitals.table(k, 80) for k in range(3)]
    for k, table in enumerate(found):
        table.assign(age=table.age * 1e7, dose=table.dose * 1e-6).to_csv(f"{k}.csv", index=False)


def recorded(*words):
    """The bytes that this site sends, its masked messages with their keys, and its own parts."""
    from torchdec.secure import masks

    sent, parts, hide = start_recording(), [], masks.hidden

    def hidden(own, units, limit, pairs, rank, number):
        words = hide(own, units, limit, pairs, rank, number)
        streams = {}
        for peer, stream in pairs.items():
            streams[peer] = np.zeros(len(words), np.int64)
            stream.add_words(streams[peer], peer < rank, number)
        parts.append((own.clone().double().numpy(), words.numpy().copy(), streams, units))
        return words

    masks.hidden = hidden
    status, output = command(*RUN, *words)
    assert status == 0, output
    return sent, parts


def decoded(words, units):
    return np.array(units) @ words[:-1].reshape(len(units), -1).astype(float)


def parts_of_site(site):
    """The mean of its first column, and its first gradient and Hessian along that input."""
    frames = [pd.read_csv(f"{k}.csv") for k in range(3)]
    pooled, own = pd.concat(frames).age, frames[site]
    x = (own.age - pooled.mean()) / pooled.std(ddof=0)
    return own.age.mean(), (x * (0.5 - (own.grade > 0))).sum(), (x * x).sum() / 4


def readable(sent):
    """All numbers that the messages hold, as text, as floats, or in either fixed point."""
    from torchdec.secure.masks import _NARROW, _WIDE

    found = [np.array(re.findall(rb"-?\d+\.\d+(?:e[-+]?\d+)?", b"".join(sent)), float)]
    for message in (own for own in sent if own and len(own) % 8 == 0):
        words = np.frombuffer(message, np.int64)
        found += [words.view(float), words * _NARROW[0]]
        found += [decoded(words, _WIDE)] if len(words) % len(_WIDE) == 1 else []
    return np.nan_to_num(np.concatenate(found)).clip(-1e100, 1e100)


def shows(numbers, value):
    return bool((np.abs(numbers - value) < 1e-7 * abs(value)).any())


def assert_hidden_from_one_other_site(results):
    """Site 0 takes the stream that it shares with site 2 out of that site's messages."""
    streams_used = []
    for own, words, streams, units in results[2][1]:
        assert np.allclose(decoded(words - streams[0] - streams[1], units), own, 1e-12, 1e-11)
        guess = decoded(words - streams[0], units)
        assert not np.isclose(guess, own, 1e-3, 1e-3).any()
        streams_used.append(streams[1][0])
    assert len(set(streams_used)) == len(streams_used) > 10


def test_a_listener_reads_a_sites_mean_gradient_and_hessian_only_without_secure():
    for secure in (False, True):
        words = ["train.coefficients=true", f"secure={secure}", f"out={secure}"]
        results = on_ranks(3, recorded, *words)
        numbers = readable([message for sent, _ in results for message in sent])
        assert [shows(numbers, value) for value in parts_of_site(2)] == [not secure] * 3
    assert_hidden_from_one_other_site(results)
    plain, masked = (pd.read_csv(f"{own}/coefficients.csv", index_col=0) for own in (False, True))
    np.testing.assert_allclose(masked.iloc[:, :5], plain.iloc[:, :5], rtol=1e-8)
    sent = pd.read_csv("True/sent.csv").groupby(["kind", "masked"]).bytes.sum()
    assert sent["Second derivatives", "yes"] and ("Second derivatives", "no") not in sent
    assert set(pd.read_csv("True/describe.csv", dtype=str).site) == {"0"}


def test_all_totals_of_a_column_are_over_the_same_rows():
    """If scaling left out the site with one cell, two totals would differ by just that cell."""
    tables = [pd.read_csv(f"{k}.csv") for k in range(3)]
    tables[2]["dose"] = tables[2].dose.where(tables[2].index == 0)
    for k, table in enumerate(tables):
        table.to_csv(f"{k}.csv", index=False)
    words = ["train.coefficients=true", "data.missing=fill", "secure=true", "out=run"]
    assert {status for status, _ in on_ranks(3, command, *RUN, *words)} == {0}
    features = json.loads(Path("run/data.json").read_text())["features"]
    dose = next(own for own in features if own["column"] == "dose")
    assert dose["mean"] == pytest.approx(pd.concat(tables).dose.mean(), rel=1e-12)
    counts = summary()["analysed"]
    assert (counts["training_rows"], counts["events"]) == (240, (pd.concat(tables).grade > 0).sum())
    assert {site["events"] for site in counts["sites"]} == {None}
    assert command("report", "run")[0] == 0
    page = Path("run/report.html").read_text()
    assert "What site 0 sent" in page and "Why a site stopped" not in page


METHODS = {
    "sgd": STEPS,
    "adamw": ["model=mlp", "optimizer={name: allreduce, local_optimizer: adamw, lr: 0.01}"],
    "local_adam": ["model=mlp", "optimizer={name: local_adam, local_steps: 4}"],
    "diloco": ["optimizer={name: diloco, local_steps: 4}", "data.test_fraction=0.2"],
}


def each_method_both_ways():
    for (name, words), secure in itertools.product(METHODS.items(), (False, True)):
        status, output = command(
            *RUN, *words, "train.steps=10", f"secure={secure}", f"out={name}-{secure}"
        )
        assert status == 0, output


def test_the_models_are_those_of_the_plain_run():
    on_ranks(3, each_method_both_ways)
    for name in METHODS:
        plain, masked = (torch.load(f"{name}-{own}/model.pt") for own in (False, True))
        torch.testing.assert_close(masked, plain, rtol=0, atol=1e-6)
    assert [site["name"] for site in summary("diloco-True")["sites"]] == ["0"]
    assert summary("diloco-True")["test_auc"] == summary("diloco-False")["test_auc"]


def refusals():
    wrong = [
        ["optimizer=nids"],
        ["compression=quantize"],
        ["data.test_sites=[1]"],
        ["data.standardize=false", "loss=least_squares", "optimizer.lr=1", "dtype=float32"],
    ]
    found = [command(*RUN, "secure=true", *words, f"out={k}") for k, words in enumerate(wrong)]
    return [*found, command(*RUN[:4], "secure=true", "data=mine.py:rows", "out=alike")]


def test_what_cannot_be_masked_is_refused(cli):
    expected = ["Use allreduce", "under their masks", "needs 3 sites", "the sum cannot hold"]
    expected += ["hold the same rows"]
    Path("mine.py").write_text(
        "import torch\ndef rows():\n    return torch.rand(60, 2), torch.arange(60) % 2\n"
    )
    for results in on_ranks(3, refusals):
        for (status, output), message in zip(results, expected, strict=True):
            assert status and message in output, output
    assert "needs 3 sites" in cli(*RUN, "secure=true")[1]


def held_site(*words):
    """From step 12 on it crawls, for as long as the file "hold" is there."""
    from torchdec.training.job import Job

    def advance(job, original=Job.advance):
        if job.step >= 12 and Path("hold").exists():
            Path(f"at{rank()}").write_text(str(os.getpid()))
            time.sleep(0.2)
        original(job)
        with Path(f"steps{rank()}").open("a") as file:
            print(job.step, len(job.network.alive), job.task.parameters[0].sum().item(), file=file)

    Job.advance = advance
    return recorded(*words)


def test_across_a_death_and_a_return_there_is_no_total_of_fewer_sites():
    words = [*STEPS, "secure=true", "train.steps=100", "train.checkpoint_every=10"]
    Path("hold").touch()
    with Ranks(3, held_site, *words, "elastic=true", "out=site{rank}") as job:
        wait_until(Path("at1").exists)
        job.kill(1), Path("hold").unlink()
        job.start(1, held_site, *words, "elastic=true", "out=site{rank}")
        results = job.wait()
    assert not any(isinstance(own, Exception) for own in results), results
    assert_hidden_from_one_other_site(results)
    numbers = readable([message for sent, _ in results for message in sent])
    parts = [value for own, *_ in results[2][1] for value in own if 1000 * value % 1]
    assert not [value for value in parts if shows(numbers, value)]
    steps = pd.read_csv("steps0", sep=" ", names=["step", "present", "model"])
    assert set(steps.present) == {3} and len(steps) > 100  # some steps were taken again,
    assert (steps.groupby("step").model.nunique() == 1).all()  # with the totals that they had


FEATURES = [
    ["loss=poisson", "data.target=grade"],
    ["optimizer=local_adam", "optimizer.local_steps=auto"],
]


def with_each_feature():
    common = [*RUN, "secure=true", "train.steps=8", "data.test_fraction=0.2"]
    return [command(*common, *words, f"out={k}") for k, words in enumerate(FEATURES)]


def test_it_combines_with_the_other_features():
    for status, output in on_ranks(3, with_each_feature)[0]:
        assert status == 0, output


def counted_by_the_sockets(*words):
    sent = start_recording()
    assert command(*RUN, *words, "out=site{rank}")[0] == 0
    return sum(map(len, sent))


def test_sent_csv_adds_up_to_what_was_handed_to_the_sockets():
    for site, total in enumerate(on_ranks(3, counted_by_the_sockets, "train.steps=300")):
        lines = pd.read_csv(f"site{site}/sent.csv")
        assert lines[lines.kind != "Framing"].bytes.sum() == pytest.approx(total, rel=0.05)
        assert set(lines.masked) == {"no"} and lines.step.nunique() == 11


def test_a_site_whose_file_has_changed_cannot_resume():
    words = [*RUN, *STEPS, "secure=true", "elastic=true", "out=site{rank}"]
    assert [status for status, _ in on_ranks(3, command, *words)] == [0, 0, 0]
    table = pd.read_csv("1.csv")
    table.assign(grade=table.grade[::-1].to_numpy()).to_csv("1.csv", index=False)
    with Ranks(3, command, *words, "train.steps=40") as job:
        ((status, output),) = job.wait([1])
    assert status == 2 and "would show the change" in output
