"""The optimizer that every method extends."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ClassVar, Generic, Never

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import TypeVar

from .._torch import is_watched
from ..errors import CommunicationError, InputError
from ..network import Network
from ..network.accord import Accord
from ..network.channel import column_of
from ..network.codecs import Compression
from ..network.placement import is_stacked
from ..network.presence import Presence
from ..network.replicas import warn_of_all_reduce
from ..network.summaries import Cause, Summary
from ..topology.varying import union_of
from . import saved_state, signatures, suitability
from .analysis import Analysis
from .direction import LocalOptimizer, MomentumDirection, OptimizerDirection, local_defaults
from .fusion import Fusion
from .groups import (
    check_group,
    drifting,
    model_facts,
    require_common_prox,
    setting_facts,
    share_out,
    warn_of_stacked_dimensions,
)
from .momentum import Loop
from .progress import Progress
from .repair import Survivors, hand_over
from .rescaling import follow_lr, follow_momentum
from .rows import Rows
from .suitability import METHODS, Traits, refuse
from .wire import Wire

Scratch = TypeVar("Scratch", default=Any)


class DecentralizedOptimizer(torch.optim.Optimizer, Generic[Scratch]):
    """Minimizes `Σ_i s_i(x) + r_i(x)` over a network. `.grad` holds each agent's ∇s_i.

    Building it, `step` and `load_state_dict` must happen on every rank, in the same order. In the
    methods' rules, g is the gradient after weight decay and momentum, α is `lr`, and
    `pull(r)_i = Σ_j W_ij (r_j − r_i)`.

    Args:
        params: Parameters or groups of them: plain ones if this process hosts one agent, else
            those of `Agents` or `network.parameter`.
        network: The agents and their links.
        lr: The step α. `NIDS` also takes a tensor with a step per local agent.
        momentum, nesterov, weight_decay: As in `torch.optim.SGD`.
        prox: `r_i`, as a callable `(v, step)` such as those of `torchdec.prox`. Its step is
            divided by `1 − momentum`, so that momentum does not move the solution.
        local_optimizer: An elementwise optimizer class, or a `functools.partial` of one, whose
            step takes the place of g. `weight_decay` then defaults to that optimizer's.
        local_steps: Communicate only at every so many steps.
        compression: `Quantize`, `TopK` or `RandomK`.
        sync_init: Start plain parameters from rank 0's values.
        fused: Let `torch.compile` merge the step's passes over a large model in CPU memory.

    A new method overrides `update`, and whichever other hooks it needs: see "Adding a method".
    """

    traits: ClassVar[Traits] = Traits()
    scaled_with_lr: ClassVar[tuple[str, ...]] = ()  # state that is proportional to the step
    scratch: Scratch
    _settings: tuple[str, ...] = ()  # the attributes from `settings_for`
    _fused = False
    _step_supports_amp_scaling = True  # else GradScaler skips step(), and the neighbours wait

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            signatures.spell_out(cls.__init__, super(cls, cls).__init__)  # type: ignore[misc]
        if cls.__module__.startswith(f"{__package__}.") and cls.__name__[0] != "_":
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
        local_steps: int = 1,
        compression: Compression | None = None,
        sync_init: bool = True,
        fused: bool = False,
        **unknown: Never,
    ) -> None:
        if not isinstance(network, Network):
            raise InputError(
                f"The second argument must be a td.Network, but is {network!r}. "
                "Pass td.Network(topology)."
            )
        self.network, name = network, type(self).__name__
        self._local_optimizer = local_optimizer
        self._compression = compression
        self._sync_init, self._fused = sync_init, fused
        self._progress = Progress(local_steps)
        self._rows: Rows | None = None
        self._agreed: dict[str, Any] | None = None
        network.ranks.require_same({"the method": name})
        lr, shares = share_out(lr, name, self.traits, network)
        if shares is not None:
            self._progress.numbers["step_share"] = shares
        given = {"momentum": momentum, "nesterov": nesterov, "weight_decay": weight_decay}
        with network.ranks.together(Cause.SETTINGS):
            signatures.refuse_unknown(type(self), unknown)
            suitability.check_network(name, self.traits, network.topology)
            suitability.check_features(
                name, self.traits, network.topology, local_steps, compression
            )
            if network.presence and not self.traits.elastic:
                raise refuse(name, "agents that leave", lambda traits: traits.elastic)
            if network.presence and network.presence.has_optimizer:
                raise InputError("An elastic network takes one optimizer. Use parameter groups.")
            if self.traits.weights == "column_stochastic" and compression is None:
                suitability.warn_if_lopsided(name, network.topology)
            settings = self.settings_for(Analysis.of(union_of(network.topology)))
            defaults: dict[str, Any] = {
                "lr": lr,
                "momentum": 0.0,
                "nesterov": False,
                "weight_decay": 0.0,
            }
            defaults |= self.group_defaults()
            if local_optimizer:
                pools = type(self).pool_gradient is not DecentralizedOptimizer.pool_gradient
                defaults |= local_defaults(local_optimizer, given, network.size > 1 and not pools)
            defaults |= {key: value for key, value in given.items() if value} | {"prox": prox}
            if weight_decay is not None:
                defaults["weight_decay"] = weight_decay
            super().__init__(params, defaults)
            warn_of_stacked_dimensions(self.param_groups)
        self._agree(self.param_groups)
        vars(self).update(network.ranks.first(Summary.SETTINGS, settings))
        self._settings = tuple(settings)
        if network.presence:
            network.presence.has_optimizer = True

    signatures.spell_out(__init__)

    def update(self, rows: Rows, gradient: Tensor) -> None:
        """One step of the method, from `rows.read()` to `rows.commit()`."""
        raise NotImplementedError

    def make_scratch(self, rows: Rows, wire: Wire) -> Scratch | None:
        """Links and buffers, kept as `scratch`. It is called whenever the layout changes."""
        return None

    def repair(self, rows: Rows, survivors: Survivors) -> None:
        """Restore the method's invariant after agents have left or returned."""

    def settings_for(self, graph: Analysis) -> dict[str, Any]:
        """Plain values that follow from the graph. Rank 0's become attributes on all ranks."""
        return {}

    def group_defaults(self) -> dict[str, Any]:
        """The method's own arguments that each parameter group may set for itself."""
        return {}

    def pool_gradient(self, gradient: Tensor) -> bool:
        """Change in place the gradient that a local optimizer is about to get, and say if so."""
        return False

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

        It is the same on every rank and placement, and is saved with the state.
        """
        return self._progress.traffic.total

    def pull(self, matrix: Tensor) -> Tensor:
        """One round of messages: `Σ_j W_ij (matrix_j − matrix_i)` for each local agent i."""
        return self._wire.pull(matrix)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Take one step, after calling `closure` if it is given, and return what that returned."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if self.network.presence:
            self._advance_among(self.network.presence)
        else:
            self._advance()
        return loss

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """torch's wrapper of `step` costs a small step a tenth, so it runs only if it has work."""
        watched = torch.optim.Optimizer.profile_hook_step(func)

        @functools.wraps(func)
        def step(self: torch.optim.Optimizer, *args: Any, **options: Any) -> Any:
            return (watched if is_watched(self) else func)(self, *args, **options)

        return step

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            check_group(param_group, self.defaults, self.network)
            if param_group["prox"] is not None and self.traits.prox == "none":
                raise refuse(type(self).__name__, "a prox", lambda traits: traits.prox == "any")
            has_momentum = self.traits.accelerated or self.traits.adaptive
            if has_momentum and (param_group["momentum"] or self._local_optimizer):
                raise InputError(
                    f"{type(self).__name__} has its own momentum. Leave out momentum and "
                    "local_optimizer."
                )
        except InputError:
            self.param_groups.pop()
            raise
        for parameter in param_group["params"]:
            self.state.setdefault(parameter, {})  # else torch's tools take a step to fill it
        if self._agreed is not None:
            self._agree([param_group])

    def state_dict(self) -> dict[str, Any]:
        """A snapshot of this rank's state. It leaves out the prox, which is code."""
        return saved_state.complete(self, self.network, self._progress, super().state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = before(self, dict(state_dict)) or state_dict
        saved_state.restore(self, self.network, self._progress, state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        transient = ["_rows", "_direction", "_wire", "_fusion", "step"]  # schedulers patch `step`
        if type(self).make_scratch is not DecentralizedOptimizer.make_scratch:
            transient.append("scratch")
        kept = {key: value for key, value in vars(self).items() if key not in transient}
        return {**kept, "_rows": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_steps" in state:  # pickled by 0.1.0
            parts = [state.pop(key) for key in ("_local_steps", "_steps", "_traffic", "_per_agent")]
            state["_progress"] = Progress(*parts)
        super().__setstate__(state)

    def _agree(self, new_groups: list[dict[str, Any]]) -> None:
        ranks = self.network.ranks
        self._agreed = model_facts(self.param_groups)
        facts = self._agreed | setting_facts(self.param_groups) | self.shared_options()
        facts |= {"local_steps": self._progress.local_steps, "compression": repr(self._compression)}
        ranks.require_same(facts | {"sync_init": self._sync_init})
        parameters = [parameter for group in new_groups for parameter in group["params"]]
        plain = [self._sync_init and not is_stacked(parameter) for parameter in parameters]
        ranks.require_same({"which parameters are plain ones": plain})
        for device in {parameter.device for parameter in parameters}:
            self.network.links.transport.start_on(device)
        ranks.broadcast_(
            Summary.MODELS, [p for p, sync in zip(parameters, plain, strict=True) if sync]
        )
        if self.traits.prox == "common":
            require_common_prox(new_groups, type(self).__name__, self.network)

    def _lay_out(self) -> Rows:
        self.network.links.transport.settle()
        if self._agreed != model_facts(self.param_groups):
            self._agree([])
        rows = Rows(self.param_groups, self.state, len(self.network.local))
        transport = self.network.links.transport
        self._progress.traffic.accord = (
            Accord(transport, self._progress.local_steps) if transport.peers else None
        )
        if transport.peers and not hasattr(self, "_wire"):
            warn_of_all_reduce(rows.parameters, transport)
        self._wire = Wire(self.network, rows, self._progress, self._compression)
        if (scratch := self.make_scratch(rows, self._wire)) is not None:
            self.scratch = scratch
        rows.place_the_rest()
        self._fusion = Fusion(rows.dtype) if self._fused and rows.dtype.is_floating_point else None
        build = self._local_optimizer
        self._direction = (
            OptimizerDirection(rows, self.state, build, self.pool_gradient)
            if build
            else MomentumDirection(rows, decays=not self.traits.adaptive)
        )
        return rows

    def _advance_among(self, presence: Presence) -> None:
        """A step that fails is taken again, once the ranks have agreed on who is left."""
        presence.enter()
        while not presence.idle:
            try:
                if presence.elastic:
                    presence.elastic.answer_knocks()
                if repairs := presence.repaired != presence.epoch:
                    self._adapt_to(presence)
                self._advance(presence, repairs)
                break
            except CommunicationError:
                if not (presence.elastic and presence.elastic.recovers):
                    raise
                presence.regroup()
        presence.step, presence.idle = presence.step + 1, max(presence.idle - 1, 0)

    def _adapt_to(self, presence: Presence) -> None:
        self._rows, progress = None, self._progress
        self.network.links.transport.settle()
        settings = self.settings_for(Analysis.of(presence.graph))
        reports = self.network.ranks.values(Summary.SETTINGS, [settings, progress.traffic.total])
        vars(self).update(reports[0][0])
        progress.steps, progress.traffic.total = presence.step, max(sent for _, sent in reports)
        progress.numbers.pop("weight", None)

    @torch.compiler.disable
    def _advance(self, presence: Presence | None = None, repairs: bool = False) -> None:
        with torch.set_grad_enabled(False):
            self.network.links.transport.step = self._progress.steps + 1
            if self._rows is None or not self._rows.is_current(self.param_groups, self.state):
                self._rows = None  # frees the old buffers first
                self._rows = self._lay_out()
            fusion = self._fusion if self._fusion and self._fusion.backlog.compiles else None
            if fusion or torch.is_autocast_enabled(self._rows.device_type):
                with torch.autocast(self._rows.device_type, enabled=False), fusion or nullcontext():
                    self._take_step(self._rows, presence, repairs)
            else:
                self._take_step(self._rows, presence, repairs)

    def _take_step(self, rows: Rows, presence: Presence | None, repairs: bool) -> None:
        rows.overflowed = bool(getattr(self, "found_inf", False))
        if presence and repairs:
            hand_over(rows, self.param_groups, self.network, presence.current)
        follow_momentum(rows)
        links = self.network.links
        traffic = links.traffic = self._progress.traffic
        if traffic.accord:
            own = [getattr(self, name) for name in self._settings]
            traffic.accord.hold(self._progress.steps + 1, *drifting(self.param_groups, own))
        set_aside = follow_lr(rows, self.state, self.scaled_with_lr) if self.scaled_with_lr else ()
        gradient = self._direction(getattr(self, "grad_scale", None))
        if presence and not presence.current.all():  # the others' gradients are of no use
            gradient = gradient * column_of(presence.current[self.network.local], gradient)
        if presence and repairs:
            self.repair(rows, Survivors(self.network, presence.alive))
            if all(span.group["lr"] for span in rows.spans):  # else some state is set aside
                presence.mark_repaired()
        links.is_stepping = True
        try:
            self.update(rows, rows.preconditioned(gradient))
        finally:
            links.is_stepping = False
        for values, kept in set_aside:
            values.copy_(kept)
        self._progress.steps += 1
        if traffic.accord:
            traffic.accord.check()
        self._wire.send_ahead()
