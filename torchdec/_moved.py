"""Modules that have moved, under the names by which programs and pickles know them."""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# From an old package to each new one, and the modules that went there as `name` or `old>new`.
# Only those are listed whose classes a pickle can hold, or a user's own method can be handed.
_WENT = {
    "agents": {"agents": "guards>attributes"},
    "network": {
        "network.collectives": "collective tree>spanning_tree",
        "network.exchange": "channel codecs compressed>compressed_channel links>router "
        "mailbox>round_buffers route",
    },
    "optim": {
        "optim.methods": "admm allreduce extra>pg_extra extra>extra_push gossip nids surplus "
        "tracking",
        "optim.mixing": "census>tree_sum early>state_links links>state_links push_sum>state_links "
        "relay>matrix_link running_sums wire>neighbours",
        "optim.state": "progress repair rows",
        "optim.tuning": "analysis suitability",
    },
    "optim.methods": {"optim.methods": "extra>pg_extra extra>extra_push"},
}
# Classes that a user's own method is handed, and may name in its annotations.
_RENAMED = {
    "Census": "TreeSum",
    "Link": "StateLink",
    "Relay": "MatrixLink",
    "Survivors": "PresentAgents",
    "Wire": "Neighbours",
}


def _homes(name: str) -> list[str]:
    """The modules that hold today what the module `name` held."""
    package, _, module = name.removeprefix("torchdec.").rpartition(".")
    return [
        f"torchdec.{home}.{move.rpartition('>')[2]}"
        for home, moves in _WENT.get(package, {}).items()
        for move in moves.split()
        if move.partition(">")[0] == module
    ]


class _Finder(Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        moved = name.startswith("torchdec.") and _homes(name)
        return ModuleSpec(name, self, is_package=True) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(module)
        for home in map(import_module, _homes(module.__name__)):
            names |= {key: value for key, value in vars(home).items() if key[:2] != "__"}
        names |= {old: names[new] for old, new in _RENAMED.items() if new in names}


def install() -> None:
    sys.meta_path.insert(0, _Finder())
