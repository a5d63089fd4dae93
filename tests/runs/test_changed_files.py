"""A folder never passes off what it holds as the result of other data, and survives cut lines."""

from pathlib import Path

import pandas as pd
import pytest
from jobs import SECURE, write_files
from processes import Ranks, command, on_ranks, summary, wait_until

import torchdec as td

RUN = ["train", "topology={name: ring, agents: 3}", "model=linear", "prox=null", "out=run"]
RUN += ["loss=cox", "train.coefficients=true", "data={target: kind, time: time, drop: site}"]
OWN = ["data.files={agent}.csv", "data.test_files=test{agent}.csv"]
SHARED = ["data.file=1.csv", "data.test_file=test1.csv"]


@pytest.fixture(autouse=True)
def files():
    write_files()
    for site in range(3):
        Path(f"test{site}.csv").write_text(Path(f"{site}.csv").read_text())


def reverse(file, column):
    table = pd.read_csv(file, float_precision="round_trip")
    table.assign(**{column: table[column].to_numpy()[::-1]}).to_csv(file, index=False)


@pytest.mark.parametrize("source", [OWN, SHARED])
@pytest.mark.parametrize("change", [("1.csv", "time"), ("1.csv", "kind"), ("test1.csv", "a")])
def test_a_finished_run_is_not_given_out_for_changed_data(cli, source, change):
    assert cli(*RUN, *source)[0] == 0
    reverse("1.csv", "site")  # which is not read
    assert "is finished" in cli(*RUN, *source)[1]
    reverse(*change)
    status, output = cli(*RUN, *source)
    assert status == 2 and "has changed" in output and "--overwrite" in output
    assert cli(*RUN, *source, "--overwrite")[0] == 0 and "is finished" in cli(*RUN, *source)[1]


def test_a_secure_job_does_not_go_on_with_another_exposure():
    words = [*SECURE, "elastic=false", "loss=poisson", "data.exposure=time", "out=site{rank}"]
    assert [status for status, _ in on_ranks(3, command, *words, "train.steps=5")] == [0] * 3
    reverse("1.csv", "time")
    results = on_ranks(3, command, *words, "train.steps=10")
    assert [status for status, _ in results] == [2] * 3 and "would show" in results[1][1]


def test_other_starting_weights_are_noticed(cli):
    words = ["train", "data.file=rows.csv", "data.target=kind", "train.steps=2"]
    cli(*words, "out=first"), cli(*words, "model.start_from=first", "out=run")
    cli(*words, "train.steps=4", "out=first")
    assert "model.start_from changed" in cli(*words, "model.start_from=first", "out=run")[1]


@pytest.mark.parametrize("log", ["sent.csv", "metrics.csv"])
def test_a_log_survives_a_cut_line(cli, log):
    words = [*SECURE, "elastic=false", "out=site{rank}"]
    on_ranks(3, command, *words, "train.steps=5")
    path = Path("site0", log)
    path.write_bytes(path.read_bytes()[:-9])
    assert cli("report", "site0")[0] == 0
    assert [status for status, _ in on_ranks(3, command, *words, "train.steps=10")] == [0] * 3
    assert len({line.count(",") for line in path.read_text().splitlines()}) == 1
    assert pd.read_csv(path).step.max() == 10 and cli("report", "site0")[0] == 0


def held_in_the_fit(*words):
    from torchdec.training.study import coefficients

    def newton(*arguments, original=coefficients.newton):
        Path("fitting").touch()
        wait_until(lambda: not Path("hold").exists())
        return original(*arguments)

    coefficients.newton = newton
    return command(*words)


def test_a_site_that_is_killed_during_the_fit_returns_and_all_finish():
    words = [*RUN, *OWN, "elastic=true", "timeout=30", "out=site{rank}"]
    Path("hold").touch()
    with Ranks(3, None) as job:
        job.start(0, command, *words), job.start(2, command, *words)
        job.start(1, held_in_the_fit, *words)
        wait_until(Path("fitting").exists)
        job.kill(1), job.start(1, command, *words)
        for status, output in job.wait():
            assert status == 0, output
    whole = td.train(None, *RUN[1:], *OWN)
    assert isinstance(whole, td.Run)
    for own, expected in zip(
        summary("site1")["coefficients"], whole.summary["coefficients"], strict=True
    ):
        assert own["estimate"] == pytest.approx(expected["estimate"])
