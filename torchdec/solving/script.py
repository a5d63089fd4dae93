"""`td.solve`."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checks import number_in, whole_number
from ..errors import InputError
from ..network import Cause, Network
from ..optim import NIDS, DecentralizedOptimizer
from ..optim.tuning import step_limit
from .refusals import check_method, check_optimizer, require_own_rows, require_rows
from .solver import Solver
from .term import Term
from .variables import Variables
from .verdict import Solution


def solve(
    objective: Callable[[], Tensor] | None,
    params: ParamsT,
    network: Network,
    *,
    method: Callable[..., DecentralizedOptimizer] = NIDS,
    prox: Callable[[Tensor, Any], Tensor] | None = None,
    terms: Iterable[Term] = (),
    tolerance: float = 1e-8,
    max_steps: int = 100_000,
) -> Solution:
    """Minimize the sum over all agents of a smooth loss, a prox's penalty and any terms.

    It chooses the step and every other constant, and leaves the parameters at the optimum. Every
    rank calls it. If it does not converge, it warns with the likely cause.

    Args:
        objective: It takes no argument, and returns each local agent's smooth loss on all of its
            data. With None, there are only the prox and the terms.
        params: As for an optimizer. A group may have its own `prox` and `weight_decay`.
        network: The agents, on a fixed graph.
        method: `NIDS`, or one of the EXTRA and push families. A `functools.partial` can give it
            `theta` or `rounds`.
        prox: A penalty or constraint on the parameters themselves.
        terms: Penalties and constraints on functions of the parameters.
        tolerance: The bound on the result's stationarity, disagreement and violation.
        max_steps: Steps are taken in blocks of ten, until there are this many.

    >>> import torch, torchdec as td
    >>> network = td.Network(td.topology.ring(3, directed=True))
    >>> x = network.parameter(torch.zeros(3, 2, dtype=torch.float64))
    >>> targets = torch.tensor([[1.0, 3.0], [2.0, 2.0], [6.0, 1.0]])
    >>> budget = td.Term(td.prox.Box(upper=3.0), lambda: x.sum(1))
    >>> result = td.solve(lambda: (x - targets).square().sum(1), [x], network, terms=[budget])
    >>> result.converged, x[0].detach().round(decimals=6)
    (True, tensor([2., 1.], dtype=torch.float64))
    """
    max_steps = whole_number("max_steps", max_steps)
    solver = _solver_for(objective, params, network, method, prox, list(terms), tolerance)
    network.ranks.require_same({"max_steps": max_steps})
    while solver.course.message is None and solver.course.steps < max_steps:
        solver.advance()
    solution = solver.solution()
    if not solution.converged:
        warnings.warn(f"solve has not converged. {solution.message}", stacklevel=2)
    return solution


def _solver_for(
    objective: Callable[[], Tensor] | None,
    params: Any,
    network: Network,
    method: Any,
    prox: Any,
    terms: list[Term],
    tolerance: float,
) -> Solver:
    if not isinstance(network, Network):
        raise InputError(f"The third argument must be a td.Network, but is {network!r}.")
    kind, options = getattr(method, "func", method), getattr(method, "keywords", {})
    with network.ranks.together(Cause.SETTINGS):
        check_method(kind, options, network)
        tolerance = number_in("tolerance", tolerance, 0, math.inf, "()")
        _check_parts(objective, terms, kind)
    network.ranks.require_same({"the tolerance": tolerance, "the number of terms": len(terms)})
    # The optimizer fills in its groups, which are the caller's.
    params = params if torch.is_tensor(params) else [_copied(own) for own in params]
    optimizer = method(params, network, 1.0, prox=prox)
    parameters = [p for group in optimizer.param_groups for p in group["params"] if p.requires_grad]

    def losses() -> Tensor:
        assert objective is not None
        found = objective()
        return found[None] if torch.is_tensor(found) and not found.ndim else found

    def differentiate() -> Tensor:
        optimizer.zero_grad()
        if objective is None:
            return parameters[0].new_zeros(len(network.local))
        found = losses()
        found.sum().backward(inputs=parameters)
        return found.reshape(len(found), -1).sum(1)

    with network.ranks.together(Cause.MODEL), torch.no_grad():
        check_optimizer(optimizer)
        if objective is not None:
            variables = Variables([dict(g) for g in optimizer.param_groups], differentiate)
            with torch.enable_grad():
                require_rows("The objective", losses(), variables.read(), "a loss")
            require_own_rows("The objective", losses, variables)
    proxes = [group["prox"] for group in optimizer.param_groups if group["prox"] is not None]
    if unvalued := [p for p in proxes + [t.prox for t in terms] if not hasattr(p, "value")]:
        warnings.warn(
            f"The prox {unvalued[0]!r} has no `value`, so the result's objective leaves out its "
            "penalty. The optimum is not affected.",
            stacklevel=3,
        )
    limit = step_limit(kind, network.topology, **options, prox=(proxes or terms or [None])[0])
    return Solver(optimizer, limit, differentiate, terms, tolerance)


def _copied(group: Any) -> Any:
    return dict(group) if isinstance(group, dict) else group


def _check_parts(objective: Any, terms: list[Any], method: Any) -> None:
    if not (objective is None or callable(objective)):
        raise InputError(
            f"The objective must be a function, but is a {type(objective).__name__}. It is called "
            "anew in each step, so write `lambda: ...` around the expression."
        )
    for term in terms:
        if not isinstance(term, Term):
            raise InputError(f"terms holds {term!r}. Give each as td.Term(prox, function).")
    if (objective is not None or terms) and not method.traits.uses_gradient:
        raise InputError(
            f"{method.__name__} ignores gradients, so it would not see the objective or a term. "
            "Use PGEXTRA or PGExtraPush."
        )
