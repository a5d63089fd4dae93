"""Every method, codec, target and feature on a device, against the CPU's results.

The device is a stand-in, or with `make gpu-test` this machine's real one.
"""

import contextlib
from unittest import mock

import pytest
import torch
from drawn_scripts import CASES, Player, Script
from jobs import COMMON, JOBS, SECURE, all_features, write_files
from processes import command, on_ranks, rank
from stand_in import stand_in

import torchdec as td
from torchdec.config.schema import SECTIONS
from torchdec.training import opening
from torchdec.training.features import SWITCHES

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:With local_optimizer")]
SHORT = ["train.steps=4", "train.log_every=4", "outages.schedule=[[1, 1, 3]]"]


@pytest.fixture
def devices(request):
    """Their names, and whether they are real."""
    if not request.config.getoption("gpu"):
        return ["cuda", "mps"], False
    return [name for name in ("cuda", "mps") if getattr(torch, name).is_available()], True


def using(is_real):
    return contextlib.nullcontext() if is_real else stand_in()


def assert_close(found, expected, is_real):
    """A real device adds in another order, and a rounding may then flip a quantized entry."""
    torch.testing.assert_close(found, expected, **{"rtol": 1e-3, "atol": 1e-3} if is_real else {})


def words_of(name):
    return [*COMMON, *JOBS[name], *SHORT[: 2 + ("outages" in " ".join(JOBS[name]))]]


@pytest.mark.parametrize("name", JOBS)
def test_a_run_equals_one_on_the_cpu(cli, devices, name):
    write_files("pretrained" in name)
    assert cli(*words_of(name), "out=cpu")[0] == 0
    for device in devices[0]:
        with using(devices[1]):
            status, output = cli(*words_of(name), f"device={device}", f"out={device}")
        if name in ("coefficients", "a chosen penalty") and device == "mps":
            assert status == 2 and "train.coefficients" in output and "device: cpu" in output
            continue
        assert status == 0, output
        if device != "cuda" or name not in ("dropout", "pretrained"):  # it has its own generator
            assert_close(*(torch.load(f"{own}/model.pt") for own in (device, "cpu")), devices[1])


def secure_runs(devices):
    for method in ("allreduce", "local_adam, local_steps: 2", "diloco, local_steps: 2"):
        models = {}
        for device in ["cpu", *devices[0]]:
            out = f"{method[:4]}-{device}-{rank()}"
            words = [f"optimizer={{name: {method}}}", f"device={device}", f"out={out}"]
            with using(devices[1] or device == "cpu"):
                status, output = command(*SECURE, "elastic=false", *SHORT[:2], *words)
            assert status == 0, output
            models[device] = torch.load(f"{out}/model.pt")
            assert_close(models[device], models["cpu"], devices[1])


def test_secure_sites_equal_those_on_the_cpu(devices):
    write_files()
    on_ranks(3, secure_runs, devices)


@pytest.mark.parametrize("case", sorted({CASES.index(own) for own in CASES}))
def test_a_script_equals_one_on_the_cpu(devices, case):
    script = Script(case, reloads=("state_dict",))
    script.dtype = torch.float32
    actions = [own for own in script.actions if own[0] != "overflow"][:8] + [("step", 3)]
    expected = Player(script).play(actions).x
    device = devices[0][case % len(devices[0])]
    with using(devices[1]):
        found = [x.cpu() for x in Player(script, device=device).play(actions).x]
    assert_close(found, expected, devices[1])


def test_gradients_may_be_accumulated(devices):
    for device in devices[0]:
        with using(devices[1]):
            network = td.Network(td.topology.ring(3))
            x = network.parameter(torch.ones(3, 2, device=device))
            x.sum().backward(), x.sum().backward()
            td.optim.NIDS([x], network, 0.25).step()
            assert x.tolist() == [[0.5, 0.5]] * 3


def test_no_method_codec_target_or_feature_is_left_out():
    class Built(Exception):
        pass

    def build(*arguments, original=opening.new_job):
        jobs.append(original(*arguments))
        raise Built

    jobs = []
    write_files(with_base=True)
    with mock.patch.object(opening, "new_job", build):
        for name in JOBS:
            with pytest.raises(Built):
                td.train(None, *words_of(name)[1:])
    for section in ("optimizer", "compression", "loss"):
        used = {getattr(getattr(job.config, section), "name", None) for job in jobs}
        assert set(SECTIONS[section].kinds) <= used
    on = {name for name, switch in SWITCHES.items() for job in jobs if switch.is_on(job.config)}
    assert set(SWITCHES) - on == {"secure"}  # the test of secure sites has it
    used = {kind for job in jobs for own in job.features for kind in type(own).__mro__}
    of_real_sites = {"SentLog", "Site", "SiteInLockstep", "TimeAccount"}
    assert {kind.__name__ for kind in all_features() - used} == of_real_sites
