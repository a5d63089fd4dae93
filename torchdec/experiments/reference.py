"""The one point that a comparison measures every method against, where no solution is given."""

import dataclasses
from typing import Any

from torch import Tensor

from ..config import Config, load_layers
from ..config.checking import resolved
from ..prox.base import Prox, is_convex
from ..solving.verdict import FIGURES
from ..training.feature import SetUp
from ..training.job import Job
from ..training.opening import new_job

_OF_THE_PROBLEM = ("problem", "prox", "seed", "dtype", "device", "timeout")
_SOLVED: Any = {"problem": "lasso", "topology": "complete"}  # the problem is replaced
_SOLVED["train"] = {"solve": True, "tolerance": 1e-11, "steps": 30_000}


def reference_of(job: Job, known: dict[str, Any]) -> Tensor | None:
    """None if the problem may have several optima, or none is found. `known` keeps the answers."""
    config, agents = job.config, job.network.size
    if isinstance(job.task.prox, Prox) and not is_convex(job.task.prox):
        return None
    parts = [config.problem, config.prox, config.optimizer.shared.weight_decay]
    key = repr([resolved(parts), config.seed, config.dtype, agents])
    if key not in known:
        known[key] = _solve(config, agents)
    return known[key]


def _solve(config: Config, agents: int) -> Tensor | None:
    """On a complete graph, and with no feature."""
    method = {"name": "nids", "weight_decay": config.optimizer.shared.weight_decay}
    plain = load_layers(_SOLVED | {"optimizer": method}, [f"topology.agents={agents}"]).config()
    kept = {key: getattr(config, key) for key in _OF_THE_PROBLEM}
    job = new_job(SetUp(dataclasses.replace(plain, **kept), compares=True))
    job.begin()
    while not job.is_finished:
        job.advance()
    figures, enough = job.measure(), 1e-8 if config.dtype == "float64" else 1e-4
    if any(figures[name] is None or figures[name] > enough for name in FIGURES):  # type: ignore[operator]
        return None
    return job.task.consensus().get_parameter("x").detach()
