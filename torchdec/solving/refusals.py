"""What a solver cannot drive, each with the reason."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..network import Network
from ..network.multi_rank_agents import is_sharded
from ..optim import NIDS, DecentralizedOptimizer
from ..optim.methods.extra_rule import ExtraRule
from ..optim.state.parameters import is_own, is_trained
from ..topology import Topology
from .term import Term
from .variables import Variables

_OWN_OPTIONS = ("theta", "rounds", "second_matrix", "sync_init", "fused")


def check_method(method: Any, options: dict[str, Any], network: Network) -> None:
    """`options` are those that the method was given besides its parameters, step and prox."""
    if not (isinstance(method, type) and issubclass(method, NIDS | ExtraRule)):
        raise InputError(
            f"{getattr(method, '__name__', repr(method))} cannot be driven to a checked optimum. "
            "That takes an exact method with a known step limit and a state that can be "
            "extrapolated: NIDS, or one of the EXTRA and push families, such as PGExtraPush."
        )
    if unfit := sorted(set(options) - set(_OWN_OPTIONS)):
        raise InputError(
            f"Solving chooses the step itself and needs exact, plain steps. Leave out "
            f"{' and '.join(unfit)}."
        )
    if not isinstance(network.topology, Topology) or network.membership:
        raise InputError(
            "Solving extrapolates from earlier steps, so it needs a fixed graph with reliable "
            "links and agents that all stay. Use such a network, or step an optimizer yourself."
        )
    if network.router.part is not None:
        raise InputError("Solving needs each agent on one process. Use a network without a mesh.")


def check_optimizer(optimizer: DecentralizedOptimizer) -> None:
    groups = optimizer.param_groups
    for group in groups:
        unfit = [key for key in ("lr", "momentum") if group[key] != optimizer.defaults[key]]
        unfit += ["personal"] * is_own(group) + ["entry_steps"] * ("entry_steps" in group)
        if unfit:
            raise InputError(
                f"Solving finds one x for all agents, with a step of its own. Leave "
                f"{' and '.join(unfit)} out of the parameter groups."
            )
    trained = [p for group in groups for p in group["params"] if is_trained(p)]
    if not trained or any(map(is_sharded, trained)):
        raise InputError("Solving needs parameters that require a gradient, and are not sharded.")
    if (dtypes := {p.dtype for p in trained}) not in ({torch.float32}, {torch.float64}):
        raise InputError(
            f"The parameters are {' and '.join(sorted(map(str, dtypes)))}. Solving needs all of "
            "them in float64, or all in float32. Convert them with .double()."
        )


def check_problem(variables: Variables, gradient: Tensor, terms: Sequence[Term]) -> None:
    """`gradient` is the one just taken at the parameters."""
    apart = (variables.gradient()[1] - gradient).norm()
    if apart > 1e3 * torch.finfo(gradient.dtype).eps * gradient.norm():
        raise InputError(
            "The objective gives another gradient each time, and solving needs exact ones. Use "
            "all of each agent's rows, and switch off dropout with .eval()."
        )
    for number, term in enumerate(terms, 1):
        with torch.enable_grad():
            u = term.function()
        name = f"The function of term {number}, {term!r},"
        require_rows(name, u, variables.read(), "a row")
        require_own_rows(name, term.function, variables)
        nearest = term.prox(u.detach().clone(), 1.0)
        if not torch.is_tensor(nearest) or nearest.shape != u.shape:
            raise InputError(
                f"The prox of term {number} must return a tensor shaped like its input, "
                f"{list(u.shape)}."
            )


def require_rows(name: str, output: Any, x: Tensor, each: str) -> None:
    if not torch.is_tensor(output) or output.shape[:1] != x.shape[:1] or not output.numel():
        got = f"shape {list(output.shape)}" if torch.is_tensor(output) else type(output).__name__
        raise InputError(
            f"{name} must return {each} for each of this process's {len(x)} agents, but returned "
            f"{got}. Keep the first dimension, and do not sum over it."
        )
    if not output.requires_grad:
        raise InputError(
            f"{name} does not depend on the parameters. Compute it from them with torch, inside "
            "the function, and without detach, item or numpy."
        )
    if output.dtype != x.dtype:
        raise InputError(f"{name} returned {output.dtype}, but the parameters are {x.dtype}.")


def require_own_rows(name: str, function: Callable[[], Tensor], variables: Variables) -> None:
    """A result that mixes agents would change with their placement, and is another problem's."""
    x = variables.read()
    if len(x) == 1:
        return
    spread = torch.linspace(1, 2, len(x)).to(x)[:, None]
    variables.write(x + 1e-3 * (x.abs().max() or 1) * spread * next(variables.directions()))
    with torch.enable_grad():
        output = function()
    weights = torch.arange(1, output.numel() + 1).sin().to(output).view(output.shape)
    weights[1::2] = 0
    leaked = variables.pull_back(output, weights)[1::2].nan_to_num(0, 0, 0).any()
    variables.write(x)
    if leaked:
        raise InputError(
            f"{name} mixes the agents: one agent's row of its result depends on another's "
            "parameters. Dimension 0 is the agents, so work along the later ones."
        )
