"""Modules that have moved, under the names by which programs and pickles know them."""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# From an old package to each new one, and the modules that went there as `name` or `old>new`.
_WENT = {
    "": {"": "workbench>python_api", "files": "_cells>cells _text>text"},
    "agents": {"agents": "guards>attributes structures>inputs_and_outputs"},
    "cli": {"cli": "small_commands>predict_and_configs"},
    "data": {"data.prediction": "new_rows>rows"},
    "data.tables": {
        "data.tables": "suspects>suspect_columns",
        "data.tables.formats": "arff arrays>npz delimited leaf libsvm parquet workbook",
    },
    "files": {"files": "kinds>foreign_formats"},
    "network": {
        "network": "replicas>multi_rank_agents",
        "network.collectives": "collective tree>spanning_tree",
        "network.elastic": "directory>status_board membership>agreement presence>membership",
        "network.exchange": "accord>settings_check channel codecs compressed>compressed_channel "
        "links>router mailbox>round_buffers route",
        "network.transport": "farewell>failure_reports group>process_group nearby>shared_memory",
    },
    "optim": {
        "optim": "groups>checks",
        "optim.methods": "admm allreduce extra>pg_extra extra>extra_push gossip nids surplus "
        "tracking",
        "optim.mixing": "census>tree_sum early>state_links links>state_links push_sum>state_links "
        "relay>matrix_link running_sums wire>neighbours",
        "optim.state": "progress repair rescaling rows rows>parameters saved_state>saving",
        "optim.tuning": "analysis coasting>round_momentum momentum stability steps suitability",
    },
    "optim.methods": {"optim.methods": "extra>pg_extra extra>extra_push"},
    "topology": {"topology": "bridging>present_graph files>formats lopsided>weight_choice"},
    "training": {
        "": "config",
        "experiments": "compare trials",
        "files": "disk",
        "runs": "checkpoint folder logs pictures snapshot",
        "training.elastic": "outages site>sites",
        "training.scoring": "central>central_solver linear>linear_fit",
        "training.tasks": "model_task objective_task problem_task sources>data_sources task",
    },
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
    if package and (parents := _homes(f"torchdec.{package}")):
        return [f"{parent}.{module}" for parent in parents]
    return [
        ".".join(filter(None, ["torchdec", home, move.rpartition(">")[2]]))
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
