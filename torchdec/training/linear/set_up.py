"""From a run's linear model to its `LinearFit` and its `Optimality`."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._rules import Behaviour
from ...config import Config
from .fit import LinearFit
from .optimality import Optimality


def study_linear(task: Any, config: Config, rules: int, solutions: Any) -> Optimality:
    """`task` is a `ModelTask`. `solutions` keeps the central ones of a comparison."""
    data, keys, network = task.data, config.optimizer.shared, task.network

    def shards() -> Iterator[tuple[Tensor, Tensor]]:
        for rows in filter(len, data.shards(network.local)):
            x, y = task.examples(data.train, rows[None])
            yield x[0].cpu(), y[0].cpu()  # the fit works in float64

    def prox_of(index: int) -> Any:
        return task.prox if any(task.parameters[index] is p for p in task.penalized) else None

    bias, columns = len(task.parameters) > 1, math.prod(data.input_shape)
    decay = torch.full((columns + bias,), keys.weight_decay or 0, dtype=torch.float64)
    if bias and task.without_decay:
        decay[-1] = 0
    elif bias and keys.weight_decay and keys.decay_biases is None:
        task.notes.append(
            "weight_decay shrinks the bias too, which scikit-learn and the prox do not. To "
            "leave it alone, set optimizer.decay_biases=false."
        )
    rounds_up = data.has_own_files and Behaviour.RARE_VALUES_STAY.holds(rules)
    fit = LinearFit(
        network,
        task.statistics,
        task.target,
        shards,
        data.sizes,
        bias,
        task.batches.size,
        decay,
        prox_of,
        rounds_up,
        None if task.has_one_model else task.parameters[1],
    )
    # Second derivatives tell much of the rows, and training does not need them.
    would_send = data.has_own_files and len(network.local) < network.size
    size = sum(parameter[0].numel() for parameter in task.parameters)
    optimality = Optimality(config, fit, size, not would_send, solutions)
    optimality.solves &= data.is_fixed and task.target.is_bounded and bool(data.sizes.all())
    optimality.solves &= task.has_one_model and not task.statistics.hides_models
    return optimality
