"""The step and the momentum of a run, where its config leaves them to torchdec."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
from torch import Tensor

from ..config.kinds.schedules import lr_of
from ..errors import InputError
from ..network import Summary
from ..optim import DecentralizedOptimizer, auto_lr
from ..optim.few_rounds import OuterLoop
from ..optim.tuning import auto_momentum, step_limit
from ..prox.base import is_convex, is_entrywise
from ..prox.convex import ridge_of
from ..topology.varying import union_of
from .tasks import Task

USUAL_LR = 0.02
_USUAL_MOMENTUM = 0.9
# L / μ, where μ is not known. In 1500 steps, ten times as much left the agents apart.
_ASSUMED_CONDITION = 1000


@dataclasses.dataclass
class Tuning:
    lr: float
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # that replace the config's
    column_steps: Tensor | None = None  # of a linear model's inputs and then its bias, times lr
    agent_steps: np.ndarray | None = None  # of every agent, times lr
    is_automatic: bool = False


class Tuner:
    """With `one_step`, all columns and agents get the same step."""

    def __init__(
        self,
        method: type[DecentralizedOptimizer],
        task: Task,
        options: dict[str, Any],
        one_step: bool,
        is_paced: bool = False,
    ) -> None:
        self._method, self._task, self._one_step = method, task, one_step
        self._topology, self._options = task.network.topology, options
        self._is_paced = is_paced
        self._decay = options["weight_decay"] or 0

    def tune(self, lr: float | str | None) -> Tuning:
        if lr is None and (self._method.traits.adaptive or issubclass(self._method, OuterLoop)):
            lr = self._task.adaptive_lr
        if lr is None and not self._has_automatic_step():
            own = self._options["momentum"]
            lr = self._task.usual_lr(USUAL_LR, own if isinstance(own, float) else _USUAL_MOMENTUM)
        if isinstance(lr, str) and lr != "auto":
            lr = lr_of(lr, self._lookup)
        given, momentum = lr if isinstance(lr, float) else None, self._options["momentum"]
        if self._is_paced and (momentum == "auto" or self._method.traits.accelerated):
            raise InputError(
                "Acceleration magnifies the errors of the gradients that train.pace holds or "
                "shrinks. Use nids, with optimizer.momentum as a number."
            )
        if momentum == "auto":
            tuning = self._with_momentum(given)
        elif momentum is None:
            tuning = self._with_best_momentum(given)
        else:
            tuning = self._step_alone() if given is None else Tuning(given)
        tuning.is_automatic = given is None
        wanted = self._method.traits.accelerated and not self._options.get("strong_convexity")
        if wanted and (own := self._task.strong_convexity()):
            tuning.options["strong_convexity"] = own + self._decay
        tuning.lr, tuning.options = self._task.network.ranks.first(
            Summary.SETTINGS, [tuning.lr, tuning.options]
        )
        return tuning

    def _has_automatic_step(self) -> bool:
        if not self._task.knows_curvature or "local_optimizer" in self._options:
            return False
        return self._method.step_limit.__func__ is not DecentralizedOptimizer.step_limit.__func__  # type: ignore[attr-defined]

    def _with_best_momentum(self, lr: float | None) -> Tuning:
        """Nesterov's where its rule applies, and elsewhere the usual one."""
        task, traits = self._task, self._method.traits
        is_steady = task.has_exact_gradient and not (task.network.membership or self._is_paced)
        if lr is None and is_steady:
            columns = self._column_steps()
            lipschitz = float(self._curvatures("optimizer.lr", columns).max())
            mu, options = lipschitz / _ASSUMED_CONDITION, self._scaled_options(columns)
            with contextlib.suppress(InputError):  # the method or the graph has no such rule
                momentum, step = auto_momentum(
                    self._method, self._topology, lipschitz, mu, **options
                )
                return Tuning(step, {"momentum": momentum, "nesterov": momentum > 0}, columns)
        has_own = traits.accelerated or traits.adaptive or "local_optimizer" in self._options
        has_own |= issubclass(self._method, OuterLoop)
        chosen = {"momentum": 0.0 if has_own else _USUAL_MOMENTUM}
        self._options = self._options | chosen
        return dataclasses.replace(self._step_alone() if lr is None else Tuning(lr), options=chosen)

    def _step_alone(self) -> Tuning:
        columns = self._column_steps()
        curvatures = self._curvatures("optimizer.lr", columns)
        # Steps above the median's would slow the mixing, which goes by the largest step.
        level, agents = float(np.median(curvatures)), None
        uneven = 0 < level < curvatures.max() * (1 - 1e-9)
        may_differ = self._method.traits.own_steps and union_of(self._topology).mixing.symmetric
        if may_differ and uneven and not self._one_step:
            decay = self._scaled_options(columns)["weight_decay"]
            agents = (level + decay) / (np.maximum(curvatures, level) + decay)
        else:
            level = float(curvatures.max())
        lr = auto_lr(self._method, self._topology, level, **self._scaled_options(columns))
        return Tuning(lr, {}, columns, agents)

    def _with_momentum(self, lr: float | None) -> Tuning:
        lipschitz = float(self._curvatures("optimizer.momentum", None).max())
        mu = (self._task.strong_convexity() or 0) + ridge_of(self._task.prox)
        momentum, lr = auto_momentum(
            self._method, self._topology, lipschitz, mu, lr, **self._options
        )
        return Tuning(lr, {"momentum": momentum, "nesterov": momentum > 0})

    def _column_steps(self) -> Tensor | None:
        """Steps that give each column the same curvature, at the agent where that is largest."""
        # A step per entry leaves only the minimizer of a convex sum over entries where it is.
        is_kept = is_convex(self._task.prox) and is_entrywise(self._task.prox)
        if self._one_step or self._method.traits.accelerated or not is_kept:
            return None
        curvatures = self._task.fit.column_curvatures() if self._task.fit else None
        if curvatures is None or not curvatures.any():
            return None
        usual = curvatures[curvatures > 0].median()
        return (usual + self._decay) / (curvatures.where(curvatures > 0, usual) + self._decay)

    def _scaled_options(self, columns: Tensor | None) -> dict[str, Any]:
        largest = 1.0 if columns is None else float(columns.max())
        return self._options | {"weight_decay": self._decay * largest}

    def _curvatures(self, key: str, columns: Tensor | None) -> np.ndarray:
        if not self._task.knows_curvature:
            raise InputError(
                f"{key} needs L, which is known only for problems and linear models with "
                f"exact statistics. Give a number, such as "
                f"{USUAL_LR if key.endswith('lr') else 0.9}."
            )
        return self._task.curvatures(columns)

    def _lookup(self, symbol: str) -> float:
        if symbol == "limit":
            return step_limit(self._method, self._topology, **self._options)
        if symbol == "lambda_min":
            spectrum = union_of(self._topology).mixing.spectrum
            return float(
                (spectrum.modes if spectrum.complete else spectrum.outline).real.min(initial=1)
            )
        if symbol == "L":
            return float(self._curvatures("optimizer.lr", None).max())
        if (mu := self._task.strong_convexity()) is None:
            raise InputError(
                f"optimizer.lr needs mu, which is known only for problems. Give a number, such as "
                f"{USUAL_LR}."
            )
        return mu
