"""The runs of a comparison: which there are, and the curve that each gives."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

from .._checks import listing
from ..agents import consensus_error
from ..config import Config, Layers
from ..config.checking import resolved
from ..config.schema import RECORDS, Compare
from ..errors import InputError
from ..runs.logs import Metrics
from ..solving.verdict import FIGURES
from ..training.feature import SetUp
from ..training.identity import without_paths
from ..training.job import Job
from ..training.opening import new_job
from ..training.tasks import Parts, PointTask
from .reference import reference_of
from .sweeps import expand, spelled

_BLOW_UP = 1e8  # times the first value
_MODEL_POINTS = 20


COSTS = ("steps", "gradients", "rounds", "bytes", "seconds")
# A tolerance can apply to these.
_FALLING = ("error", "stationarity", "objective_gap", "distance", "train_loss")


@dataclasses.dataclass
class Trial:
    """One method at one point of the sweep, with a config and then a curve per seed."""

    method: str
    lr: str
    configs: list[Config]
    curves: list["Curve"] = dataclasses.field(default_factory=list)
    used: dict[str, float] = dataclasses.field(
        default_factory=dict
    )  # the first seed's lr and momentum
    chosen: dict[str, Any] = dataclasses.field(default_factory=dict)  # of the swept keys
    family: str = ""  # the method's name, which its variants share
    rivals: str = ""  # `method`, without the penalty's keys; one trial of these is the best
    variant: str = ""  # `method`, without the key of the panels
    graph: str = ""
    unlike_train: str | None = None  # says which of its settings `train` would choose otherwise

    def note_settings(self, job: Job) -> None:
        self.used = {"lr_used": job.lr, "momentum": job.optimizer.defaults["momentum"]}
        choice, graph = job.config.topology, job.network.topology
        kind = "a file" if choice.name is None else spelled(without_paths(choice.name))
        self.graph = f"{'directed ' * graph.directed}{kind} of {graph.size}"
        if self.lr == "auto" and not job.tuning.is_automatic:
            self.lr = str(job.lr)


@dataclasses.dataclass
class Curve:
    metric: str  # the figure that is plotted, and held to the tolerance
    settings: str  # the optimizer's, as they came out
    points: list[dict[str, Any]] = dataclasses.field(default_factory=list)  # costs and figures
    final: Metrics = dataclasses.field(default_factory=dict)
    reached: bool = False
    diverged: bool = False


def plan(layers: Layers) -> tuple[Config, list[Trial]]:
    layers = dataclasses.replace(layers, compares=True)
    points = list(expand(layers, {}))
    base = points[0][1].config()
    compare = base.compare or Compare()
    if not (compare.methods or len(points) > 1) or compare.seeds == []:
        raise InputError(
            "A comparison needs methods, as in 'compare: {methods: [nids, extra]}', or a list of "
            "values for some key."
        )
    named: dict[tuple[str, str], Trial] = {}
    for entry in compare.methods or [{}]:
        label, variant = _as_variant(entry)
        for chosen, own, settings in expand(layers, variant):
            first, seeds = own.config(settings).seed, compare.seeds
            seeds = list(range(first, first + seeds)) if isinstance(seeds, int) else seeds
            configs = [own.config(settings, {"seed": seed}) for seed in seeds]
            trial = _named(label, chosen, configs, compare.panels)
            trial.unlike_train = _unlike_train(configs[0], own, settings)
            known = named.setdefault((trial.method, trial.lr), trial)
            if resolved(known.configs) != resolved(trial.configs):
                raise InputError(
                    f"Two of compare.methods are called {trial.method}. Give each a label."
                )
    swept = {key for trial in named.values() for key in trial.chosen}
    if compare.panels and not all(compare.panels in trial.chosen for trial in named.values()):
        raise InputError(
            f"compare.panels is {compare.panels}, but not every method has a list of values for "
            f"it. The swept keys are: {listing(sorted(swept)) or 'none'}."
        )
    if compare.x == "simulated_seconds" and not all(t.configs[0].clock for t in named.values()):
        raise InputError("compare.x is simulated_seconds, which needs a clock. Set clock.compute.")
    return dataclasses.replace(base, compare=compare), list(named.values())


def _named(label: Any, chosen: dict[str, Any], configs: list[Config], panels: Any) -> Trial:
    optimizer = configs[0].optimizer
    name = label or (optimizer.target.__name__ if optimizer.is_code else optimizer.name)
    shown = {
        k: v for k, v in chosen.items() if k != "optimizer.lr" and (label or k != "optimizer.name")
    }
    more = {key: described(key, value) for key, value in shown.items()}
    return Trial(
        ", ".join([str(name), *more.values()]),
        str("auto" if optimizer.shared.lr is None else optimizer.shared.lr),
        configs,
        chosen=chosen,
        rivals=", ".join([str(name), *(more[key] for key in more if not key.startswith("prox."))]),
        family=str(optimizer.name),
        variant=", ".join([str(name), *(text for key, text in more.items() if key != panels)]),
    )


def described(key: str, value: Any) -> str:
    return f"{key.removesuffix('.name').rpartition('.')[2]} {spelled(value)}"


def _unlike_train(config: Config, layers: Layers, variant: dict[str, Any]) -> str | None:
    trained = dataclasses.replace(layers, compares=False).config(variant).optimizer.shared
    if trained.momentum == config.optimizer.shared.momentum:
        return None
    added = "momentum" if trained.momentum is None else f"momentum {trained.momentum}"
    return (
        f"torchdec train would add {added} to these settings, and so learn faster. A comparison "
        "gives a method only what its config says: set optimizer.momentum to have it here too."
    )


def _as_variant(entry: Any) -> tuple[Any, dict[str, Any]]:
    """An entry's label, and its sections. Keys that name no section are the optimizer's."""
    entry = {"name": entry} if isinstance(entry, str | type) else entry
    if not isinstance(entry, dict):
        raise InputError(f"compare.methods holds {entry!r}. Give a name, or keys and values.")
    sections = {field.name for field in dataclasses.fields(RECORDS[""])} - {
        "seed",
        "out",
        "compare",
    }
    optimizer = entry.get("optimizer") or {}
    optimizer = optimizer if isinstance(optimizer, dict) else {"name": optimizer}
    optimizer = optimizer | {k: v for k, v in entry.items() if k not in sections and k != "label"}
    return entry.get("label"), {k: v for k, v in entry.items() if k in sections} | {
        "optimizer": optimizer
    }


def run(config: Config, rules: int, solutions: dict[str, Any]) -> Curve:
    set_up = SetUp(config, rules, compares=True, parts=Parts(solutions=solutions))
    job, seconds = new_job(set_up), 0.0
    point = job.task if isinstance(job.task, PointTask) else None
    if point and point.solution is None and (found := reference_of(job, solutions)) is not None:
        point.aim_at(found)
    job.begin()
    # A figure that is cheap is taken often, so the steps to the tolerance are right within 1 or 5%.
    measure: Callable[[], Metrics]
    if point and point.solution is None:
        measure, metric, fineness = functools.partial(_residuals, job), "stationarity", 100
    elif point:
        measure, metric, fineness = job.task.measure, "error", 100
    elif job.task.gaps():
        measure, metric, fineness = job.task.gaps, "objective_gap", 20
    else:
        measure, metric, fineness = job.task.evaluate, "train_loss", 0
    y = (config.compare and config.compare.y) or metric
    y = metric if (y, metric) == ("error", "stationarity") else y
    if y not in _FALLING and metric == "objective_gap":
        measure, fineness = job.task.evaluate, 0
    curve = Curve(y if y in _FALLING else metric, _settings_of(job))
    while not (job.is_finished or curve.reached or curve.diverged):
        stride = max(job.step // fineness, 1) if fineness else math.ceil(job.steps / _MODEL_POINTS)
        start = time.perf_counter()
        until = job.step + (config.train.eval_every or stride)
        while job.step < until and not job.is_finished:
            job.advance()
        seconds += time.perf_counter() - start
        curve.final = measure()
        if not fineness or y == "consensus_error":
            curve.final["consensus_error"] = consensus_error(job.task.module, job.network)
        if (value := curve.final.get(curve.metric)) is None or curve.final.get(y) is None:
            raise InputError(f"compare.y is {y}, but this run has only {listing(curve.final)}.")
        first = curve.points[0][curve.metric] if curve.points else value
        curve.diverged = not value < _BLOW_UP * max(1.0, first)
        value = (
            max(curve.final[name] or 0 for name in FIGURES) if metric == "stationarity" else value
        )
        curve.reached = value <= (config.train.tolerance or -math.inf)
        worst = {key: 0 if key.endswith(("accuracy", "auc")) else math.inf for key in curve.final}
        figures = worst if curve.diverged else curve.final
        curve.points.append(_costs_of(job, seconds) | figures)
    if metric == "objective_gap":
        curve.final = job.task.evaluate()
    job.network.router.settle()
    return curve


def _residuals(job: Job) -> Metrics:
    """The three figures, which one feature of the job gives."""
    own = ({**feature.metrics(), **feature.scores()} for feature in job.features)
    found = next(figures for figures in own if "stationarity" in figures)
    return {key: math.inf if value is None else value for key, value in found.items()}


def _costs_of(job: Job, seconds: float) -> dict[str, Any]:
    """An agent's gradients count as passes over its shard."""
    passes = job.step / job.task.steps_per_epoch * job.task.has_gradient
    spent = job.step, passes, job.network.router.traffic.rounds, job.optimizer.bytes_sent, seconds
    more = {key: value for feature in job.features for key, value in feature.costs().items()}
    return dict(zip(COSTS, spent, strict=True)) | more


def _settings_of(job: Job) -> str:
    own = resolved(job.config.optimizer) | job.tuning.options | {"lr": job.lr}
    own |= {
        key: getattr(job.optimizer, key, value) for key, value in own.items() if value == "auto"
    }
    own = without_paths(own)  # it is sent to ranks that lack this run
    own["compression"] = resolved(job.config.compression)
    shown = {key: value for key, value in own.items() if value or key == "momentum"}
    return spelled({k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in shown.items()})
