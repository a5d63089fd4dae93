"""Operations across agents: their mean as one model, and clipping each one's gradient."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, overload

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from .._checks import number_in
from .._devices import float64_home
from .._torch import uncompiled
from ..errors import InputError
from ..network import Network, Summary
from ..network.multi_rank_agents import inner_module, is_sharded
from ..network.network import among_present, counted
from ..network.placement import is_sent, is_stacked
from . import batch_norm
from .stacked import Agents, with_plain_layers
from .tensors import copy_module, tensors_of, unsent_tensors


@torch.no_grad()
def mean_of(rows: Tensor, network: Network) -> Tensor:
    """The mean over all agents of `[local agents, ...]`, in its dtype, on every rank."""
    rows, agents = counted(network, rows)
    total = rows.to(float64_home(rows.device))
    total = total.sum(0, dtype=torch.promote_types(rows.dtype, torch.float64)).contiguous()
    mean = network.ranks.sum_(Summary.MODELS, total) / agents
    return (mean if rows.is_floating_point() or rows.is_complex() else mean.round()).to(rows)


def alike(tensors: list[Tensor], network: Network) -> list[bool]:
    """For each `[local agents, ...]`, whether it is known to be the same at all agents."""
    return network.ranks.alike([counted(network, rows)[0] for rows in tensors])


@overload
def consensus_model(
    model: nn.Module, network: Network, *, keep_zeros: bool = False
) -> nn.Module: ...
@overload
def consensus_model(model: Tensor, network: Network, *, keep_zeros: bool = False) -> Tensor: ...
@overload
def consensus_model(
    model: Iterable[Tensor], network: Network, *, keep_zeros: bool = False
) -> list[Tensor]: ...
def consensus_model(model: Any, network: Network, *, keep_zeros: bool = False) -> Any:
    """A new, plain module that holds the mean of all agents' parameters and buffers.

    Every rank must call it, and each gets the same result. Training goes on unaffected. BatchNorm
    gets the variance of the pooled data. Personal parameters are not sent: the result has those
    of this process's first agent.

    Args:
        model: `Agents`, or the plain module of a process that hosts one agent. An
            `AveragedModel` of either gives the mean of the averages. A parameter gives its mean as
            a tensor, and several give a list.
        network: The agents and their links.
        keep_zeros: Set a parameter's entry to exactly zero if any agent has it so, which keeps
            the sparsity of a prox. No entry moves farther than that agent is from the mean. It
            does not keep a low rank: for that, take one agent's copy, such as `agents[0]`.
    """
    if isinstance(model, nn.Module):
        return among_present(network, lambda: _mean_model(model, network, keep_zeros))
    listed = (
        [model] if isinstance(model, Tensor) or not isinstance(model, Iterable) else list(model)
    )
    if not all(isinstance(own, Tensor) for own in listed):
        raise InputError(
            f"consensus_model takes a module or parameters, but got {type(model).__name__}."
        )
    if len(network.local) > 1 and not all(map(is_stacked, listed)):
        raise InputError(
            "consensus_model got a tensor that has no row for each agent. Pass the parameter "
            "itself, or use network.gather(rows).mean(0)."
        )
    holder: Any = consensus_model(nn.ParameterList(listed), network, keep_zeros=keep_zeros)
    means = [own.detach() for own in holder]
    return means[0] if isinstance(model, Tensor) else means


def _mean_model(model: nn.Module, network: Network, keep_zeros: bool) -> nn.Module:
    model = uncompiled(inner_module(uncompiled(model)))
    if any(map(is_sharded, model.parameters())):
        raise InputError(
            "A sharded model cannot be copied. Load {name: t.full_tensor()} of its state_dict into "
            "a plain model, and pass that."
        )
    model = uncompiled(model.module) if isinstance(model, AveragedModel) else model
    inner = [layer for layer in model.modules() if isinstance(layer, Agents)]
    stacked = {id(tensor) for agents in inner for tensor in tensors_of(agents).values()}

    def rows_of(tensor: Tensor) -> Tensor:
        own = id(tensor) in stacked or is_stacked(tensor)
        return tensor if own else tensor.expand(len(network.local), *tensor.shape)

    means: dict[int, Any] = {}
    unsent = set(map(id, unsent_tensors(model).values()))
    sent = [tensor for tensor in tensors_of(model).values() if id(tensor) not in unsent]
    agreed = set(map(id, itertools.compress(sent, alike(list(map(rows_of, sent)), network))))
    for tensor in tensors_of(model).values():
        rows, is_own = rows_of(tensor), id(tensor) in unsent | agreed
        mean = rows[0].detach().clone() if is_own else mean_of(rows, network)
        is_parameter = isinstance(tensor, nn.Parameter)
        if keep_zeros and is_parameter and not is_own:
            mean.masked_fill_(mean_of((rows == 0).float(), network) > 0, 0)
        means[id(tensor)] = nn.Parameter(mean, tensor.requires_grad) if is_parameter else mean
    for layer in batch_norm.layers_of(model):
        if getattr(layer, "running_mean", None) is None:
            batch_norm.judge_own_batches([layer] * (network.size > 1))
            continue
        if id(layer.running_mean) in unsent:
            continue
        # The pooled variance is the mean of the variances, plus the variance of the means.
        apart = rows_of(layer.running_mean) - means[id(layer.running_mean)]
        spread = mean_of(apart.square(), network)
        means[id(layer.running_var)].add_(spread)
        batch_norm.judge_own_batches([layer] * bool(spread.any()))
    for agents in inner:
        means[id(agents)] = copy_module(agents.module, means | agents.own_attributes.plain())
    return with_plain_layers(copy_module(model, means))


@torch.no_grad()
def consensus_error(model: nn.Module | Tensor | Iterable[Tensor], network: Network) -> float:
    """The root mean square of the agents' distances from their mean. Every rank must call it.

    Args:
        model: `Agents`, a plain module, or parameters.
        network: The agents and their links.

    >>> import torchdec as td
    >>> network = td.Network(td.topology.ring(2))
    >>> consensus_error(network.parameter([[1.0], [7.0]]), network)
    3.0
    """
    listed = model.parameters() if isinstance(model, nn.Module) else model
    parameters = [listed] if isinstance(listed, Tensor) else list(listed)
    return among_present(
        network, lambda: typical_distance(squared_distances(parameters, network)[0], network)
    )


@torch.no_grad()
def squared_distances(parameters: Iterable[Any], network: Network) -> tuple[Tensor, float]:
    """Each local agent's squared distance from the mean model, and that model's length.

    If the agents are known to be alike, no model is sent, and the length is given as 0.
    """
    count = len(network.local)
    parameters = [p.full_tensor() if is_sharded(p) else p for p in parameters if is_sent(p)]
    rows = [p if is_stacked(p) else p.expand(count, *p.shape) for p in parameters]
    if all(alike(rows, network)) and all(own.sum().isfinite() for own in rows):
        return torch.zeros(count), 0.0
    x = torch.cat([own.reshape(count, -1) for own in rows], 1)
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    mean = mean_of(x, network)
    return torch.linalg.vector_norm(x.sub_(mean), dim=1).square(), math.sqrt(mean @ mean)


def typical_distance(squares: Tensor, network: Network) -> float:
    """The root of the mean over all agents."""
    own, agents = counted(network, squares)
    total = network.ranks.sum_(Summary.DISTANCES, own.cpu().double().sum().view(1))
    return math.sqrt(total.item() / agents)


@torch.no_grad()
def clip_grad_norm_(
    parameters: Tensor | Iterable[Tensor], max_norm: float, norm_type: float = 2.0
) -> Tensor:
    """Clip each agent's gradient by its own norm, and return those norms.

    torch's function of this name would take the norm of all stacked agents together. On unlike
    data both move the optimum, which an optimizer's `max_grad_norm` does not.
    """
    max_norm = number_in("max_norm", max_norm, 0, math.inf, "[]")
    parameters = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    grads = [p.grad if is_stacked(p) else p.grad[None] for p in parameters if p.grad is not None]
    if not grads:
        return torch.zeros(len(parameters[0]) if parameters and is_stacked(parameters[0]) else 1)
    each = [torch.linalg.vector_norm(g.reshape(len(g), -1), norm_type, dim=1) for g in grads]
    norms = torch.linalg.vector_norm(torch.stack(each), norm_type, dim=0)
    factors = (max_norm / (norms + 1e-6)).clamp(max=1)
    for grad in grads:
        grad.mul_(factors.view(-1, *[1] * (grad.ndim - 1)).to(grad.dtype))
    return norms
