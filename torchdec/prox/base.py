"""What the operators share: their arguments, and arithmetic on one row per agent."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import number_in
from .._devices import float64_home
from ..errors import InputError

Step = float | Tensor


def as_data(name: str, value: Any) -> Tensor:
    try:
        tensor = value.detach() if torch.is_tensor(value) else torch.tensor(np.array(value, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a tensor, but is {value!r}.") from error
    return tensor.to(float64_home(tensor.device)).to(torch.float64, copy=True)


class Scalar:
    """A number for all agents, or one for each."""

    def __init__(self, name: str, value: Any, low: float = 0.0, ends: str = "[)") -> None:
        self.name = name
        data = as_data(name, value)
        if data.numel() == 0 or data.numel() != max(data.shape[:1], default=1):
            raise InputError(
                f"{name} must be a number or have one entry per local agent, but has shape "
                f"{list(data.shape)}."
            )
        for extreme in (data.min(), data.max()):
            number_in(name, extreme.item(), low, math.inf, ends)
        self.data: float | Tensor = data.flatten() if data.ndim else data.item()

    def like(self, v: Tensor) -> float | Tensor:
        """The value, ready to broadcast against `v`."""
        if isinstance(self.data, float):
            return self.data
        if len(self.data) != len(v):
            raise InputError(
                f"{self.name} has {len(self.data)} entries, but this process hosts {len(v)} "
                "agents. Index all agents' values with [network.local]."
            )
        return self.data.to(v).view(-1, *[1] * (v.ndim - 1))

    def __repr__(self) -> str:
        return repr(self.data) if isinstance(self.data, float) else "<one per agent>"


class EntryWeights(Scalar):
    """A `Scalar` that may also have a number for each entry, with or without a row per agent."""

    def __init__(self, name: str, value: Any, low: float = 0.0, ends: str = "[)") -> None:
        self.name, data = name, as_data(name, value)
        if not data.numel():
            raise InputError(f"{name} is empty. Give a number.")
        for extreme in (data.min(), data.max()):
            number_in(name, extreme.item(), low, math.inf, ends)
        self.data = data if data.ndim else data.item()

    def is_per_agent(self, shape: torch.Size) -> bool:
        """On a parameter of `[local agents, *shape]`. It wins where both readings fit."""
        data: Any = self.data
        return data.numel() == len(data) == shape[0]

    def like(self, v: Tensor) -> float | Tensor:
        if isinstance(data := self.data, float):
            return data
        if self.is_per_agent(v.shape):
            if data.shape == v.shape[1:] and (data != data[0]).any():
                warnings.warn(
                    f"{self.name} has {len(v)} entries, and is read as one for each of this "
                    f"process's {len(v)} agents. To say so, give it the shape "
                    f"{[len(v), *[1] * data.ndim]}. For one per entry, give {[1, *data.shape]}.",
                    stacklevel=2,
                )
            return data.to(v).view(-1, *[1] * (v.ndim - 1))
        if data.shape not in (v.shape[1:], (1, *v.shape[1:]), v.shape):
            raise InputError(
                f"{self.name} has {data.numel()} entries in the shape {list(data.shape)}, but this "
                f"process hosts {len(v)} agents with a parameter of shape {list(v.shape[1:])}. "
                "Give one number, one for each local agent, or one for each entry. Index all "
                "agents' values with [network.local], and give each shape of parameter its own "
                "group and prox."
            )
        return data.to(v).expand_as(v)

    def __repr__(self) -> str:
        return repr(self.data) if isinstance(self.data, float) else f"<{list(self.data.shape)}>"


class Point:
    """A point for all agents, or one for each."""

    def __init__(self, name: str, value: Any, *, finite: bool = True) -> None:
        self.name = name
        self.data = as_data(name, value)
        if (~self.data.isfinite() if finite else self.data.isnan()).any():
            raise InputError(f"{name} holds NaN or infinity. Replace those entries.")

    def like(self, v: Tensor) -> Tensor:
        if self.data.shape not in ((), v.shape[1:], v.shape):
            raise InputError(
                f"{self.name} has shape {list(self.data.shape)}, but must be {list(v.shape[1:])} "
                f"like the parameter, or {list(v.shape)} with a row per local agent. Give each "
                "shape of parameter its own group and prox."
            )
        return self.data.to(v).expand_as(v)

    def __repr__(self) -> str:
        return repr(self.data.tolist()) if self.data.numel() <= 8 else f"<{list(self.data.shape)}>"


class Prox:
    """An operator: its prox as `__call__`, and its `value`."""

    entrywise = False  # whether r is a sum over entries, so that each may have its own step
    is_constraint = False

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        raise NotImplementedError

    def value(self, x: Tensor) -> Tensor:
        """Each agent's `r_i`, of shape `[local agents]`."""
        raise NotImplementedError

    def __add__(self, other: Any) -> "Prox":
        """The sum of `L1`, `SquaredL2` or `ElasticNet` and a `Box` or `NonNegative`."""
        terms = sorted([self, other], key=lambda term: getattr(term, "is_constraint", False))
        kinds = [getattr(term, "is_constraint", None) for term in terms]
        if (
            kinds != [False, True]
            or not all(is_convex(k) and is_entrywise(k) for k in terms)
            or isinstance(terms[0], Constrained)
        ):
            raise InputError(
                f"The prox of {self!r} + {other!r} is not known. Add L1, SquaredL2 or ElasticNet "
                "to Box or NonNegative. For any other sum, keep one as the prox, and give td.solve "
                "the other as td.Term(other, lambda: x)."
            )
        return Constrained(*terms)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({arguments})"


