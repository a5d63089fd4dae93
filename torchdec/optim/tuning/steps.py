"""Choosing the step: from the loss's curvature and the graph, and over time."""

import math
import warnings
from typing import Any

import torch

from ..._checks import number_in
from ...errors import InputError
from ...topology import Topology
from ...topology.varying import AnyTopology, is_reliable, rounds_of, union_of
from .analysis import Analysis
from .momentum import fastest
from .round_momentum import RoundMomentum
from .suitability import check_network

Method = Any  # a subclass of `DecentralizedOptimizer`

_MARGIN = 0.75


def step_limit(method: Method, topology: AnyTopology, **options: Any) -> float:
    """The `lr · L` at which `method` turns unstable with exact gradients on reliable links."""
    check_network(method.__name__, method.traits, topology)
    with warnings.catch_warnings(action="ignore"):  # the optimizer itself warns of a bad theta
        limit = method.step_limit(Analysis.of(union_of(topology)), **options)
    if limit <= 0:
        raise InputError(
            f"No step of {method.__name__} is known to be stable with these weights and options. "
            "Use the default weights and theta, or give lr as a number."
        )
    return limit


def auto_lr(method: Method, topology: AnyTopology, lipschitz: float, **options: Any) -> float:
    """A step that needs no tuning: three quarters of the method's limit on this graph.

    The limits of NIDS, EXTRA and PG-EXTRA are theorems. Those on directed graphs, and the
    reductions for the options below, are measured rules.

    Args:
        method: The optimizer's class.
        topology: Its graph.
        lipschitz: L, the largest Lipschitz constant of any agent's gradient.
        options: The keyword arguments that the optimizer will get. `momentum`, `weight_decay`,
            `theta`, `prox`, `local_steps`, `round_momentum`, `round_lr` and `compression` matter.

    >>> import torchdec as td
    >>> auto_lr(td.optim.NIDS, td.topology.ring(8), lipschitz=3.0)
    0.5
    """
    if not (isinstance(method, type) and hasattr(method, "traits")):
        raise InputError(f"method must be a class such as td.optim.NIDS, but is {method!r}.")
    if options.get("local_optimizer") is not None:
        raise InputError("No rule gives the step of a local_optimizer. Give lr as a number.")
    curvature = number_in("lipschitz", lipschitz, 0, math.inf, "()")
    curvature += options.get("weight_decay") or 0
    limit = step_limit(method, topology, **options)
    if method.traits.accelerated:
        return limit / curvature  # its theorem takes this very step
    if method.traits.prox != "any":
        limit *= 2 / 3  # trackers turn unstable sooner when the agents' curvatures differ
    if loss := rounds_of(topology).message_loss:
        limit *= 1 - loss[0]
    elif not isinstance(topology, Topology):
        limit /= 4
    if options.get("local_steps", 1) > 1 or options.get("compression") is not None:
        limit = min(limit, 1.0)
    momentum = RoundMomentum(options.get("round_momentum") or 0, options.get("round_lr"))
    step = _MARGIN * (limit / momentum.gain)
    if momentum.beta:
        step = _stable_with(momentum, step, Analysis.of(union_of(topology)), options)
    return step * (1 - options.get("momentum", 0)) / curvature


def _stable_with(
    momentum: RoundMomentum, step: float, graph: Analysis, options: dict[str, Any]
) -> float:
    graph = graph if options.get("compression") is None else graph.with_balance()
    with warnings.catch_warnings(action="ignore"):
        theta = graph.setting("theta", options.get("theta", "auto"), momentum.theta_limit(graph), 1)
    return momentum.stable_step(graph, theta, step, options.get("local_steps", 1))


def auto_momentum(
    method: Method,
    topology: AnyTopology,
    lipschitz: float,
    strong_convexity: float,
    lr: float | None = None,
    **options: Any,
) -> tuple[float, float]:
    """Nesterov's momentum and, unless it is given, the step. L and μ are without weight decay."""
    decay = options.get("weight_decay") or 0
    plain = options.get("local_steps", 1) == 1 and options.get("compression") is None
    if not (is_reliable(topology) and plain and options.get("local_optimizer") is None):
        raise InputError(
            "momentum: auto needs a fixed graph with reliable links, and no local steps, local "
            "optimizer or compression. Give momentum as a number."
        )
    graph, curvature = Analysis.of(topology), lipschitz + decay
    loop = method.mode_polynomials(graph, **options)
    if not strong_convexity + decay > 1e-12 * curvature:
        raise InputError(
            "momentum: auto needs a strongly convex problem, but no μ above 0 is known. Set "
            "optimizer.weight_decay or a ridge, or give momentum as a number."
        )
    highest = curvature * auto_lr(method, topology, lipschitz, **options | {"momentum": 0})
    condition = max(curvature / (strong_convexity + decay), 1)
    given = None if lr is None else lr * curvature
    momentum, step = fastest(loop, graph, condition, highest, given)
    return momentum, step / curvature if lr is None else lr


class DiminishingLR(torch.optim.lr_scheduler.LRScheduler):
    """`lr / (k + offset)^power` at step k = 1, 2, ...: the steps of the subgradient methods.

    >>> optimizer = torch.optim.SGD([torch.zeros(1)], lr=6.0)
    >>> DiminishingLR(optimizer, offset=3).get_last_lr()
    [3.0]
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        power: float = 0.5,
        offset: float = 0.0,
        last_epoch: int = -1,
    ) -> None:
        self.power = number_in("power", power, 0, 1, "(]")
        self.offset = number_in("offset", offset, 0, math.inf)
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[Any]:
        return [lr * diminishing(self.last_epoch, self.power, self.offset) for lr in self.base_lrs]


def diminishing(steps_done: int, power: float, offset: float) -> float:
    return (steps_done + 1 + offset) ** -power
