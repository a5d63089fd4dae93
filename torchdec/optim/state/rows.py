"""An optimizer's parameters and state as matrices with one row per local agent."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...network.exchange import column_of
from ...network.exchange.blocks import CACHED_ENTRIES, runs
from ...network.multi_rank_agents import is_sharded, local
from ...network.placement import is_stacked, unshare
from .parameters import is_trained, own_shape
from .pieces import Piece, joined
from .proximal import apply_prox

Group = dict[str, Any]
Scale = np.ndarray | None  # one factor per local agent

_POINTS = ("x", "last_round", "anchor")  # state that starts at the parameters, and not at zero


def _columns(start: int, stop: int) -> Callable[[Tensor], Tensor]:
    return lambda matrix: matrix[..., start:stop]


@dataclass
class Span:
    """The trained parameters of one group, and their columns."""

    group: Group
    slots: range
    columns: slice | None  # None if they are all of them
    frozen: list[Tensor]  # the group's other parameters
    parts: dict[int, Callable[[Tensor], Tensor]]  # `of` for each, by its place in the group
    gain: float = 1.0  # by which momentum magnifies a steady gradient
    gain_change: float = 1.0  # its factor since the last step

    def of(self, matrix: Tensor) -> Tensor:
        return matrix if self.columns is None else matrix[..., self.columns]


class Rows:
    """Matrices of `[local agents, trained entries]`, in the widest dtype and at least float32.

    The parameters keep their own memory and are read anew in each step, so nothing that a script
    does to them can leave these matrices stale. `optimizer.state` holds views of them.
    """

    def __init__(self, groups: list[Group], state: dict[Tensor, Any], count: int) -> None:
        self.count = count
        self.is_new = True  # until a step has begun on this layout
        self.overflowed = False  # whether GradScaler has thrown out this step's gradient
        self.resting: np.ndarray | None = None  # a mask of local agents whose gradient is unused
        self.parameters: list[Tensor] = []
        self.spans: list[Span] = []
        self._state = state
        self._layout = self._layout_of(groups)
        self.edges = [0]  # of the parameters' columns
        for group in groups:
            first = len(self.parameters)
            for parameter in filter(is_trained, group["params"]):
                unshare(parameter)
                self.parameters.append(parameter)
                self.edges.append(self.edges[-1] + own_shape(parameter).numel())
            columns = slice(self.edges[first], self.edges[-1])
            if columns.stop > columns.start:
                frozen = [parameter for parameter in group["params"] if not is_trained(parameter)]
                places = [k for k, parameter in enumerate(group["params"]) if is_trained(parameter)]
                views = itertools.starmap(_columns, itertools.pairwise(self.edges[first:]))
                slots, parts = (
                    range(first, len(self.parameters)),
                    dict(zip(places, views, strict=True)),
                )
                self.spans.append(Span(group, slots, columns, frozen, parts))
        if not self.spans:
            raise InputError("Every parameter is frozen. Set requires_grad on those to train.")
        if len(self.spans) == 1:
            self.spans[0].columns = None
        self.width, self.groups = self.edges[-1], [span.group for span in self.spans]
        self._shapes = [(count, stop - start) for start, stop in itertools.pairwise(self.edges)]
        dtypes = (parameter.dtype for parameter in self.parameters)
        self.dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        self.device = self.parameters[0].device
        self.device_type = self.device.type
        self._uniform = all(parameter.dtype == self.dtype for parameter in self.parameters)
        self._sharded = any(map(is_sharded, self.parameters))
        whole = self.parameters[0].shape == (count, self.width)
        self._is_matrix = whole and len(self.parameters) == 1 and not self._sharded
        self._flat: tuple[list[Any], list[Tensor] | None] = [], None
        self._matrices: dict[str, Tensor] = {}
        self._views: dict[str, list[Tensor]] = {}

    @property
    def values(self) -> list[Tensor]:
        """The parameters, or this rank's shards of them."""
        return list(map(local, self.parameters)) if self._sharded else self.parameters

    def gradients(self) -> list[Tensor | None]:
        grads: Any = [parameter.grad for parameter in self.parameters]
        return list(map(local, grads)) if self._sharded else grads

    def flat_gradients(self, grad_scale: Tensor | None) -> list[Tensor]:
        """`[local agents, entries]` for each parameter, which the caller must not change."""
        found = []
        for slot, grad in enumerate(self.gradients()):
            shape = self._shapes[slot]
            if grad is None:
                grad = self.like()[:, : shape[1]]
            elif grad.is_sparse:
                grad = grad.to_dense()
            if grad_scale is not None:
                grad = grad.to(self.dtype)
            grad = grad if grad.shape == shape else grad.reshape(*shape)
            found.append(grad if grad_scale is None else grad / grad_scale)
        return found

    def flat_values(self) -> list[Tensor]:
        """`flat(read())`, but with no copy where the parameters can be read as they lie."""
        if self._uniform:
            return [value.detach().reshape(self.count, -1) for value in self.values]
        return self.flat(self.read())

    def flat_in_place(self) -> list[Tensor] | None:
        """The parameters' own memory as `[local agents, entries]` each, if all are laid out so."""
        values = self.values
        places = [value.is_contiguous() and value.data_ptr() for value in values]
        if places != self._flat[0]:  # a script may have given a parameter other memory
            fits = self._uniform and all(value.is_contiguous() for value in values)
            pairs = zip(values, self._shapes, strict=True)
            self._flat = places, [v.detach().view(shape) for v, shape in pairs] if fits else None
        return self._flat[1]

    def state(self, name: str) -> Tensor:
        """A matrix that starts at zero, lasts from step to step, and is saved in `state_dict`."""
        if name not in self._matrices:
            self.place(name, self.new())
        return self._matrices[name]

    def read(self) -> Tensor:
        """The parameters as the matrix x, to be changed in place and then committed."""
        for parameter, view in zip(self.values, self._x_views, strict=True):
            if self._uniform or parameter.dtype == self.dtype:
                view.copy_(parameter)
            else:  # keep the digits that a narrow parameter drops, unless the script changed it
                view.copy_(torch.where(view.to(parameter.dtype) == parameter, view, parameter))
        return self._x

    @functools.cached_property
    def _x(self) -> Tensor:
        return self.state("x")

    @functools.cached_property
    def _x_views(self) -> list[Tensor]:
        return self.as_parameters(self._x)

    @functools.cached_property
    def pieces(self) -> list[Piece]:
        found = []
        for span in self.spans:
            for slot, place in zip(span.slots, span.parts, strict=True):
                first, size = self.edges[slot], self.edges[slot + 1] - self.edges[slot]
                for run in runs(size, CACHED_ENTRIES):
                    columns = slice(first + run.start, first + run.stop)
                    found.append(Piece(span.group, place, slot, run, columns))
        return found

    @functools.cached_property
    def passes(self) -> list[Piece]:
        """`pieces` on a CPU. Elsewhere a call costs more than a pass, so they are whole tensors."""
        return self.pieces if self.device_type == "cpu" else joined(self.pieces)

    @contextlib.contextmanager
    def in_place(self) -> Iterator[list[Tensor]]:
        """The parameters as `[local agents, ...]` each, to be changed where they lie.

        Narrow or transposed ones are changed in x, which keeps their lost digits, and written back.
        """
        values = self.values
        if self._uniform and all(value.is_contiguous() for value in values):
            pairs = zip(self.parameters, values, strict=True)
            yield [own.detach() if is_stacked(p) else own.detach()[None] for p, own in pairs]
            return
        yield self.split(self.read())
        self.write()

    def read_plus(self, change: Tensor, scale: Scale = None) -> Tensor:
        """`read() + scale · change`, in one call if the parameters are one matrix."""
        if scale is None and self._is_matrix and self._uniform:
            return torch.add(self.parameters[0], change, out=self._x)
        return self.add(self.read(), change, scale)

    def descend(self, x: Tensor, direction: Tensor, scale: Scale = None) -> Tensor:
        """`x −= lr · scale · direction` in place, with each group's own lr."""
        for span in self.spans:
            self.add(span.of(x), span.of(direction), scale, -float(span.group["lr"]))
        return x

    def over_lr(self, move: Tensor, scale: Scale = None) -> Tensor:
        """`move / (lr · scale)` as a new matrix, which `descend` would turn into `−move`."""
        direction = self.add(self.new(), move, None if scale is None else 1 / scale)
        for span in self.spans:
            span.of(direction).div_(float(span.group["lr"]) or math.inf)
        return direction

    def commit(self, scale: Scale | Tensor = None) -> None:
        """Apply each group's prox to x, with the step `lr · scale`, and set the parameters to x.

        `scale` may also be a matrix like x. It must be level within each parameter, unless the
        prox is entrywise.
        """
        for span in self.spans:
            if (prox := span.group["prox"]) is not None:
                views = self._views["x"][span.slots.start : span.slots.stop]
                apply_prox(prox, span.of(self._x), views, self._prox_step(span, scale))
        self.write()

    def write(self) -> None:
        for slot, parameter in enumerate(self.values):
            parameter.copy_(self._x_views[slot])

    def discard(self) -> None:
        """Set x back to the parameters, in place of committing it."""
        for parameter, view in zip(self.values, self._x_views, strict=True):
            view.copy_(parameter)

    def follow_momentum(self, matrix: Tensor) -> Tensor:
        """Scale, in place, what is proportional to the last gradient, if the momentum has moved."""
        for span in self.spans:
            if span.gain_change != 1:
                span.of(matrix).mul_(span.gain_change)
        return matrix

    def preconditioned(self, gradient: Tensor) -> Tensor:
        """A group's `entry_steps` multiply lr entry by entry, alike at all agents."""
        scaled = gradient
        for span in self.spans:
            if "entry_steps" in span.group:
                scaled = gradient.clone() if scaled is gradient else scaled
                span.of(scaled).mul_(span.group["entry_steps"].to(gradient))
        return scaled

    def add(self, x: Tensor, change: Tensor, scale: Scale = None, factor: float = 1.0) -> Tensor:
        """`x += factor · scale · change` in place."""
        if scale is None or self.count == 1:
            return x.add_(change, alpha=factor if scale is None else factor * float(scale[0]))
        return x.addcmul_(change, column_of(scale, x), value=factor)

    def new(self) -> Tensor:
        return torch.zeros(self.count, self.width, dtype=self.dtype, device=self.device)

    def like(self) -> Tensor:
        """A matrix's shape, dtype and device, without its memory."""
        return torch.zeros((), dtype=self.dtype, device=self.device).expand(self.count, self.width)

    def names(self) -> list[str]:
        return list(self._matrices)

    def has(self, name: str) -> bool:
        return name in self._matrices

    @property
    def has_prox(self) -> bool:
        return any(group["prox"] is not None for group in self.groups)

    @property
    def has_entry_steps(self) -> bool:
        return any("entry_steps" in group for group in self.groups)

    def split(self, matrix: Tensor) -> list[Tensor]:
        """A view of `matrix` per parameter, with the agents' dimension."""
        return [
            matrix[..., start:stop].view(*matrix.shape[:-1], *own_shape(parameter))
            for parameter, (start, stop) in zip(
                self.parameters, itertools.pairwise(self.edges), strict=True
            )
        ]

    def flat(self, matrix: Tensor) -> list[Tensor]:
        """A view of `matrix` per parameter, as `[local agents, entries]`."""
        return list(matrix.tensor_split(self.edges[1:-1], dim=1))

    def as_parameters(self, matrix: Tensor) -> list[Tensor]:
        """A view of `matrix` per parameter, in its shape."""
        views = zip(self.parameters, self.split(matrix), strict=True)
        return [view if is_stacked(parameter) else view[0] for parameter, view in views]

    def place(self, name: str, matrix: Tensor) -> Tensor:
        """Keep the state `name` in the zeroed `matrix`, taking over any values that it has."""
        self._matrices[name], self._views[name] = matrix, self.split(matrix)
        for parameter, view in zip(self.parameters, self._views[name], strict=True):
            start = local(parameter) if name in _POINTS else None
            held = self._state[parameter].get(name, start)
            if held is not None:
                view.copy_(held)
            self._state[parameter][name] = view
        return matrix

    def place_the_rest(self) -> None:
        """Give any state that was loaded a matrix, if the method has not."""
        names = [name for parameter in self.parameters for name in self._state[parameter]]
        for name in dict.fromkeys(names):
            if name != "local":
                self.state(name)

    def is_current(self, groups: list[Group], state: dict[Tensor, Any]) -> bool:
        """Whether the groups, parameters and state are still the ones that were laid out."""
        if state is not self._state or self._layout != self._layout_of(groups):
            return False
        for slot, parameter in enumerate(self.parameters):
            held = state[parameter]
            for name, views in self._views.items():
                if held.get(name) is not views[slot]:
                    return False
        return True

    def each(self) -> Iterator[tuple[Group, int, Tensor]]:
        values = self.values
        for span in self.spans:
            for slot in span.slots:
                yield span.group, slot, values[slot]

    @staticmethod
    def _layout_of(groups: list[Group]) -> list[Any]:
        return [
            (id(group), id(p), p.dtype, p.shape, p.is_cpu or p.device)
            for group in groups
            for p in group["params"]
            if is_trained(p)
        ]

    def _prox_step(self, span: Span, scale: Scale | Tensor) -> float | Tensor:
        """A number, a column with a step per agent, or a matrix with one per entry."""
        # Momentum magnifies a steady gradient. The prox step must grow alike, or the method would
        # minimize s + (1 − momentum) r.
        step: Any = float(span.group["lr"]) * span.gain
        if isinstance(scale, Tensor):
            step = step * span.of(scale)
        elif scale is not None:
            step = step * float(scale[0]) if self.count == 1 else column_of(step * scale, self._x)
        if "entry_steps" in span.group:
            step = (step * span.group["entry_steps"].to(self._x)).expand(self.count, -1)
        return step
