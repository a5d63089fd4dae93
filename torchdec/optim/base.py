"""The optimizer that every method extends, by `update` and the hooks in "Adding a method"."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Never

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import TypeVar

from .._checks import number_in
from ..errors import InputError
from ..network import Cause, Network, Summary
from ..network.exchange import Compression
from ..network.placement import mark_unsent
from ..topology.varying import union_of
from . import signatures
from .checks import (
    check_group,
    check_group_suits,
    model_facts,
    require_common_prox,
    require_network,
    setting_facts,
    share_out,
    start_alike,
    warn_of_stacked_dimensions,
)
from .direction import direction_defaults
from .local_optimizers import LocalOptimizer
from .mixing import Neighbours
from .personal import PersonalSteps, check_personal
from .state import (
    PresentAgents,
    Progress,
    Rows,
    any_trained,
    is_own,
    shared_groups,
)
from .state.parameters import moved_to
from .stepping import Stepping
from .torch_protocol import supervisor_of
from .tuning import METHODS, Analysis, Loop, Traits, check_setting

Scratch = TypeVar("Scratch", default=Any)


class DecentralizedOptimizer(Stepping, Generic[Scratch]):
    """Minimizes `Σ_i s_i(x) + r_i(x)` over a network. `.grad` holds each agent's ∇s_i.

    Building it, `step` and `load_state_dict` must happen on every rank, in the same order. In the
    methods' rules, g is the gradient after weight decay and momentum, α is `lr`, and
    `pull(r)_i = Σ_j W_ij (r_j − r_i)`.

    Args:
        params: Parameters or groups of them: plain ones if this process hosts one agent, else
            those of `Agents` or `network.parameter`. Each agent trains a group with
            `"personal": True` by itself, and never sends it.
        network: The agents and their links.
        lr: The step α. `NIDS` also takes a tensor with a step per local agent.
        momentum, nesterov, weight_decay: As in `torch.optim.SGD`.
        prox: `r_i`, as a callable `(v, step)` such as those of `torchdec.prox`. Its step is
            divided by `1 − momentum`, so that momentum does not move the solution.
        local_optimizer: An elementwise optimizer class, or a `functools.partial` of one, whose
            step takes the place of g. `weight_decay` then defaults to that optimizer's.
        max_grad_norm: Clip each agent's gradient to this length, before weight decay and momentum.
            Only the part that the method's correction does not cancel is clipped, so the optimum
            stays where it is. `AllReduce` clips the mean. It is an attribute too, and may change.
        local_steps: Communicate only at every so many steps.
        compression: `Quantize`, `Sparse`, `TopK` or `RandomK`.
        sync_init: Start plain parameters from rank 0's values.
        fused: Compile the step of the EXTRA and push families, `NIDS`, `Adam` and `LocalAdam` into
            one or two passes over memory. The results agree up to rounding.
    """

    traits: ClassVar[Traits] = Traits()
    scaled_with_lr: ClassVar[tuple[str, ...]] = ()  # state that is proportional to the step
    by_pieces: ClassVar[bool] = False  # if so, `update` gets a gradient for each parameter
    scratch: Scratch
    fused = False
    max_grad_norm: float | None = None
    closure: Callable[[], Any] | None = None  # the last one that `step` was given
    _personal: PersonalSteps | None = None

    def __init_subclass__(cls, abstract: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            signatures.spell_out(cls.__init__, super(cls, cls).__init__)  # type: ignore[misc]
        is_ours = cls.__module__.startswith(f"{__package__}.")
        if "update" in vars(cls) and not is_ours:  # it expects the gradient that the docs promise
            cls._takes_raw_gradients = False
        if is_ours and not abstract:
            METHODS[cls.__name__] = cls

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float | Tensor,
        *,
        momentum: float = 0.0,
        nesterov: bool = False,
        weight_decay: float | None = None,
        prox: Callable[[Tensor, Any], Tensor] | None = None,
        local_optimizer: LocalOptimizer | None = None,
        max_grad_norm: float | None = None,
        local_steps: int = 1,
        compression: Compression | None = None,
        sync_init: bool = True,
        fused: bool = False,
        **unknown: Never,
    ) -> None:
        require_network(network)
        self.fused = bool(fused)
        self.network, name = network, type(self).__name__
        self._local_optimizer, self._compression = local_optimizer, compression
        self._sync_init, self._progress = sync_init, Progress(local_steps)
        self._agreed: dict[str, Any] | None = None
        network.ranks.require_same({"the method": name})
        lr = share_out(lr, name, self.traits, network, self._progress.numbers)
        given = {"momentum": momentum, "nesterov": nesterov, "weight_decay": weight_decay}
        with network.ranks.together(Cause.SETTINGS):
            signatures.refuse_unknown(type(self), unknown)
            if max_grad_norm is not None:
                self.max_grad_norm = number_in("max_grad_norm", max_grad_norm, 0, math.inf, "(]")
            check_setting(name, self.traits, network.topology, local_steps, compression)
            settings = self.settings_for(Analysis.of(union_of(network.topology)))
            pools = type(self).pool_gradient is not DecentralizedOptimizer.pool_gradient
            is_direct = self.traits.exact_mean
            is_inexact = network.size > 1 and not (pools or is_direct)
            defaults = direction_defaults(given, local_optimizer, is_inexact, is_direct)
            super().__init__(params, {"lr": lr, **self.group_defaults(), **defaults, "prox": prox})
            supervisor_of(network).admit(name, self.traits)
            warn_of_stacked_dimensions(self.param_groups)
        self._agree(self.param_groups)
        vars(self).update(network.ranks.first(Summary.SETTINGS, settings))
        self._settings = tuple(settings)

    signatures.spell_out(__init__)

    def update(self, rows: Rows, gradient: Tensor) -> None:
        """One step of the method, from `rows.read()` to `rows.commit()`."""
        raise NotImplementedError

    def make_scratch(self, rows: Rows, wire: Neighbours) -> Scratch | None:
        """Links and buffers, kept as `scratch`. It is called whenever the layout changes."""
        return None

    def repair(self, rows: Rows, survivors: PresentAgents) -> None:
        """Restore the method's invariant after agents have left or returned."""

    def settings_for(self, graph: Analysis) -> dict[str, Any]:
        """Plain values that follow from the graph. Rank 0's become attributes on all ranks."""
        return {}

    def group_defaults(self) -> dict[str, Any]:
        """The method's own arguments that each parameter group may set for itself."""
        return {}

    def pool_gradient(self, gradient: Tensor) -> bool:
        """Change in place the gradient that a local optimizer or clipping gets, and say if so."""
        return False

    def always_pools(self) -> bool:
        """Whether `pool_gradient` is called even with no local optimizer and no clipping."""
        return False

    def cancelled_gradient(self, rows: Rows) -> Tensor | None:
        """The g that each agent's correction cancels, as a new matrix. Clipping spares it."""
        return None

    def shared_options(self) -> dict[str, Any]:
        """The method's own arguments as plain values, which all ranks must have alike."""
        return {}

    @classmethod
    def step_limit(cls, graph: Analysis, **options: Any) -> float:
        """The largest stable `lr · L`, given the optimizer's keyword arguments."""
        raise InputError(f"{cls.__name__} has no rule for its step. Give lr as a number.")

    @classmethod
    def mode_polynomials(cls, graph: Analysis, **options: Any) -> Loop:
        """The method's modes, from which a stable momentum follows."""
        raise InputError(
            f"{cls.__name__} has no rule for its momentum. Give momentum as a number, or use "
            "NIDS or PGExtraPush."
        )

    @property
    def bytes_sent(self) -> int:
        """The bytes that the steps so far have sent over all arcs of the graph.

        It counts the steps' own numbers, and no set-up, logging, repair or packet header, which
        for a small model can be as much again. It is the same on every rank and placement, and is
        saved with the state.
        """
        return self._progress.traffic.total

    def pull(self, matrix: Tensor) -> Tensor:
        """One round of messages: `Σ_j W_ij (matrix_j − matrix_i)` for each local agent i."""
        return self._wire.pull(matrix)

    def evaluate(self, rows: Rows, point: Tensor) -> tuple[Any, Tensor]:
        """For `update`: the closure's result at another point, and the gradient there."""
        if self.closure is None:
            raise InputError(
                f"{type(self).__name__} needs gradients at further points. Call step(closure), "
                "with a function that sets them anew. A run with noisy gradients has none."
            )
        with moved_to(rows.parameters, rows.as_parameters(point)), torch.enable_grad():
            return self.closure(), torch.cat(rows.flat_gradients(None), 1).to(rows.dtype)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Take one step, after calling `closure` if it is given, and return what that returned."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self.closure = closure or self.closure
        has_personal = any(map(is_own, self.param_groups))
        if has_personal and not (self.network.membership or any_trained(self.param_groups)):
            self._rest()
        else:
            supervisor_of(self.network).run(self, self._progress, self._advance)
        if has_personal:
            self._personal = self._personal or PersonalSteps(
                self.network, self.traits, self._local_optimizer
            )
            self._personal.take(self)
        return loss

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            check_group(param_group, self.defaults, self.network)
            check_personal(type(self).__name__, self.traits, param_group)
            check_group_suits(type(self).__name__, self.traits, param_group, self._local_optimizer)
        except InputError:
            self.param_groups.pop()
            raise
        for parameter in param_group["params"]:
            self.state.setdefault(parameter, {})  # else torch's tools take a step to fill it
            if is_own(param_group):
                mark_unsent(parameter)
        if self._agreed is not None:
            self._agree([param_group])

    def _agree(self, new_groups: list[dict[str, Any]]) -> None:
        groups, new_groups = shared_groups(self.param_groups), shared_groups(new_groups)
        if not groups:
            raise InputError("Every group is personal, so nothing is learned together. Share one.")
        self._agreed = model_facts(groups)
        facts = self._agreed | setting_facts(groups) | self.shared_options()
        facts |= {"local_steps": self._progress.local_steps, "compression": repr(self._compression)}
        facts |= {"max_grad_norm": self.max_grad_norm} if self.max_grad_norm else {}
        start_alike(new_groups, facts, self._sync_init, self.network)
        if self.traits.prox == "common":
            require_common_prox(new_groups, type(self).__name__, self.network)
