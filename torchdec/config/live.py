"""Objects of the running program that stand in a config, in place of names."""

import hashlib
import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

PREFIX = "<live "


def is_live(value: Any) -> bool:
    plain = isinstance(value, str | int | float | dict | None)
    listed = isinstance(value, list) and not any(map(is_live, value))
    return not (plain or listed)


def name_of(thing: Any) -> str:
    """A name that changes with the object's content, as far as that can be seen."""
    digest = hashlib.sha256()
    _feed(digest, thing, 6, set())
    return f"{PREFIX}{getattr(thing, '__name__', type(thing).__name__)} {digest.hexdigest()[:8]}>"


def _feed(digest: Any, thing: Any, depth: int, seen: set[int]) -> None:
    if torch.is_tensor(thing) and not torch.nn.parameter.is_lazy(thing):
        thing = thing.detach().cpu().to_dense().reshape(-1).contiguous().view(torch.uint8).numpy()
    if isinstance(thing, np.ndarray) and thing.dtype != object:
        digest.update(thing.tobytes())
    elif isinstance(thing, str | bytes | int | float | None | np.generic):
        digest.update(repr(thing).encode())
    elif depth and id(thing) not in seen:
        digest.update(getattr(thing, "__name__", type(thing).__name__).encode())
        for part in _parts_of(thing):
            _feed(digest, part, depth - 1, seen | {id(thing)})


def _parts_of(thing: Any) -> list[Any]:
    if inspect.isfunction(thing):
        code, cells = thing.__code__, inspect.getclosurevars(thing)
        constants = re.sub(r"<code object .*?, line \d+>", "", repr(code.co_consts))
        return [
            code.co_code,
            constants,
            code.co_names,
            thing.__defaults__,
            cells.nonlocals,
            cells.globals,
        ]
    if inspect.isclass(thing):
        return [member for member in vars(thing).values() if inspect.isfunction(member)]
    if isinstance(thing, torch.nn.Module):
        return [repr(thing), type(thing), *thing.state_dict().values()]
    if hasattr(thing, "is_directed"):
        return [repr(list(thing.edges)), len(thing)]
    if hasattr(thing, "mixing"):
        return [thing.mixing.arcs, thing.mixing.values]
    if sp.issparse(thing):
        return list(sp.find(thing))
    if isinstance(thing, Mapping):
        return [part for item in thing.items() for part in item]
    if isinstance(thing, list | tuple) or hasattr(thing, "__array__"):
        return list(thing) if isinstance(thing, list | tuple) else [np.asarray(thing).tolist()]
    return [] if inspect.ismodule(thing) else list(getattr(thing, "__dict__", {}).values())
