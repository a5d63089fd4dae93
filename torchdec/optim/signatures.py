"""The arguments that all optimizers share, and signatures that show them."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypedDict

from torch import Tensor

from .._checks import suggest
from ..errors import InputError
from ..network.exchange import Compression
from .local_optimizers import LocalOptimizer


class CommonOptions(TypedDict, total=False):
    momentum: float
    nesterov: bool
    weight_decay: float | None
    prox: Callable[[Tensor, Any], Tensor] | None
    max_grad_norm: float | None
    compression: Compression | None
    sync_init: bool
    fused: bool


class Options(CommonOptions, total=False):
    """As `**options: Unpack[Options]`, an editor offers and checks these."""

    local_optimizer: LocalOptimizer | None
    local_steps: int


class UnknownArgument(InputError, TypeError):
    pass


def spell_out(init: Any, parent: Any = None) -> None:
    """Show, in place of the `**options` of `init`, the keywords of the `parent` that gets them."""
    own = inspect.signature(init)
    named = [a for a in own.parameters.values() if a.kind is not a.VAR_KEYWORD]
    if len(named) < len(own.parameters):
        inherited = inspect.signature(parent).parameters.values() if parent else []
        named += [a for a in inherited if a.kind is a.KEYWORD_ONLY and a.name not in own.parameters]
        init.__signature__ = own.replace(parameters=named)


def refuse_unknown(kind: type, names: Iterable[str]) -> None:
    for name in names:
        known = inspect.signature(kind).parameters
        raise UnknownArgument(f"{kind.__name__} has no argument {name!r}. {suggest(name, known)}")
