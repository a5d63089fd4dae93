"""Checks of parameter groups, on one rank and across ranks."""

import hashlib
import itertools
import math
import warnings
from typing import Any

import numpy as np
import torch

from .._checks import number_in
from ..errors import InputError
from ..network import Cause, Network, Summary
from ..network.multi_rank_agents import is_sharded, refuse_shards_across_agents
from ..network.placement import is_stacked
from ..prox.base import Scalar, common_form, is_entrywise
from ..topology.varying import union_of
from .local_optimizers import BY_MATRIX, is_elementwise, name_of
from .state import Group, is_own, is_trained, own_shape
from .tuning import Traits, methods_with, refuse

_WHOLE_OPTIMIZER = (
    "theta",
    "epsilon",
    "local_optimizer",
    "local_steps",
    "compression",
    "max_grad_norm",
)


def check_group(group: Group, defaults: dict[str, Any], network: Network) -> None:
    number_in("lr", group["lr"], 0, math.inf)
    number_in("momentum", group["momentum"], 0, 1)
    number_in("weight_decay", group["weight_decay"], 0, math.inf)
    if group["nesterov"] and not group["momentum"]:
        raise InputError("nesterov=True needs a momentum above 0.")
    if group["prox"] is not None and (not callable(group["prox"]) or type(group["prox"]) is type):
        raise InputError(
            f"prox must be a callable (v, step), like td.prox.L1(1e-4), but is {group['prox']!r}."
        )
    for key in ("dampening", "maximize"):
        if group.get(key) and key not in defaults:
            raise InputError(
                f"{key}={group[key]!r} is an option of the local step. Pass "
                f"local_optimizer=functools.partial(torch.optim.SGD, {key}=...) to use it."
            )
    for key in _WHOLE_OPTIMIZER:
        if key in group:
            raise InputError(f"{key} cannot differ between groups. Pass it to the optimizer.")
    count = len(network.local)
    if len(set(group["params"])) < len(group["params"]):
        raise InputError("A parameter is listed twice in one group. List tied parameters once.")
    for parameter in group["params"]:
        shape = list(parameter.shape)
        refuse_shards_across_agents(parameter, network.ranks.members)
        if is_sharded(parameter) and not is_entrywise(group["prox"]):
            raise InputError(
                f"{group['prox']!r} couples a parameter's entries, but each rank holds only a "
                "shard. Use an entrywise prox, or DistributedDataParallel inside the agent."
            )
        if is_stacked(parameter) and shape[0] != count:
            raise InputError(
                f"A parameter of shape {shape} was made for a network with {shape[0]} agents in "
                f"this process, but this one has {count}. Use one Network for both."
            )
        if not is_stacked(parameter) and count > 1:
            raise InputError(
                f"This process hosts {count} agents, but a parameter of shape {shape} is a plain "
                "one, which is a single agent's. Either give every agent a copy, with "
                "td.Agents(model, network) or network.parameter(values), or start one process "
                f"per agent, with torchrun --nproc-per-node {network.size}."
            )
        if is_trained(parameter) and not parameter.is_floating_point():
            raise InputError(f"Only real floating-point parameters train, not {parameter.dtype}.")


def check_group_suits(name: str, traits: Traits, group: Group, local_optimizer: Any) -> None:
    if group["prox"] is not None and traits.prox == "none" and not is_own(group):
        raise refuse(name, "a prox", lambda traits: traits.prox == "any")
    if group["prox"] is not None and name_of(local_optimizer) in BY_MATRIX:
        raise InputError(f"{name_of(local_optimizer)} takes no prox. Leave it out, or use AdamW.")
    if local_optimizer is not None and not is_elementwise(local_optimizer):
        _require_whole_parameters(name_of(local_optimizer), traits, group)
    if (traits.accelerated or traits.adaptive) and (group["momentum"] or local_optimizer):
        raise InputError(f"{name} has its own momentum. Leave out momentum and local_optimizer.")


def _require_whole_parameters(name: str, traits: Traits, group: Group) -> None:
    """Such an optimizer must see all of one agent's parameter, and nothing of another's."""
    if any(map(is_sharded, group["params"])):
        raise InputError(
            f"The local_optimizer {name} couples a parameter's entries, but each rank holds only a "
            "shard. Use an elementwise one such as AdamW, or DistributedDataParallel inside the "
            "agent."
        )
    steps_each = traits.exact_mean and group["prox"] is None
    if not steps_each and any(is_stacked(p) and len(p) > 1 for p in group["params"]):
        raise InputError(
            f"The local_optimizer {name} couples a parameter's entries, so here it would couple "
            "the agents of this process. Use it inside AllReduce or DiLoCo with no prox, or take "
            "an elementwise one such as AdamW."
        )


