"""`torchdec inspect`: what a graph is like, which methods suit it, and what a run will cost."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

from .._checks import listing
from ..config import Config, load_layers, ready
from ..config.kinds.graphs import build_topology
from ..config.schema import config_name
from ..display import columns, console, is_first_rank, pairs
from ..errors import InputError
from ..files.text import decode, read_bytes, suffix_of
from ..network import is_alone
from ..optim import PGExtraPush
from ..optim.methods.extra_rule import theta_limit
from ..optim.methods.surplus import epsilon_limit
from ..optim.tuning import METHODS, Analysis, step_limit, suits
from ..optim.tuning.rounds import mixing_polynomial
from ..runs.pictures import draw_graph
from ..topology import Topology
from ..topology.graph import from_arcs
from ..topology.varying import AnyTopology, is_reliable, union_of
from ..topology.weight_choice import Balancing
from ..training.feature import SetUp
from ..training.opening import new_job
from ..training.timing.costs import forecast


def inspect(path: Path | None, overrides: list[str], as_json: bool, picture: Path | None) -> None:
    if picture and picture.suffix.lower() != ".png":
        raise InputError(f"--draw writes a PNG picture, but got {picture}. End the name in .png.")
    if path is not None and not _is_config(path):
        overrides = [f"topology.file={path.absolute()}", *overrides]
        path = None
    config = load_layers(path, overrides).config()
    topology, balancing = build_topology(config.topology, config.seed)
    if not is_first_rank():
        return
    facts = describe(topology)
    gains = _gains(balancing or _lopsidedness(topology))
    facts["balancing"] = gains
    is_run = path is not None or not all(word.startswith("topology") for word in overrides)
    costs = _costs(config, topology) if is_run and config.model and is_alone() else None
    if picture:
        try:
            picture.write_bytes(draw_graph(union_of(topology)))
        except OSError as error:
            raise InputError(f"{picture} cannot be written: {error.strerror}.") from error
    if as_json:
        print(json.dumps(facts | {"each_site": costs}))
        return
    limits = [
        {"method": k, "stable while lr × L is below": v} for k, v in facts.pop("methods").items()
    ]
    del facts["balancing"]
    console().print(pairs(facts | {key: listing(facts[key]) for key in ("parts", "nodes")}))
    if gains:
        console().print(columns([{"weights": rule} | own for rule, own in gains.items()]))
    if balancing:
        console().print(balancing.verdict())
    console().print(
        columns(limits) if limits else "To train on it, set topology.largest_component=true."
    )
    if costs:
        console().print("Each site needs this, and memory for its data and activations:")
        console().print(pairs({key: value for key, value in costs.items() if value is not None}))


def _costs(config: Config, topology: AnyTopology) -> dict[str, Any]:
    """The model is built as the first agent, or this site, would build it alone."""
    alone = load_layers(None, ["topology={name: ring, agents: 1, directed: false}"]).config()
    own = config.for_one_agent(alone.topology)
    name = config.site or str(union_of(topology).nodes[0])
    try:
        with warnings.catch_warnings(action="ignore"):
            job = new_job(SetUp(own, compares=True, agent_names=[name]))
        return forecast(job, config, topology)
    except InputError as error:
        return {"unknown": str(error)}


def describe(topology: AnyTopology) -> dict[str, Any]:
    """A changing graph is described by the union of its rounds."""
    graph, fixed = union_of(topology), isinstance(topology, Topology)
    tunable = graph.connected and fixed and graph.size > 1
    fitting = {name: m for name, m in METHODS.items() if graph.connected and suits(m, topology)}
    reliable = tunable and is_reliable(topology)
    return {
        "agents": graph.size,
        "edges": graph.edges,
        "directed": graph.directed,
        "changing": not fixed,
        "connected": graph.connected,
        "parts": graph.mixing.arcs.part_sizes(),
        "spectral_gap": graph.spectral_gap,
        "theta": theta_limit(Analysis.of(graph)) / 2 if tunable else None,
        "epsilon": epsilon_limit(Analysis.of(graph)) / 2 if tunable else None,
        **_rounds(graph if reliable else None),
        "methods": {
            config_name(k): _limit(m, graph) if reliable else None for k, m in fitting.items()
        },
        "nodes": [node if isinstance(node, int) else str(node) for node in graph.nodes],
    }


def _rounds(graph: Topology | None) -> dict[str, Any]:
    """What `rounds: auto` takes here, what share of a disagreement it leaves, and what it costs."""
    if graph is None:
        return dict.fromkeys(["auto_rounds", "left_after_them", "messages_per_step"])
    mixing = mixing_polynomial(Analysis.of(graph), "auto")
    return {
        "auto_rounds": mixing.rounds,
        "left_after_them": mixing.residue,
        "messages_per_step": mixing.rounds * len(graph.mixing.arcs),
    }


def _lopsidedness(topology: AnyTopology) -> Balancing | None:
    """Of a fixed digraph whose weights the config names."""
    fixed = isinstance(topology, Topology) and topology.directed
    return Balancing.of(from_arcs(union_of(topology).mixing.arcs, True)) if fixed else None


def _gains(balancing: Balancing | None) -> dict[str, Any] | None:
    if balancing is None:
        return None
    return {
        rule: {
            "smallest_push_sum_weight": graph.mixing.least_weight,
            "spectral_gap": graph.spectral_gap,
            "pg_extra_push_step_limit": _limit(PGExtraPush, graph),
        }
        for rule, graph in vars(balancing).items()
    }


def _limit(method: Any, graph: Topology) -> float | None:
    try:
        return float(step_limit(method, graph)) if method.traits.uses_gradient else None
    except InputError:
        return None


def _is_config(path: Path) -> bool:
    if not path.exists() and path.as_posix() in ready.paths():
        return True
    if suffix_of(path) == ".json":
        return not re.search(r'"nodes"\s*:', decode(read_bytes(path), path))
    return suffix_of(path) in (".yaml", ".yml", ".toml")
