"""What happens in every method's step, around its `update`."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from .._torch import set_grad_enabled
from ..network.exchange import Compression, column_of
from ..network.multi_rank_agents import warn_of_all_reduce
from .checks import drifting, model_facts
from .clipping import WATCHED_STEPS, OwnClippingWatch, clip_, warn_of_moved_optimum
from .direction import DirectStep, MomentumDirection, OptimizerDirection
from .formulas import Driver, RawGradients
from .local_optimizers import LocalOptimizer
from .mixing import Neighbours
from .state import Rows, average_newly_frozen, follow_lr, follow_momentum, shared_groups
from .supervisor import Supervisor
from .torch_protocol import TorchProtocol
from .tuning import Traits


class Stepping(TorchProtocol):
    """Lays the parameters out, forms the gradient that the method gets, and calls its hooks."""

    _takes_raw_gradients: ClassVar[bool] = False  # if so, its formulas apply decay and momentum
    _own_clipping: OwnClippingWatch | None = None
    _settings: tuple[str, ...] = ()  # the attributes from `settings_for`
    _rows: Rows | None = None
    _local_optimizer: LocalOptimizer | None
    _compression: Compression | None
    _agreed: dict[str, Any] | None

    # `DecentralizedOptimizer` defines and explains these.
    traits: ClassVar[Traits]
    scaled_with_lr: ClassVar[tuple[str, ...]]
    by_pieces: ClassVar[bool]
    fused: bool
    max_grad_norm: float | None
    update: Any
    make_scratch: Any
    pool_gradient: Any
    always_pools: Any
    cancelled_gradient: Any
    _agree: Any

    @torch.compiler.disable
    def _advance(self, supervisor: Supervisor, anew: bool = False) -> None:
        self.network.router.begin_step(self._progress.steps + 1, self._progress.traffic)
        had_grad = torch.is_grad_enabled()
        set_grad_enabled(False)
        try:
            rows = self._laid_out(anew)
            if torch.is_autocast_enabled(rows.device_type):
                with torch.autocast(rows.device_type, enabled=False):
                    self._take_step(rows, supervisor)
            else:
                self._take_step(rows, supervisor)
        finally:
            set_grad_enabled(had_grad)

    def _rest(self) -> None:
        """In place of a step, while every shared parameter is frozen."""
        self.network.router.settle()
        self._rows = None
        average_newly_frozen(shared_groups(self.param_groups), self.state, self.network)

    def _laid_out(self, anew: bool = False) -> Rows:
        groups = shared_groups(self.param_groups)
        if anew or not (self._rows and self._rows.is_current(groups, self.state)):
            self._rows = None  # frees the old buffers first
            self._rows = self._lay_out(groups)
        return self._rows

    def _take_step(self, rows: Rows, supervisor: Supervisor) -> None:
        progress, router = self._progress, self.network.router
        rows.overflowed = bool(getattr(self, "found_inf", False))
        rows.resting = getattr(self, "resting", None)
        supervisor.before_gradient(self, rows)
        if rows.is_new:
            average_newly_frozen(shared_groups(self.param_groups), self.state, self.network)
            rows.is_new = False
        follow_momentum(rows)
        if check := progress.traffic.settings_check:
            own = [getattr(self, name) for name in self._settings]
            check.hold(progress.steps + 1, *drifting(shared_groups(self.param_groups), own))
        set_aside = follow_lr(rows, self.state, self.scaled_with_lr) if self.scaled_with_lr else ()
        if progress.steps + 1 in WATCHED_STEPS and self.network.size > 1 and not self.max_grad_norm:
            self._own_clipping = self._own_clipping or OwnClippingWatch()
            self._own_clipping.look(rows, progress.steps + 1)
        supervisor.before_direction(self, rows)
        gradient = self._find_direction(rows)
        router.is_stepping = True
        try:
            self.update(rows, gradient)
        finally:
            router.is_stepping = False
        for values, kept in set_aside:
            values.copy_(kept)
        progress.steps += 1
        if check:
            check.check()
        self._wire.send_ahead()

    def _find_direction(self, rows: Rows) -> Any:
        """What `update` gets as its gradient: None if a local optimizer has taken the step."""
        is_adjusted = self.max_grad_norm or self._local_optimizer or self.always_pools()
        scale = getattr(self, "grad_scale", None)
        is_raw = not (is_adjusted or rows.overflowed) and rows.resting is None
        if is_raw and self._takes_raw_gradients and not rows.has_entry_steps:
            return RawGradients(rows.flat_gradients(scale))
        if (
            is_raw
            and self.by_pieces
            and not any(_changes_gradient(group, self.traits) for group in rows.groups)
        ):
            return rows.flat_gradients(scale)
        gradient = self._direction(scale, self._pool_and_clip if is_adjusted else None)
        if gradient is None:
            return None
        if rows.resting is not None and not self.traits.exact_mean:
            gradient = gradient * column_of(~rows.resting, gradient)
        gradient = rows.preconditioned(gradient)
        return rows.flat(gradient) if self.by_pieces else gradient

    def _pool_and_clip(self, gradient: Tensor) -> bool:
        is_pooled, rows, local = self.pool_gradient(gradient), self._rows, self._local_optimizer
        if rows is not None and self.max_grad_norm and (is_pooled or not rows.overflowed):
            centre = None if is_pooled or local else self.cancelled_gradient(rows)
            lengths = clip_(rows, gradient, self.max_grad_norm, centre)
            is_biased = centre is None and not is_pooled and self.network.size > 1
            if is_biased and (lengths > self.max_grad_norm).any():
                warn_of_moved_optimum(type(self).__name__, local is not None)
        return is_pooled

    def _lay_out(self, groups: list[dict[str, Any]]) -> Rows:
        """Make the matrices and links for the parameters as they are now."""
        self.network.router.settle()
        if self._agreed != model_facts(groups):
            self._agree([])
        rows = Rows(groups, self.state, len(self.network.local))
        if not hasattr(self, "_wire"):
            warn_of_all_reduce(rows.parameters, self.network.ranks.members)
        self._wire = Neighbours(self.network, rows, self._progress, self._compression)
        self._driver = Driver(rows, self.fused)
        self._rebuilt = ("_rows", "_direction", "_wire", "_driver")
        if (scratch := self.make_scratch(rows, self._wire)) is not None:
            self.scratch, self._rebuilt = scratch, (*self._rebuilt, "scratch")
        rows.place_the_rest()
        build = self._local_optimizer
        self._direction = MomentumDirection(rows, decays=not self.traits.adaptive)
        if build and self.traits.exact_mean and not rows.has_prox:
            self._direction = DirectStep(rows, self.state, build, not self.traits.local_steps)
        elif build:
            self._direction = OptimizerDirection(rows, self.state, build)
        return rows


def _changes_gradient(group: dict[str, Any], traits: Traits) -> bool:
    decays = group["weight_decay"] and not traits.adaptive
    return bool(decays or group["momentum"] or "entry_steps" in group)
