"""Every key of a config. A kind's own keys are the arguments of what builds it."""

import dataclasses
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
from pydantic import BeforeValidator, Field

from .. import optim, prox
from ..data import datasets, images, options
from ..errors import InputError
from ..optim.tuning import METHODS
from ..pretrained.options import Pretrained
from ..problems import PROBLEMS
from .keys import Key, keys_of
from .kinds import graphs, losses, models, schedules
from .sections import Choice, Kinds, Section

Count = Annotated[int, Field(ge=1, le=10**12)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Step = Annotated[int, Field(ge=0)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Lr = Annotated[
    Annotated[float, Field(ge=0, allow_inf_nan=False)] | str, BeforeValidator(schedules.check_lr)
]


@dataclass(frozen=True, kw_only=True)
class OptimizerKeys:
    lr: Lr | None = None  # a number, auto, or a formula such as 0.5/L
    momentum: Annotated[float, Field(ge=0, lt=1)] | Literal["auto"] | None = 0.0  # None: chosen
    nesterov: bool = False
    weight_decay: Annotated[float, Field(ge=0)] | None = None
    decay_biases: bool | None = None  # false spares parameters of one dimension
    local_optimizer: Choice | None = None  # a torch optimizer whose step replaces the gradient
    local_steps: Count = 1  # steps per round of messages
    subgradient: bool = False  # descend along the penalty's subgradient, in place of its prox
    fused: bool = False  # accepted, with no effect


@dataclass(frozen=True, kw_only=True)
class ModelKeys:
    start_from: Path | None = None  # a model.pt, or the folder of a run
    personal: Annotated[list[str | int], options.Several] | None = None  # layers that stay home


@dataclass(frozen=True, kw_only=True)
class ProxKeys:
    biases: bool = False  # also apply it to parameters of one dimension


@dataclass(frozen=True, kw_only=True)
class ObjectiveKeys:
    features: Count | None = None  # the length of an agent's x, which then starts at 0
    start: list[Any] | None = None  # x at the start, in any shape
    solution: list[Any] | None = None  # if it is known
    lipschitz: Positive | None = None  # by default, the largest curvature at the start
    strong_convexity: Annotated[float, Field(ge=0)] | None = None


@dataclass(frozen=True, kw_only=True)
class Train:
    steps: Count | None = None
    epochs: Positive | None = None  # in place of steps
    batch_size: Count | Literal["full"] | None = 32  # rows per agent and step; None: chosen
    schedule: Choice  # of the learning rate
    warmup_steps: Annotated[int, Field(ge=0)] = 0  # over which the learning rate rises from 0
    clip_grad_norm: Positive | None = None  # for each agent's own gradient
    batch_norm: Literal["own", "mixed"] | None = None  # whose statistics; null warns if unlike
    tolerance: Positive | None = None  # stop once the error, or the movement, is this small
    pace: Positive | Literal["auto"] | None = None  # seconds for a gradient, at a slow agent too
    max_gradient_age: Step | None = None  # of a held gradient, in steps; by default 20
    patience: Count | None = None  # evaluations with no gain on the validation rows
    objective_gap: bool | None = None  # solve centrally too; by default unless files are private
    log_every: Count | None = None  # by default 100, or a tenth of a short run
    eval_every: Count | None = None  # by default a tenth of the run
    checkpoint_every: Count = 500
    keep_checkpoints: Annotated[int, Field(ge=2)] = 2

    def steps_for(self, steps_per_epoch: float) -> int:
        return self.steps or math.ceil(round((self.epochs or 0) * steps_per_epoch, 9))


@dataclass(frozen=True, kw_only=True)
class Privacy:
    epsilon: Annotated[float, Field(gt=0, le=100)]
    delta: Annotated[float, Field(gt=0, lt=1)] = 1e-5
    clip: Positive = 1.0
    noise: Literal["own", "pairwise"] = "own"
    colluders: Step = 1
    ranges: dict[str, tuple[Finite, Finite]] | None = None
    simulation_key: int | str | None = None


@dataclass(frozen=True, kw_only=True)
class Outages:
    schedule: list[tuple[Step, Step, Step | None]] = field(
        default_factory=list
    )  # agent, leaves, returns
    rate: Annotated[float, Field(ge=0, lt=1)] = 0.0  # of leaving, per agent and step
    length: Count = 100  # the steps for which an agent that leaves at random is away


Figure = Literal[
    "error",
    "objective_gap",
    "distance",
    "train_loss",
    "validation_loss",
    "validation_accuracy",
    "test_loss",
    "test_accuracy",
    "test_auc",
    "test_perplexity",
    "worst_agent_accuracy",
    "consensus_error",
]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]


@dataclass(frozen=True, kw_only=True)
class Clock:
    """Each is a number, one per agent, or a draw: `{low, high}` or `{median, sigma}`."""

    compute: Seconds | list[Seconds] | dict[str, Seconds] = 0.02  # per gradient
    latency: Seconds | list[Seconds] | dict[str, Seconds] = 0.02  # one way
    bandwidth: Positive | list[Positive] | dict[str, Seconds] | None = 1e8  # bits a second, out


@dataclass(frozen=True, kw_only=True)
class Compare:
    methods: list[Any] = field(default_factory=list)  # names, or the sections that differ
    seeds: Annotated[int, Field(ge=1, le=1000)] | list[Seed] = (
        1  # how many from `seed` on, or which
    )
    x: Literal["steps", "gradients", "rounds", "bytes", "seconds", "simulated_seconds"] = "steps"
    y: Figure | None = None
    panels: str | None = None  # a swept key, each of whose values gets a plot
    plot: Literal["all", "best"] = "all"  # of the values of lr that a method lists
    title: str | None = None


@dataclass(frozen=True, kw_only=True)
class Config:
    seed: Seed = 0
    dtype: Literal["float32", "float64", "bfloat16"] = "float32"
    device: Annotated[str, Field(pattern=r"^(cpu|mps|cuda(:\d+)?)$")] = "cpu"
    timeout: Annotated[float, Field(gt=0, le=1e8)] = 300.0  # seconds to wait for another rank
    elastic: bool | None = None  # go on when ranks die, and take them back
    sites: Path | None = None  # the file that lists the sites of an elastic job
    site: str | None = None  # this one's name
    outages: Outages | None = None  # simulated ones
    clock: Clock | None = None  # simulated time
    privacy: Privacy | None = None
    out: Path | None = None  # the run's folder
    topology: Choice
    problem: Choice | None = None  # in place of data, model, loss and prox
    data: Choice | None = None
    model: Choice | None = None
    loss: Choice | None = None
    optimizer: Choice
    prox: Choice | None = None
    compression: Choice | None = None
    train: Train
    compare: Compare | None = None

    def __post_init__(self) -> None:
        learning = [key for key in ("data", "model", "loss", "prox") if getattr(self, key)]
        learning = [
            key for key in learning if not (key == "prox" and self.problem and self.problem.is_code)
        ]
        if self.problem and learning:
            raise InputError(f"A problem brings its own terms. Remove {' and '.join(learning)}.")
        if not self.problem and not (self.data and self.model and self.loss):
            raise InputError("A config needs data, a model and a loss, or else a problem.")
        if (self.sites is None) != (self.site is None) or (self.sites and not self.elastic):
            raise InputError("A site of an elastic job needs both sites=FILE and site=NAME.")
        if self.sites and self.train.epochs:
            raise InputError("An epoch changes as sites come and go. Give train.steps instead.")
        if self.elastic and self.outages:
            raise InputError("outages simulates what elastic handles. Set one of them.")
        if (self.train.steps is None) == (self.train.epochs is None):
            raise InputError("train needs one of steps and epochs.")
        if self.train.max_gradient_age is not None and not self.train.pace:
            raise InputError("train.max_gradient_age bounds what train.pace holds. Set that too.")
        if self.train.patience and not self.data_keys.get("validation_fraction"):
            raise InputError(
                "train.patience counts evaluations on validation rows. Set "
                "data.validation_fraction too, to 0.2 for example."
            )
        if self.model and self.model.shared.personal:
            self._check_personal()

    def _check_personal(self) -> None:
        faults = [
            (self.train.patience, "train.patience stops at one best model for all sites"),
            (
                self.train.batch_norm == "mixed",
                "train.batch_norm=mixed sends every layer's statistics",
            ),
            (
                self.privacy and self.privacy.noise == "pairwise",
                "privacy.noise=pairwise would not cancel in layers that are never mixed",
            ),
        ]
        for reason in (reason for applies, reason in faults if applies):
            raise InputError(f"{reason}. Unset it, or model.personal.")

    @property
    def data_keys(self) -> dict[str, Any]:
        """Those that torchdec reads itself, and not the user's own data set."""
        if self.data is None:
            return {}
        return vars(self.data.shared) if self.data.is_code else self.data.options

    @property
    def data_may_change(self) -> bool:
        """Ranks of an elastic job may come, or come back with other rows, under its old scaling."""
        return bool(self.elastic and (self.sites or self.data_keys.get("files")))

    def with_agents(self, count: int) -> "Config":
        """With that many in a generated graph. 0 changes nothing."""
        if not (count and self.topology.options.get("agents")):
            return self
        options = self.topology.options | {"agents": count}
        return dataclasses.replace(
            self, topology=dataclasses.replace(self.topology, options=options)
        )

    def with_weights(self, rule: str | None) -> "Config":
        """With `rule` in place of `topology.weights: auto`."""
        if not graphs.is_auto(self.topology.shared.weights):
            return self
        keys = dataclasses.replace(self.topology.shared, weights=rule)
        return dataclasses.replace(self, topology=dataclasses.replace(self.topology, shared=keys))


def config_name(class_name: str) -> str:
    """PGExtraPush as pg_extra_push."""
    spaced = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", class_name).lower()
    special = {"PGEXTRA": "pg_extra", "PEXTRA": "p_extra", "ADDOPT": "add_opt", "DIGing": "diging"}
    return (special | {"AllReduce": "allreduce"}).get(class_name, spaced)


def _method_keys(method: Any) -> tuple[dict[str, Key], bool]:
    if not (isinstance(method, type) and issubclass(method, optim.DecentralizedOptimizer)):
        raise InputError(f"optimizer.name must extend td.optim.DecentralizedOptimizer: {method!r}.")
    keys: dict[str, Key] = {}
    for base in reversed(method.__mro__[: method.__mro__.index(optim.DecentralizedOptimizer)]):
        keys |= keys_of(base)[0]
    if "second_matrix" in keys:
        keys["second_matrix"] = Key(Path | None, None)  # a .npy file
    return keys, False


def _prox_keys(operator: Any) -> tuple[dict[str, Key], bool]:
    keys, open_ended = keys_of(operator)
    if operator.__module__.startswith(prox.__name__):  # a value per agent would depend on placement
        for name, key in keys.items():
            point = name in ("center", "normal", "lower", "upper")
            if key.type is Any:
                keys[name] = dataclasses.replace(key, type=float | list[Any] if point else float)
    return keys, open_ended


def _data_keys(source: Any) -> tuple[dict[str, Key], bool]:
    keys, open_ended = keys_of(source)
    if "root" in keys and not dataclasses.is_dataclass(source):
        keys["root"] = dataclasses.replace(keys["root"], type=Path)
    return keys, open_ended


def _torch_optimizers() -> Kinds:
    classes = {name: getattr(torch.optim, name) for name in torch.optim.__all__}
    return {k.lower(): v for k, v in classes.items() if isinstance(v, type) and k != "Optimizer"}


SECTIONS = {
    "topology": Section(
        graphs.KINDS,
        file_kind=graphs.from_file,
        shared=graphs.GraphKeys,
        supplied=("seed",),
        takes_code=True,
    ),
    "problem": Section(
        PROBLEMS,
        fixed=("agents", "rng"),
        optional=True,
        takes_code=True,
        shared_by_code=ObjectiveKeys,
        is_call=True,
    ),
    "data": Section(
        {**dict.fromkeys(datasets.BUNDLED, options.Bundled), "text": options.Texts},
        lambda: dict.fromkeys(images.names(), options.Images),
        file_kind=options.Tables,
        fixed=("train",),
        takes_code=True,
        shared_by_code=options.Source,
        own_keys=_data_keys,
    ),
    "model": Section(
        models.KINDS | {"pretrained": Pretrained},
        models.torchvision_kinds,
        shared=ModelKeys,
        supplied=models.SUPPLIED,
        takes_code=True,
    ),
    "loss": Section(
        losses.KINDS,
        shared=losses.LossKeys,
        takes_code=True,
        shared_by_code=losses.OwnKeys,
        is_call=True,
    ),
    "optimizer": Section(
        {config_name(name): method for name, method in METHODS.items()},
        shared=OptimizerKeys,
        fixed=("params", "network", "prox", "compression", "sync_init"),
        takes_code=True,
        own_keys=_method_keys,
    ),
    "optimizer.local_optimizer": Section(
        {}, _torch_optimizers, fixed=("params", "lr"), takes_code=True, optional=True
    ),
    "prox": Section(
        {config_name(name): getattr(prox, name) for name in prox.__all__},
        shared=ProxKeys,
        takes_code=True,
        own_keys=_prox_keys,
        optional=True,
    ),
    "compression": Section(
        {"quantize": optim.Quantize, "top_k": optim.TopK, "random_k": optim.RandomK},
        supplied=("seed",),
        optional=True,
    ),
    "train.schedule": Section(schedules.KINDS, fixed=("step", "steps")),
}
RECORDS = {
    "": Config,
    "train": Train,
    "compare": Compare,
    "outages": Outages,
    "clock": Clock,
    "privacy": Privacy,
}
