"""The core needs no library but torch, NumPy, SciPy, networkx and what those require."""

from importlib import metadata

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from processes import python

SCRIPT = """
import sys

for name in sys.argv[1:]:
    sys.modules.setdefault(name, None)  # importing it is then an error

import torch
import torchdec as td

network = td.Network(td.topology.ring(4, directed=True))
agents = td.Agents(torch.nn.Linear(2, 1, bias=False).double(), network)
x = torch.randn(4, 9, 2, dtype=torch.float64)
losses = lambda: (agents(x)[..., 0] - x[..., 0]).square().sum(1)
optimizer = td.optim.NIDS(agents.parameters(), network, 0.01, prox=td.prox.L1(0.1))
losses().sum().backward()
optimizer.step()
td.save_checkpoint("saved", 1, agents, optimizer)
assert td.load_checkpoint("saved", agents, optimizer) == 1
capped = td.Term(td.prox.Box(upper=0.5), lambda: agents.module.weight[..., 0])
assert td.solve(losses, agents.parameters(), network, terms=[capped]).converged
print(round(td.consensus_model(agents, network).weight[0, 0].item(), 6), td.Pace.__name__)
try:
    td.Logger("logs", optimizer)
except ImportError as error:
    print(error.name)
"""


def required_by(names):
    found, waiting = set(), list(names)
    while waiting:
        if (name := canonicalize_name(waiting.pop())) not in found:
            found.add(name)
            needs = map(Requirement, metadata.requires(name) or ())
            waiting += [r.name for r in needs if not r.marker or r.marker.evaluate({"extra": ""})]
    return found


def test_a_script_on_the_core_runs_with_every_other_library_blocked():
    allowed = required_by(["torch", "numpy", "scipy", "networkx"]) | {"torchdec"}
    blocked = [
        module
        for module, homes in metadata.packages_distributions().items()
        if not allowed & set(map(canonicalize_name, homes))
    ]
    assert {"sklearn", "pydantic", "tensorboard", "rich", "torchvision"} <= set(blocked)
    assert python("-c", SCRIPT, *blocked) == (0, "0.5 Pace\ntensorboard\n")
