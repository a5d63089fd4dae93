"""One site has other settings, another file or another job, on real processes."""

import shutil
from pathlib import Path

import pytest
from consortium import NAMES, all_see, assert_optimum_of, site, write_job
from processes import Ranks, summary, wait_until


@pytest.fixture(autouse=True)
def three_sites():
    Path("sites.yaml").write_text("".join(write_job()[:3]))


def heard(name, *words):
    """Also writes all that the site says into a file, as it says it."""
    from torchdec import cli
    from torchdec.display import Display

    def say(message, *_, **more):
        with Path(f"{name}.said").open("a") as file:
            print(message, file=file)

    cli._show_warning, Display.note = say, lambda self, text: say(text)
    return site(name, *words)


def says(name, text):
    wait_until(lambda: (said := Path(f"{name}.said")).exists() and text in said.read_text())


def start(job, numbers, *words):
    for number in numbers:
        job.start(number, heard, NAMES[number], *words)


def assert_all_finish(job):
    Path("hold").unlink(missing_ok=True)
    assert [status for status, _ in job.wait()] == [0, 0, 0]
    assert_optimum_of(NAMES[:3])


def test_a_site_with_another_seed_or_order_of_sites_is_named_and_the_others_wait():
    first, second, third = Path("sites.yaml").read_text().splitlines(keepends=True)
    Path("south.yaml").write_text(first + third + second)
    with Ranks(3, None) as job:
        start(job, [0, 1]), start(job, [2], "seed=1")
        says("north", "The sites file differs at south")
        Path("south.yaml").write_text(first + second + third)
        ((status, output),) = job.wait([2])
        assert status == 2 and "disagree on seed: site south has 1" in output
        says("east", "site south has 1")
        start(job, [2])
        assert_all_finish(job)
    assert [own["site"] for own in summary("north")["times"]] == NAMES[:3]


def test_min_sites_waits_and_a_changed_file_is_recorded():
    Path("hold").touch()
    words = "min_sites=3", "train.checkpoint_every=10"
    with Ranks(3, None) as job:
        start(job, range(3), *words)
        all_see("3 of 3", NAMES[:3])
        job.kill(2)
        says("north", "2 of 3 ranks are too few for this job. Waiting for: south")
        Path("south.csv").write_text(Path("south.csv").read_text() + "0,0,u,9\n")
        start(job, [2], *words)
        says("south", "The file of site south has changed")
        assert_all_finish(job)
    assert [own["site"] for own in summary("north")["data_warnings"]] == ["south"]


def test_a_site_that_is_left_over_is_named_and_overwrite_begins_anew():
    Path("hold").touch()
    with Ranks(3, None) as job:
        start(job, range(3))
        all_see("3 of 3", NAMES[:3])
        job.kill(1), job.kill(2), shutil.rmtree("south")
        start(job, [1], "--overwrite"), start(job, [2], "seed=1")
        says("east", "north: still in an older job")
        ((status, output),) = job.wait([2])
        assert status == 2 and "job that is running disagree on seed: here it is 1" in output
        job.kill(0)
        start(job, [0, 2], "--overwrite")
        assert_all_finish(job)
    assert summary("north")["resumed_from"] == 0


def test_a_model_without_a_site_says_so_and_a_site_that_comes_too_late_is_told():
    Path("hold").touch()
    with Ranks(3, None) as job:
        start(job, range(3))
        all_see("3 of 3", NAMES[:3])
        job.kill(2)
        all_see("2 of 3", NAMES[:2])
        job.start(2, late, "south")
        wait_until(Path("set up").exists)
        Path("hold").unlink()
        *others, (status, output) = job.wait()
    assert [own[0] for own in others] == [0, 0] and status == 2 and "has finished" in output
    assert "not of all sites: the run ended without south" in summary("north")["not_converged"]


def late(name):
    """It is through with its set-up only once the others have finished."""
    from torchdec.training.job import Job

    def begin(job, original=Job.begin):
        Path("set up").touch()
        wait_until(Path("east/summary.json").exists)
        original(job)

    Job.begin = begin
    return site(name)
