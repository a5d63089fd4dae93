import contextlib
import gc
import os
import warnings
from multiprocessing.process import BaseProcess

import processes
import pytest
import shortcuts  # noqa: F401
import torch
from hypothesis import settings

os.environ["OMP_NUM_THREADS"] = "1"
os.environ["TORCHINDUCTOR_VEC_ISA_OK"] = "1"  # or torch builds a trial for each instruction set
torch.set_num_threads(1)
gc.set_threshold(50_000)
if hasattr(os, "SCHED_BATCH"):  # gloo's thread spins if it interrupts the one that holds its lock
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="skip tests that start a process")
    parser.addoption("--gpu", action="store_true", help="use a real GPU in place of the stand-in")
    parser.addoption("--draws", help="the seeds of each property test, as N or FIRST:STOP")


def pytest_generate_tests(metafunc):
    """A test marked `draws(n)` gets the seeds 0 to n − 1 as `seed`, or those of --draws."""
    if mark := metafunc.definition.get_closest_marker("draws"):
        wanted = metafunc.config.getoption("draws") or str(mark.args[0])
        metafunc.parametrize("seed", range(*map(int, wanted.split(":"))))


def pytest_configure(config):
    if config.getoption("gpu") and not (torch.cuda.is_available() or torch.mps.is_available()):
        raise pytest.UsageError("This machine has no GPU that torch can use. Nothing was tested.")
    if config.getoption("quick"):
        BaseProcess.start = lambda *_: pytest.skip("it starts a process")
        processes.python = lambda *_, **options: pytest.skip("it starts a process")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A warning that the test does not expect fails it, once the code has gone on as for a user."""
    with warnings.catch_warnings(record=True) as heard:
        result = yield
    if heard:
        said = {f"{own.filename}:{own.lineno}: {own.message!r}" for own in heard}
        pytest.fail("Unexpected warnings:\n" + "\n".join(said), pytrace=False)
    return result


pytest_runtest_setup = pytest_runtest_call


def pytest_collection_finish():
    gc.freeze()  # or each collection walks through all that torch and the trainers have imported


@pytest.fixture(autouse=True, scope="session")
def each_graph_is_drawn_once():
    from torchdec.runs import pictures
    from torchdec.topology.varying import fingerprint

    draw, drawn = pictures.draw_graph, {}

    def draw_once(graph):
        if (key := (fingerprint(graph), repr(graph.nodes))) not in drawn:
            drawn[key] = draw(graph)
        return drawn[key]

    pictures.draw_graph = draw_once


@pytest.fixture
def plots_unsaved(monkeypatch):
    """A comparison still builds its figure, but does not spend a second on three files of it."""
    monkeypatch.setattr("torchdec.experiments.results.picture_of", lambda *_, **options: b"")


@pytest.fixture(autouse=True)
def own_folder_and_seed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, and returns its status and all that it printed."""
    from torchdec.cli import main

    def run(*words):
        status = main([str(word) for word in words])
        return status, "".join(capsys.readouterr())

    return run
