"""`save_checkpoint` and `load_checkpoint` in a user's script."""

import random
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from processes import on_ranks, outcomes, rank
from torch import nn

import torchdec as td

pytestmark = pytest.mark.filterwarnings(
    "ignore:This model has BatchNorm", "ignore:With local_optimizer=Adam"
)


class Script:
    def __init__(self, folder="saved", plain=False, width=3):
        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        self.folder = folder.replace("{rank}", str(rank()))
        self.network = network = td.Network(td.topology.random(4, 6, directed=True), timeout=60)
        model = nn.Sequential(nn.Linear(2, width), nn.BatchNorm1d(width)).double()
        self.model, self.plain = model if plain else td.Agents(model, network), plain
        self.optimizer = td.optim.PGExtraPush(
            self.model.parameters(),
            network,
            0.01,
            prox=td.prox.L1(0.01),
            local_optimizer=torch.optim.Adam,
        )
        self.scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, 20)
        self.step = self.resumed = td.load_checkpoint(
            self.folder, self.model, self.optimizer, scheduler=self.scheduler
        )

    def train(self, until):
        while self.step < until:
            x = (
                torch.randn(4, 5, 2).double()[self.network.local]
                + np.random.rand()
                + random.random()
            )
            self.optimizer.zero_grad()
            (self.model(x[0] if self.plain else x) - 1).sin().sum().backward()
            self.optimizer.step()
            self.scheduler.step()
            self.step += 1
            if self.step % 3 == 0:
                self.save()
        return td.consensus_model(self.model, self.network).state_dict()

    def save(self, **more):
        td.save_checkpoint(
            self.folder, self.step, self.model, self.optimizer, scheduler=self.scheduler, **more
        )


def train(until, *arguments):
    script = Script(*arguments)
    return script.resumed, script.train(until)


def entries(folder="saved"):
    return sorted(entry.name for entry in Path(folder).iterdir())


def test_resuming_is_bit_for_bit_and_keeps_two_steps():
    train(10)
    assert entries() == ["step-000000006", "step-000000009"]
    torch.testing.assert_close(train(14), (9, train(14, "other")[1]), rtol=0, atol=0)


def test_resuming_on_other_numbers_of_processes():
    on_ranks(4, train, 3, "saved", True)
    on_ranks(3, train, 6)
    train(9)
    torch.testing.assert_close(
        on_ranks(2, train, 14)[0], (9, train(14, "other")[1]), rtol=0, atol=1e-8
    )


def test_ranks_need_no_shared_disk_even_after_a_crash_between_their_renames():
    expected = on_ranks(2, train, 9, "whole")[0][1]
    on_ranks(2, train, 3, "disk{rank}")
    Path("disk1/step-000000003").rename("disk1/step-000000003.abc.partial")
    torch.testing.assert_close(
        on_ranks(2, train, 9, "disk{rank}")[1], (3, expected), rtol=0, atol=0
    )
    assert entries("disk0") == entries("disk1") == ["step-000000006", "step-000000009"]
    with pytest.raises(td.TorchdecError, match="lacks the file of agents 0-3"):
        train(9, "disk0")


def flip_a_bit(path):
    data, stored = (
        bytearray(path.read_bytes()),
        torch.load(path)["parts"]["model"]["rows"]["0.weight"],
    )
    data[data.index(stored.numpy().tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage", [flip_a_bit, Path.unlink, lambda p: p.write_bytes(p.read_bytes()[:999])]
)
def test_a_damaged_checkpoint_falls_back_with_a_warning(damage):
    _, expected = train(10)
    damage(Path("saved/step-000000009/agents-0-3.pt"))
    with pytest.warns(UserWarning, match="step 6.*step-000000009"):
        torch.testing.assert_close(train(10), (6, expected), rtol=0, atol=0)
    assert entries() == ["step-000000006", "step-000000009"]


def test_all_ranks_fall_back_together():
    on_ranks(2, train, 9)
    flip_a_bit(Path("saved/step-000000009/agents-2-3.pt"))
    assert [resumed for resumed, _ in on_ranks(2, train, 9)] == [6, 6]


def fill_the_disk():
    script = Script()
    script.train(6)
    if rank() == 1:  # a limit on file size fails a write just as a full disk does
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, resource.RLIM_INFINITY))
    script.train(9)


def test_a_full_disk_is_a_clear_error_that_harms_nothing():
    other, own = outcomes(2, fill_the_disk)
    assert isinstance(other, td.TorchdecError) and isinstance(own, td.TorchdecError)
    assert "rank 1 (agents 2-3) stopped: its folder" in str(other) and "disk space" in str(own)
    assert entries() == ["step-000000003", "step-000000006"]
    assert Script().resumed == 6


class Trap:
    def __reduce__(self):
        return Path("ran").touch, ()


def test_checkpoints_never_run_code():
    script = Script()
    with pytest.raises(td.InputError, match="'notes'.*running code"):
        script.save(notes={"trap": Trap()})
    script.train(3)
    torch.save({"format": 1, "trap": Trap()}, "saved/step-000000003/agents-0-3.pt")
    with pytest.raises(td.TorchdecError, match="No checkpoint"):
        Script()
    assert not Path("ran").exists()


def test_another_model_a_newer_format_and_an_earlier_step_are_refused():
    train(6)
    with pytest.raises(td.InputError, match=r"0.weight.*\[3, 2\].*\[5, 2\]"):
        Script(width=5)
    fresh = Script("new")
    shutil.copytree("saved", "new")
    with pytest.raises(td.InputError, match="holds step 6, later than step 3"):
        fresh.train(3)
    file = Path("saved/step-000000006/agents-0-3.pt")
    torch.save(torch.load(file) | {"format": 2}, file)
    with pytest.raises(td.InputError, match="Upgrade torchdec"):
        Script()


def test_extras_are_dicts_or_have_a_state():
    script = Script()
    with pytest.raises(td.InputError, match="in a dict"):
        script.save(epoch=3)
    steps = torch.optim.lr_scheduler.MultiStepLR(script.optimizer, [10])
    script.save(steps=steps, progress={"epoch": 3})
    td.load_checkpoint("saved", script.model, script.optimizer, steps=steps, progress=(found := {}))
    assert found == {"epoch": 3} and list(steps.milestones.elements()) == [10]
