"""The sections of a config for experiments: simulated faults and time, and comparisons."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field

from ..data import options
from .ranges import Count, Positive, Seconds, Seed, Step


@dataclass(frozen=True, kw_only=True)
class Outages:
    """Agents that leave and return, simulated in one process.

    Attributes:
        schedule: A list of `[agent, step at which it leaves, step at which it returns or null]`.
        rate: The chance that an agent leaves, in each step.
        length: The steps for which an agent that leaves by chance is away.
    """

    schedule: list[tuple[Step, Step, Step | None]] = field(default_factory=list)
    rate: Annotated[float, Field(ge=0, lt=1)] = 0.0
    length: Count = 100


@dataclass(frozen=True, kw_only=True)
class Liars:
    """Agents that send false messages, simulated in one process. All figures leave them out.

    Attributes:
        agents: Their numbers.
        attack: `noise`, `sign_flip`, `alie`, `dissensus`, or a function of your own, as in
            `mine.py:attack`.
    """

    agents: Annotated[list[Step], options.Several]
    attack: Any = "noise"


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


@dataclass(frozen=True, kw_only=True)
class Clock:
    """Simulated time. Each key is a number, a list with one for each agent, or a draw for each
    agent: `{low: 0.01, high: 0.1}` is uniform, and `{median: 0.02, sigma: 1}` is log-normal.

    Attributes:
        compute: The seconds for a gradient of `batch_size` rows.
        latency: The seconds that a message travels. A link has the mean of its two ends.
        bandwidth: The bits a second out of an agent, shared by its messages. Null is no limit.
    """

    compute: Seconds | list[Seconds] | dict[str, Seconds] = 0.02
    latency: Seconds | list[Seconds] | dict[str, Seconds] = 0.02
    bandwidth: Positive | list[Positive] | dict[str, Seconds] | None = 1e8


@dataclass(frozen=True, kw_only=True)
class Compare:
    """The runs of `torchdec compare`, and its plot.

    Attributes:
        methods: Each entry is a method's name, or the settings in which its runs differ from the
            config, with an optional `label`.
        seeds: How many seeds to run, counted from `seed`, or a list of them.
        x: The cost along the horizontal axis.
        y: The figure along the vertical axis. If it is `error`, `objective_gap`, `distance` or
            `train_loss`, then `train.tolerance` applies to it.
        panels: A swept key, such as `topology.agents`, each of whose values gets a plot of its own.
        plot: With `best`, only each method's best `lr` is drawn.
        title: The title of the plot.
    """

    methods: list[Any] = field(default_factory=list)
    seeds: Annotated[int, Field(ge=1, le=1000)] | list[Seed] = 1
    x: Literal["steps", "gradients", "rounds", "bytes", "seconds", "simulated_seconds"] = "steps"
    y: Figure | None = None
    panels: str | None = None
    plot: Literal["all", "best"] = "all"
    title: str | None = None
