"""What a release pickled or imported still works."""

import importlib
import json
import pickle

import numpy as np
import pytest
import torch
from processes import ROOT
from quadratics import UNDIRECTED, Quadratic, Run

import torchdec as td
from torchdec.optim.mixing.neighbours import Neighbours

EXPECTED = {
    folder.name: json.loads((folder / "expected.json").read_text())
    for folder in sorted(ROOT.glob("tests/stored/pickles-*"))
}


def load(release, name):
    return pickle.loads((ROOT / "tests/stored" / release / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release, names in EXPECTED.items() for name in names if name != "Agents"],
)
def test_a_pickled_optimizer_goes_on(release, name):
    """Each was pickled after 5 steps. `EXPECTED` is where that release got in 5 more."""
    run = Run(Quadratic(), td.optim.NIDS, UNDIRECTED, 0.1)
    run.x, run.optimizer = pickle.loads(pickle.dumps(load(release, name)))
    assert type(run.optimizer) is getattr(td.optim, name)
    # The bits are the same on the machine that wrote them. Another BLAS may round otherwise.
    np.testing.assert_allclose(run.steps(5), EXPECTED[release][name], rtol=0, atol=1e-14)


@pytest.mark.parametrize("release", EXPECTED)
def test_pickled_agents_go_on(release):
    agents = load(release, "Agents")
    torch.manual_seed(1)
    torch.testing.assert_close(
        agents(torch.ones(3, 4, 2)), torch.tensor(EXPECTED[release]["Agents"])
    )


@pytest.mark.parametrize(
    ("module", "name", "thing"),
    [
        ("optim.extra", "PGExtraPush", td.optim.PGExtraPush),
        ("optim.methods.extra", "PGEXTRA", td.optim.PGEXTRA),
        ("optim.wire", "Wire", Neighbours),
    ],
)
def test_released_import_paths(module, name, thing):
    assert getattr(importlib.import_module(f"torchdec.{module}"), name) is thing


def test_every_released_module_imports():
    for module in (ROOT / "tests/stored/modules.txt").read_text().split():
        assert dir(importlib.import_module(module)), module
