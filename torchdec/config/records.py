"""The sections of a config whose keys are fixed. The manual's reference is made from them."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ..data import options
from ..errors import InputError
from .experiment_records import Clock, Compare, Liars, Outages
from .kinds import graphs, schedules
from .ranges import Count, Finite, Positive, Seed, Step
from .sections import Choice

Lr = Annotated[
    Annotated[float, Field(ge=0, allow_inf_nan=False)] | str, BeforeValidator(schedules.check_lr)
]


@dataclass(frozen=True, kw_only=True)
class OptimizerKeys:
    """The keys that every method takes.

    Attributes:
        lr: The step size: a number, `auto`, or a formula such as `0.5/L`. A formula may use the
            curvature `L`, the method's largest stable `lr · L` as `limit`, the weights'
            `lambda_min`, and a problem's strong convexity `mu`. Left out, it is `auto` for problems
            and linear models, and otherwise 0.02, or 0.001 for `adam`. Private runs and pretrained
            models choose their own.
        momentum: As in `torch.optim.SGD`. `auto` derives it for a strongly convex loss, and null
            lets torchdec choose.
        nesterov: Use Nesterov's form of momentum.
        weight_decay: As in `torch.optim.SGD`, or for `adam` as in `torch.optim.AdamW`.
        decay_biases: With false, parameters of one dimension do not decay, as in scikit-learn.
        local_optimizer: An optimizer of `torch.optim` whose step takes the place of the gradient,
            such as `{name: adamw, betas: [0.9, 0.99]}`. It drops an inherited `momentum`.
        local_steps: The number of steps for each round of messages. `local_adam` has 20 by default
            and `diloco` 30, and those two take `auto`.
        subgradient: Descend along the penalty's subgradient, in place of applying its prox.
        fused: Compile the step of the main methods into one or two passes over memory.
    """

    lr: Lr | None = None
    momentum: Annotated[float, Field(ge=0, lt=1)] | Literal["auto"] | None = 0.0
    nesterov: bool = False
    weight_decay: Annotated[float, Field(ge=0)] | None = None
    decay_biases: bool | None = None
    local_optimizer: Choice | None = None
    local_steps: Count | Literal["auto"] = 1
    subgradient: bool = False
    fused: bool = False


@dataclass(frozen=True, kw_only=True)
class ModelKeys:
    """The keys that every model takes.

    Attributes:
        start_from: A `model.pt`, or the folder of a run, whose weights the model begins with.
        personal: The layers that each agent trains for itself and never sends, by name or by a
            pattern such as `head.*`. The config's `prox` does not act on them.
        site_intercepts: Give a linear model an intercept for each site, in place of the common one.
    """

    start_from: Path | None = None
    personal: Annotated[list[str | int], options.Several] | None = None
    site_intercepts: bool | None = None


@dataclass(frozen=True, kw_only=True)
class ProxKeys:
    """The keys that every penalty and constraint takes.

    Attributes:
        biases: Also apply it to parameters of one dimension.
    """

    biases: bool = False


@dataclass(frozen=True)
class TermKeys:
    prox: Choice
    of: Choice


@dataclass(frozen=True, kw_only=True)
class ObjectiveKeys:
    """The keys of an objective of your own.

    Attributes:
        features: The length of an agent's x, which then starts at 0.
        start: The x that all agents start from, in any shape.
        solution: The optimum, if it is known. `error` is measured against it.
        lipschitz: The L of `lr: auto`. By default it is the largest curvature at the start, and
            the step is lowered if the run meets a larger one.
        strong_convexity: The μ of `momentum: auto` and of OPAPC.
        terms: For `train.solve`, a list of `{prox: ..., of: file.py:Name}`. Each applies a penalty
            or constraint to a function of x, which returns a row for each agent.
    """

    features: Count | None = None
    start: list[Any] | None = None
    solution: list[Any] | None = None
    lipschitz: Positive | None = None
    strong_convexity: Annotated[float, Field(ge=0)] | None = None
    terms: list[Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Train:
    """How long a run is, and how often it logs and saves.

    Attributes:
        steps: The number of steps. The built-in config has 1500.
        epochs: The number of passes over the data, in place of `steps`.
        batch_size: The rows of each agent in a step, or `full` for all. Null lets torchdec choose.
        warmup_steps: The steps over which the step size rises from 0.
        clip_grad_norm: The optimizer's `max_grad_norm`: the greatest length of the part of an
            agent's gradient that the method does not cancel.
        batch_norm: `mixed` normalizes by the statistics of all agents' data. `own` uses each
            agent's batch, as the default does, but without a warning.
        tolerance: Stop at a logged step where a problem's error is this small. For a model, the
            agents' disagreement and their movement since the last logged step must be this small,
            relative to the parameters.
        solve: Run a problem or a linear model to a checked optimum, with no step to choose.
            `steps` is then the most that it may take, by default 100,000. `tolerance` bounds its
            stationarity, disagreement and violation, and is 1e-8 by default.
        pace: `auto` keeps a slow machine from slowing the others. A number is the seconds that a
            gradient may take.
        max_gradient_age: The most steps that a held gradient may be old under `pace`, by default
            20.
        patience: Stop after this many evaluations with no gain on the validation rows.
        objective_gap: Whether to solve a small linear model centrally too, for the figures
            `objective_gap` and `distance`. By default it is, unless that would send second
            derivatives of `data.files` between processes.
        coefficients: For a linear model on a table, write coefficients.csv, with standard errors
            and intervals in the columns' own units. With no penalty, Newton's method finds them,
            and the keys of `optimizer` and the number of steps play no part. So it does with
            `prox.weight: auto`, which chooses the weight of `l1`, `squared_l2` or `elastic_net` by
            cross-validation.
        alone: Each site also fits its own rows alone, to compare that model with the joint one.
        variance_reduction: With `svrg`, small batches reach the exact optimum at a constant step.
        log_every: The steps between two lines of the log: by default 100, or a tenth of a short
            run.
        eval_every: The steps between two evaluations: by default a tenth of the run, or half of it
            for a pretrained model.
        checkpoint_every: The steps between two checkpoints. A pretrained model has 50 by default.
        keep_checkpoints: How many of the newest checkpoints to keep.
    """

    steps: Count | None = None
    epochs: Positive | None = None
    batch_size: Count | Literal["full"] | None = 32
    schedule: Choice
    warmup_steps: Annotated[int, Field(ge=0)] = 0
    clip_grad_norm: Positive | None = None
    batch_norm: Literal["own", "mixed"] | None = None
    tolerance: Positive | None = None
    solve: bool | None = None
    pace: Positive | Literal["auto"] | None = None
    max_gradient_age: Step | None = None
    patience: Count | None = None
    objective_gap: bool | None = None
    coefficients: bool | None = None
    alone: bool | None = None
    variance_reduction: Literal["svrg"] | None = None
    log_every: Count | None = None
    eval_every: Count | None = None
    checkpoint_every: Count = 500
    keep_checkpoints: Annotated[int, Field(ge=2)] = 2

    def steps_for(self, steps_per_epoch: float) -> int:
        return self.steps or math.ceil(round((self.epochs or 0) * steps_per_epoch, 9))


@dataclass(frozen=True, kw_only=True)
class Privacy:
    """Differential privacy of each training row, for the whole run.

    Attributes:
        epsilon: The bound on what the run tells of any one row. Smaller is more private.
        delta: The chance that the bound fails. Keep it well below one over the number of rows.
        clip: The greatest length of one row's gradient.
        noise: `own` trusts nobody. With `pairwise`, most of the noise cancels between neighbours.
        colluders: How many other sites may pool their secrets, with pairwise noise.
        ranges: The usual lowest and highest value of columns, as in `{age: [0, 100]}`. Declaring
            them saves the budget that finding them would take.
        simulation_key: Any value makes batches and noise repeatable, so that they protect nothing.
    """

    epsilon: Annotated[float, Field(gt=0, le=100)]
    delta: Annotated[float, Field(gt=0, lt=1)] = 1e-5
    clip: Positive = 1.0
    noise: Literal["own", "pairwise"] = "own"
    colluders: Step = 1
    ranges: dict[str, tuple[Finite, Finite]] | None = None
    simulation_key: int | str | None = None


@dataclass(frozen=True, kw_only=True)
class Config:
    """The keys at the top of a config, beside the sections below.

    Attributes:
        seed: Decides the split of the data, the batches, the first weights and any random graph.
        dtype: The precision of the model and of its inputs. A `problem` has float64 by default.
        device: `cpu`, `cuda`, `cuda:N` or `mps`. The code has never been run on a real GPU.
        timeout: The seconds to wait for another process before the job counts it as lost.
        elastic: Go on when a process dies, and take it back when it returns.
        sites: The file that lists the sites of a consortium. It makes the job elastic.
        site: The name of this site in that file.
        min_sites: With fewer of an elastic job's agents present, the others wait.
        secure: Mask each site's part of every sum, so that the others learn only the total.
        out: The run's folder. By default it is `runs/<name of the config>-<hash of the settings>`.
    """

    seed: Seed = 0
    dtype: Literal["float32", "float64", "bfloat16"] = "float32"
    device: Annotated[str, Field(pattern=r"^(cpu|mps|cuda(:\d+)?)$")] = "cpu"
    timeout: Annotated[float, Field(gt=0, le=1e8)] = 300.0
    elastic: bool | None = None
    sites: Path | None = None
    site: str | None = None
    min_sites: Count | None = None
    secure: bool | None = None
    liars: Liars | None = None
    outages: Outages | None = None
    clock: Clock | None = None
    privacy: Privacy | None = None
    out: Path | None = None
    topology: Choice
    problem: Choice | None = None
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
        if self.min_sites and not self.members_change:
            raise InputError(
                "min_sites is for a job whose sites may leave. Set sites, or unset it."
            )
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

    @property
    def data_keys(self) -> dict[str, Any]:
        """Those that torchdec reads itself, and not the user's own data set."""
        if self.data is None:
            return {}
        return vars(self.data.shared) if self.data.is_code else self.data.options

    @property
    def terms(self) -> list[TermKeys]:
        return (self.problem and self.problem.is_code and self.problem.shared.terms) or []

    @property
    def members_change(self) -> bool:
        """Whether agents may leave and return, on real machines or in a simulation."""
        return bool(self.elastic or self.outages)

    @property
    def data_may_change(self) -> bool:
        """Ranks of an elastic job may come, or come back with other rows, under its old scaling."""
        return bool(
            self.elastic and (self.sites or self.data_keys.get("files")) and not self.secure
        )

    def with_agents(self, count: int) -> "Config":
        """With that many in a generated graph. 0 changes nothing."""
        if not (count and self.topology.options.get("agents")):
            return self
        options = self.topology.options | {"agents": count}
        return dataclasses.replace(
            self, topology=dataclasses.replace(self.topology, options=options)
        )

    def for_one_agent(self, topology: Choice) -> "Config":
        """On a graph of one agent, and without what needs other agents or a download."""
        data: Any = self.data
        if not data.is_code:
            keys, owner = dict(data.options), data.options.get("agent_column")
            keys |= {"download": False} if "download" in keys else {}
            keys |= {} if owner is None else {"agent_column": None, "drop": [*keys["drop"], owner]}
            keys |= {"test_sites": None} if "test_sites" in keys else {}
            data = dataclasses.replace(data, options=keys)
        train = dataclasses.replace(self.train, pace=None, max_gradient_age=None)
        off: Any = dict.fromkeys(
            ["elastic", "sites", "site", "min_sites", "secure", "liars", "outages", "clock"]
        )
        return dataclasses.replace(self, topology=topology, data=data, train=train, **off)

    def with_weights(self, rule: str | None) -> "Config":
        """With `rule` in place of `topology.weights: auto`."""
        if not graphs.is_auto(self.topology.shared.weights):
            return self
        keys = dataclasses.replace(self.topology.shared, weights=rule)
        return dataclasses.replace(self, topology=dataclasses.replace(self.topology, shared=keys))
