"""What torch expects of an optimizer beside its step: state dicts, pickling and hooks."""

import functools
from collections.abc import Callable
from typing import Any

import torch

from .._torch import TakesGradScale, is_watched, load_hooks
from ..network import Network
from ..network.placement import mark_unsent
from .elastic.supervisor import ElasticSupervisor
from .state import Progress, is_own, saving
from .supervisor import Supervisor

_PLAIN = Supervisor()


def supervisor_of(network: Network) -> Supervisor:
    return ElasticSupervisor(network, network.membership) if network.membership else _PLAIN


class TorchProtocol(TakesGradScale):
    network: Network
    _progress: Progress
    _rebuilt: tuple[str, ...] = ()  # attributes that the next step makes anew

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """torch's wrapper of `step` costs a small step a tenth, so it runs only if it has work."""
        watched = torch.optim.Optimizer.profile_hook_step(func)

        @functools.wraps(func)
        def step(self: torch.optim.Optimizer, *args: Any, **options: Any) -> Any:
            return (watched if is_watched(self) else func)(self, *args, **options)

        return step

    def push_sum_weights(self) -> Any:
        """Each local agent's w as an array, or None if the method or the graph needs none."""
        return self._progress.numbers.get("weight")

    def state_dict(self) -> dict[str, Any]:
        """A snapshot of this rank's state. It leaves out the prox, which is code."""
        return saving.complete(self, self.network, self._progress, super().state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for before in load_hooks(self)[0]:
            state_dict = before(self, dict(state_dict)) or state_dict
        saving.restore(self, self.network, self._progress, state_dict)
        supervisor_of(self.network).resumed(self._progress.steps)
        for after in load_hooks(self)[1]:
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        transient = (*self._rebuilt, "_personal", "closure", "step")  # schedulers patch `step`
        return {key: value for key, value in vars(self).items() if key not in transient}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_steps" in state:  # pickled by 0.1.0
            parts = [state.pop(key) for key in ("_local_steps", "_steps", "_traffic", "_per_agent")]
            state["_progress"] = Progress(*parts)
        super().__setstate__(state)
        for group in self.param_groups:  # a copy of a plain parameter has lost its mark
            for parameter in group["params"] if is_own(group) else ():
                mark_unsent(parameter)