class Convex(Prox):
    """A convex term, whose minimizers a central solver can find."""


class Constrained(Convex):
    """An entrywise penalty within bounds. Its prox is the penalty's, cut to those bounds."""

    entrywise = True

    def __init__(self, penalty: Prox, constraint: Prox) -> None:
        self.penalty, self.constraint = penalty, constraint

    def __call__(self, v: Tensor, step: Step) -> Tensor:
        return self.constraint(self.penalty(v, step), step)

    def value(self, x: Tensor) -> Tensor:
        return self.penalty.value(x) + self.constraint.value(x)


def is_convex(prox: Any) -> bool:
    return prox is None or isinstance(prox, Convex)


def is_entrywise(prox: Any) -> bool:
    return prox is None or getattr(prox, "entrywise", False)


def common_form(prox: Any, shape: torch.Size, agents: int) -> str | None:
    """A text that identifies `r_i` on parameters of `shape`, if all these local agents have one."""
    if not isinstance(prox, Prox):
        return None
    if isinstance(prox, Constrained):
        forms = [common_form(term, shape, agents) for term in vars(prox).values()]
        return None if None in forms else " + ".join(map(str, forms))
    words = [type(prox).__name__]
    for argument in vars(prox).values():
        data = getattr(argument, "data", argument)
        if torch.is_tensor(data):
            is_per_agent = isinstance(argument, Scalar) and data.numel() == len(data) == agents
            if is_per_agent or data.shape not in ((), shape):
                if not (data == data[0]).all():
                    return None
                data = data[0]
            data = data.item() if data.numel() == 1 else data.tolist()
        words.append(repr(data))
    return " ".join(words)


def total(x: Tensor) -> Tensor:
    """Each agent's sum, shaped to broadcast against `x`."""
    return x.reshape(len(x), -1).sum(1).view(-1, *[1] * (x.ndim - 1))


def norm(x: Tensor) -> Tensor:
    return total(x * x).sqrt()


def soft_threshold(v: Tensor, threshold: Step) -> Tensor:
    return v - v.clamp(-threshold, threshold)  # type: ignore[arg-type]


def shrink(v: Tensor, length: Tensor, by: Step) -> Tensor:
    """`v`, whose length is `length`, shortened by `by` or to zero."""
    return v * torch.where(length > by, 1 - by / length, 0)


def per_agent(step: Step, v: Tensor, name: str) -> Step:
    """A step for an operator that couples a parameter's entries, and so has one per agent."""
    if not torch.is_tensor(step):
        return step
    rows = step.expand_as(v).reshape(len(v), -1)
    if step.numel() > 1 and step.shape[-1] > 1 and (rows != rows[:, :1]).any():
        raise InputError(
            f"{name} needs one step per agent, but step has shape {list(step.shape)}. "
            f"Shape it {[len(v), *[1] * (v.ndim - 1)]}."
        )
    return rows[:, 0].view(-1, *[1] * (v.ndim - 1))
