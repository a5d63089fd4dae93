"""Plain attributes that a model's `forward` changes, such as a hidden state or an extra loss."""

import contextlib
import copy
import enum
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._torch import pytree, version_of
from ..errors import InputError
from .inputs_and_outputs import join


class _Mark(enum.Enum):  # it survives copies and pickles
    ABSENT = 0


_ABSENT = _Mark.ABSENT
_Place = tuple[nn.Module, str]
_TORCH_OWN = {*vars(nn.Module()), "_flat_weights", "_flat_weight_refs", "draws"} - {"training"}
_LARGEST_COPIED = 2**16  # entries of a tensor that is copied in case it is changed in place


def _contents(value: Any) -> Any:
    """What tells if `value` has been changed in place, and lets that be undone."""
    if torch.is_tensor(value):
        return version_of(value), value.clone() if value.numel() <= _LARGEST_COPIED else None
    return copy.copy(value) if isinstance(value, list | dict | set) else None


def _was_changed(value: Any, contents: Any) -> bool:
    if torch.is_tensor(value):
        return version_of(value) != contents[0]
    if contents is None:
        return False
    now, then = ([*v, *v.values()] if isinstance(v, dict) else v for v in (value, contents))
    return len(now) != len(then) or any(a is not b for a, b in zip(now, then, strict=True))


class Attributes:
    """A record of a module's plain attributes, against which changes show."""

    def __init__(self, module: nn.Module) -> None:
        self._layers = list(module.modules())
        self._held = {place: (value, _contents(value)) for place, value in self._now().items()}

    def _now(self) -> dict[_Place, Any]:
        return {
            (layer, key): vars(layer)[key]
            for layer in self._layers
            for key in vars(layer).keys() - _TORCH_OWN
        }

    def changes(self) -> list[_Place]:
        now = self._now()
        return [
            place
            for place in now | self._held
            if (old := self._held.get(place, (_ABSENT, None)))[0] is not now.get(place, _ABSENT)
            or _was_changed(*old)
        ]

    def original(self, place: _Place) -> Any:
        """The recorded value, as a new object if it can be changed in place."""
        value, contents = self._held.get(place, (_ABSENT, None))
        if not torch.is_tensor(value):
            return value if contents is None else copy.copy(contents)
        if contents[1] is None and _was_changed(value, contents):
            raise InputError(
                f"The model changes its large attribute {place[1]} in place, which the agents "
                "would share. Make it a buffer, with register_buffer."
            )
        return value if contents[1] is None else contents[1].clone()

    def undo(self) -> None:
        for place in self.changes():
            _assign(place, self.original(place))


class OwnAttributes:
    """Keeps such attributes per agent.

    Between passes the module shows tensors with a row per agent, and any other value of the last
    agent. What the script sets is for all agents, unless it has the shape that was shown.
    """

    def __init__(self) -> None:
        self._values: dict[_Place, list[Any]] = {}
        self._shown: dict[_Place, tuple[Any, Any]] = {}

    def __bool__(self) -> bool:
        return bool(self._values)

    def separating(
        self, module: nn.Module, count: int, call: Callable[[int], Any]
    ) -> Callable[[int], Any]:
        """`call`, for the agents in turn. `show` must follow the last."""
        for place, (shown, contents) in self._shown.items():
            value = vars(place[0]).get(place[1], _ABSENT)
            shapes = {t.shape for t in pytree.tree_leaves(shown) if torch.is_tensor(t)}
            stacked = shapes and shown is not self._values[place][-1]
            if (
                stacked
                or value is not shown
                or (contents is not None and _was_changed(value, contents))
            ):
                self._values[place] = [
                    _part(value, shapes if stacked else set(), k) for k in range(count)
                ]
        shared = Attributes(module)

        def own(agent: int) -> Any:
            for place, values in self._values.items():
                _assign(place, values[agent])
            result = call(agent)
            for place in shared.changes():
                if place not in self._values:
                    self._values[place] = [shared.original(place) for _ in range(count)]
            for (layer, key), values in self._values.items():
                values[agent] = vars(layer).get(key, _ABSENT)
            return result

        return own

    def show(self) -> None:
        for place, values in self._values.items():
            shown = values[-1]
            if any(map(torch.is_tensor, pytree.tree_leaves(shown))):
                with contextlib.suppress(InputError):  # unlike shapes
                    shown = join(values)
            _assign(place, shown)
            self._shown[place] = shown, None if torch.is_tensor(shown) else _contents(shown)

    def plain(self, agent: int = 0) -> dict[int, Any]:
        """For a copy that is one agent's: its values, by the id of those shown."""
        return {
            id(shown): pytree.tree_map_only(Tensor, lambda t: t.detach().clone(), values[agent])
            for place, values in self._values.items()
            if (shown := self._shown.get(place, values[-1:])[0]) is not values[-1]
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> "OwnAttributes":
        result = OwnAttributes()
        leaves = pytree.tree_leaves([*self._values.values(), *self._shown.values()])
        for leaf in filter(torch.is_tensor, leaves):  # they may be parts of an autograd graph
            memo.setdefault(id(leaf), leaf.detach().clone())
        vars(result).update(copy.deepcopy(vars(self), memo))
        return result


def _part(value: Any, shapes: set[torch.Size], agent: int) -> Any:
    if isinstance(value, set):
        return set(value)
    return pytree.tree_map_only(
        torch.Tensor, lambda t: (t[agent] if t.shape in shapes else t).clone(), value
    )


def _assign(place: _Place, value: Any) -> None:
    if value is _ABSENT:
        vars(place[0]).pop(place[1], None)
    else:
        vars(place[0])[place[1]] = value
