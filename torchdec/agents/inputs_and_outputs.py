"""What goes into and comes out of a model, cut into the agents' parts and joined again."""

import copy
import dataclasses
import enum
import numbers
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._torch import add_batch_dimension, pytree
from ..errors import InputError

_CODE = (type, enum.Enum, nn.Module, types.FunctionType, types.MethodType, types.ModuleType)


def map_tensors(function: Callable[[Tensor], Any], value: Any, count: int) -> Any:
    """`value` with `function` applied to the tensors in its containers and dataclasses.

    A dataclass in which no tensor has `count` rows holds settings, and is left whole.
    """

    def leaf(item: Any) -> Any:
        if torch.is_tensor(item):
            return function(item)
        if not dataclasses.is_dataclass(item) or isinstance(item, type | nn.Module):
            return item
        fields, found = _fields_of(item), []
        map_tensors(lambda tensor: found.append(tensor.shape[:1]), fields, count)
        return _with(item, map_tensors(function, fields, count)) if (count,) in found else item

    return pytree.tree_map(leaf, value)


def join(values: list[Any]) -> Any:
    """One value from each agent as one for all, whose tensors have a row per agent."""
    first = values[0]
    if torch.is_tensor(first) or isinstance(first, np.ndarray):
        _require_alike([f"{type(v).__name__} {list(getattr(v, 'shape', ()))}" for v in values])
        return torch.stack(values) if torch.is_tensor(first) else np.stack(values)
    leaves, shapes = zip(*map(pytree.tree_flatten, values), strict=True)
    if not shapes[0].is_leaf() and not isinstance(first, torch.Size):
        _require_alike([pytree.treespec_pprint(shape) for shape in shapes])
        return pytree.tree_unflatten(
            [join(list(own)) for own in zip(*leaves, strict=True)], shapes[0]
        )
    if isinstance(first, dict | list):  # of a kind that torch does not know
        keys = first if isinstance(first, dict) else range(len(first))
        _require_alike([f"{len(value)} items" for value in values])
        joined = copy.copy(first)
        for key in keys:
            joined[key] = join([value[key] for value in values])
        return joined
    if all(isinstance(value, numbers.Number) for value in values):
        return first if values.count(first) == len(values) else torch.from_numpy(np.array(values))
    _require_alike([type(value).__name__ for value in values])
    if isinstance(first, _CODE) or not _holds_tensors(first):
        same = isinstance(first, _CODE) or _fields_of(first) or all(v == first for v in values)
        return first if same else values
    fields = [_fields_of(value) for value in values]
    names = [name for name in fields[0] if all(name in own for own in fields)]
    result = _with(first, {name: join([own[name] for own in fields]) for name in names})
    return _as_batch(result, values) if isinstance(result, Distribution) else result


def _require_alike(forms: list[str]) -> None:
    if odd := [form for form in forms if form != forms[0]]:
        raise InputError(
            f"One agent's model gives {forms[0]} where another's gives {odd[0]}, so they cannot be "
            "stacked. Pad or reduce that value inside the model."
        )


def _as_batch(joined: Distribution, parts: list[Distribution]) -> Distribution:
    """Its parameters now have a row per agent. They may broadcast wrongly, so that is tried."""
    add_batch_dimension(joined, len(parts))
    for name, value in vars(joined).items():
        if name.startswith("_unbroadcasted_"):
            missing = getattr(parts[0], name.removeprefix("_unbroadcasted_")).ndim + 1 - value.ndim
            vars(joined)[name] = value[(slice(None), *[None] * missing)]
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            points = [part.sample() for part in parts]
            scores = torch.stack([part.log_prob(x) for part, x in zip(parts, points, strict=True)])
            tried = _with(joined, {})  # what it caches here has no gradient
            torch.testing.assert_close(
                tried.log_prob(torch.stack(points)), scores, rtol=1e-3, atol=1e-3, equal_nan=True
            )
    except (AssertionError, RuntimeError, ValueError) as error:
        raise InputError(
            f"The agents' {type(joined).__name__} distributions cannot be stacked into one. Return "
            "their parameters from the model, and build the distribution outside."
        ) from error
    return joined


def _holds_tensors(value: Any, depth: int = 0) -> bool:
    if isinstance(value, _CODE) or depth > 8:
        return False
    inner = pytree.tree_leaves(_fields_of(value))
    return torch.is_tensor(value) or any(_holds_tensors(item, depth + 1) for item in inner)


def _fields_of(value: Any) -> dict[str, Any]:
    slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
    named = {
        name: getattr(value, name) for name in slots if name[:2] != "__" and hasattr(value, name)
    }
    return dict(getattr(value, "__dict__", {})) | named


def _with(value: Any, fields: dict[str, Any]) -> Any:
    result = copy.copy(value)
    for name, item in fields.items():
        object.__setattr__(result, name, item)
    return result