def warn_of_stacked_dimensions(groups: list[Group]) -> None:
    """Choosing by `p.ndim < 2` leaves the group without decay empty, or nearly so."""
    decaying = [p for g in groups if g["weight_decay"] for p in g["params"]]
    exempt = [g["params"] for g in groups if not g["weight_decay"]]
    vectors = any(is_stacked(p) and p.ndim == 2 for p in decaying)
    if vectors and exempt and all(p.ndim < 2 for own in exempt for p in own):
        warnings.warn(
            "The group without weight decay holds no bias, and the biases decay. A stacked "
            "parameter has one more dimension, for the agents: choose by p[0].ndim, not p.ndim.",
            stacklevel=4,
        )


def model_facts(groups: list[Group]) -> dict[str, Any]:
    """What every rank must hold alike for messages to line up."""
    parameters = [parameter for group in groups for parameter in group["params"]]
    facts: dict[str, Any] = {
        "the number of model parameters in each group": [len(g["params"]) for g in groups]
    }
    for index, parameter in enumerate(parameters):
        facts[f"the shape of model parameter {index}"] = list(own_shape(parameter))
        facts[f"the dtype of model parameter {index}"] = str(parameter.dtype)
        facts[f"whether model parameter {index} is frozen"] = not is_trained(parameter)
    return facts


def setting_facts(groups: list[Group]) -> dict[str, Any]:
    """Settings that would move the solution, without any sign of it, if ranks differed."""
    return {key: [float(group[key]) for group in groups] for key in ("lr", "momentum")}


def drifting(groups: list[Group], own: list[Any]) -> tuple[list[float], list[float]]:
    """The steps, and the other settings that a script could change on one rank alone."""
    others = [value for value in own if isinstance(value, float)]
    for group in groups:
        others += [float(group["momentum"]), *map(float, group.get("betas", ()))]
    return [float(group["lr"]) for group in groups], others


def share_out(
    lr: Any, name: str, traits: Traits, network: Network, numbers: dict[str, np.ndarray]
) -> Any:
    """`lr`, or the largest of a step per agent. Each one's share of that goes into `numbers`."""
    count, own = len(network.local), None
    with network.ranks.together(Cause.SETTINGS):
        if np.ndim(lr) and not (len(lr) == 1 and (count > 1 or not traits.own_steps)):
            if not traits.own_steps:
                raise refuse(name, "a step per agent", lambda traits: traits.own_steps)
            if not union_of(network.topology).mixing.symmetric:
                raise InputError("A step per agent needs an undirected graph. Give lr as a number.")
            steps = Scalar("lr", lr, ends="()").like(torch.zeros(count, dtype=torch.float64))
            own = torch.as_tensor(steps).numpy()
    largest = network.ranks.values(Summary.SETTINGS, None if own is None else float(own.max()))
    if own is None and not any(largest):
        return lr
    if own is None or None in largest:
        raise InputError("Some ranks give lr per agent and some do not. Do it on all of them.")
    numbers["step_share"] = own / max(largest)
    return max(largest)


def start_alike(groups: list[Group], facts: dict[str, Any], sync: bool, network: Network) -> None:
    """Check that all ranks hold these facts. With `sync`, give them rank 0's plain parameters."""
    network.ranks.require_same(facts | {"sync_init": sync})
    parameters = [parameter for group in groups for parameter in group["params"]]
    plain = [sync and not is_stacked(parameter) for parameter in parameters]
    network.ranks.require_same({"which parameters are plain ones": plain})
    network.ranks.start_on(parameters)
    network.ranks.broadcast_(Summary.MODELS, list(itertools.compress(parameters, plain)))


def require_common_prox(groups: list[Group], name: str, network: Network) -> None:
    forms = [
        common_form(group["prox"], own_shape(parameter), len(network.local))
        for group in groups
        for parameter in group["params"]
        if group["prox"] is not None
    ]
    digest = None if None in forms else hashlib.sha256(repr(forms).encode()).hexdigest()
    if set(network.ranks.values(Summary.CHECKSUMS, digest)) != {digest or ""}:
        raise InputError(
            f"{name} is exact only if every agent has the same prox, and can check that only for "
            "those of td.prox. For any other prox, use one of: "
            f"{methods_with(lambda traits: traits.local_steps)}."
        )


def require_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise InputError(
            f"The second argument must be a td.Network, but is {network!r}. "
            "Pass td.Network(topology)."
        )
