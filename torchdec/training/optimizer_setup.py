"""From a config's `optimizer` section to an optimizer with its groups and its step."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._rules import Behaviour
from ..config import Config
from ..errors import InputError
from ..network import Cause
from ..network.placement import is_sent
from ..optim.base import DecentralizedOptimizer
from ..optim.methods.tracking import tracking_modes
from ..optim.tuning import stability
from ..topology import Topology
from .tasks import Task
from .tuning import Tuner, Tuning


def build_optimizer(
    config: Config, task: Task, prox: Any, rules: int
) -> tuple[DecentralizedOptimizer, Tuning, dict[str, Any]]:
    """The optimizer, how its step was chosen, and its keyword arguments with `prox`."""
    method: Any = config.optimizer.target
    keys, network = config.optimizer.shared, task.network
    options = dict(config.optimizer.options)
    options |= {
        key: getattr(keys, key) for key in ("momentum", "nesterov", "weight_decay", "local_steps")
    }
    options |= {"fused": True} if keys.fused else {}
    with network.ranks.together(Cause.SETTINGS):
        if local := keys.local_optimizer:
            options["local_optimizer"] = functools.partial(local.target, **local.options)
        if config.compression:
            options["compression"] = config.compression.build(seed=config.seed)
        if options.get("second_matrix"):
            options["second_matrix"] = _load_matrix(options["second_matrix"])
        if task.prox is not None:  # so that a prox that does not fit is refused at once
            for parameter in task.penalized:
                task.prox(
                    parameter.detach().to(torch.promote_types(parameter.dtype, torch.float32)),
                    0.0,
                )
    if one_step := not Behaviour.TUNED_STEPS.holds(rules):
        options |= _cautious(options, network.topology)
    tuner = Tuner(method, task, options | {"prox": prox}, one_step, bool(config.train.pace))
    tuning = tuner.tune(keys.lr)
    options |= tuning.options
    groups = _parameter_groups(task, prox)
    if (columns := tuning.column_steps) is not None:
        for group in groups:
            group["entry_steps"] = torch.cat([_entry_steps(p, columns) for p in group["params"]])
    shares = tuning.agent_steps
    lr = tuning.lr if shares is None else torch.from_numpy(tuning.lr * shares[network.local])
    return method(groups, network, lr, **options), tuning, options | {"prox": prox}


def _parameter_groups(task: Task, prox: Any) -> list[dict[str, Any]]:
    """One for each combination of a penalty and weight decay, with the penalized first."""
    penalized, spared = ({id(p) for p in own} for own in (task.penalized, task.without_decay))
    by_kind: dict[tuple[bool, ...], list[Tensor]] = {}
    for parameter in task.module.parameters():
        is_free = prox is not None and id(parameter) not in penalized
        kind = not is_sent(parameter), is_free, id(parameter) in spared
        by_kind.setdefault(kind, []).append(parameter)
    return [
        {"params": own, "prox": None if is_free else prox}
        | ({"weight_decay": 0.0} if is_spared else {})
        | ({"personal": True} if is_own else {})
        for (is_own, is_free, is_spared), own in sorted(by_kind.items(), key=lambda item: item[0])
    ]


def _entry_steps(parameter: Tensor, columns: Tensor) -> Tensor:
    """Of a linear layer's stacked weight or bias."""
    own = columns[: parameter.shape[2]] if parameter.ndim == 3 else columns[-1]
    return own.expand(parameter.shape[1:]).flatten()


def _cautious(options: dict[str, Any], topology: Any) -> dict[str, float]:
    """θ and ε from an outline of a large graph's spectrum."""
    if not isinstance(topology, Topology) or topology.size <= stability.DENSE_AGENTS:
        return {}
    rules: dict[str, Any] = {"epsilon": (tracking_modes, 2.0)}
    rules |= {} if topology.mixing.symmetric else {"theta": (stability.theta_modes, 1.0)}
    return {
        key: stability.limit_over(1 - topology.mixing.spectrum.outline, *rule) / 2
        for key, rule in rules.items()
        if options.get(key) == "auto"
    }


def _load_matrix(path: Any) -> np.ndarray:
    try:
        return np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"optimizer.second_matrix must be a .npy file: {error}") from error
