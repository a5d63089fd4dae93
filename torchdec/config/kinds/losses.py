"""The losses that a config can name, each giving one number per example."""

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from ...errors import InputError
from ...targets import Classes, Quantity, Target
from ..sections import Choice


def cross_entropy() -> Target:
    """For any number of classes, with an output for each."""
    return Classes(lambda out, y: F.cross_entropy(out, y, reduction="none"), 0.5)


def logistic() -> Target:
    """For two classes, with one output that is positive for the second."""
    return Classes(lambda out, y: F.softplus(out[:, 0] * (1 - 2 * y), threshold=50), 0.25, True)


def least_squares() -> Target:
    """Half the square of the error, for a quantity."""
    return Quantity(lambda out, y: (out - y.view_as(out)).square().sum(1) / 2, 1.0)


def huber(delta: Annotated[float, Field(gt=0)] = 1.0) -> Target:
    """Half the square of an error up to `delta`, and linear beyond it."""
    return Quantity(
        lambda o, y: F.huber_loss(o, y.view_as(o), reduction="none", delta=delta).sum(1), 1.0
    )


KINDS: dict[str, Callable[..., Any]] = {
    build.__name__: build for build in (cross_entropy, logistic, least_squares, huber)
}


@dataclass(frozen=True, kw_only=True)
class LossKeys:
    """The keys that every loss takes.

    Attributes:
        class_weights: `balanced` weighs each class as scikit-learn does, by the counts over all
            agents. It may also give a weight for each label, as in `{ill: 3}`. The test loss is not
            weighted.
    """

    class_weights: Literal["balanced"] | dict[Any, Annotated[float, Field(ge=0)]] | None = None


@dataclass(frozen=True, kw_only=True)
class OwnKeys(LossKeys):
    """The keys of a loss of your own.

    Attributes:
        classify: Whether its targets are classes. By default a trial call tells.
        curvature: A bound on the second derivative of a convex loss, which gives a linear model
            `lr: auto`.
    """

    classify: bool | None = None
    curvature: Annotated[float, Field(gt=0)] | None = None


def build_target(choice: Choice) -> Target:
    if isinstance(function := choice.build(), Target):
        return function
    if not callable(function):
        raise InputError(f"loss must be a function of outputs and targets, but is {function!r}.")
    if hasattr(function, "reduction"):
        function = copy.copy(function)
        function.reduction = "none"
    elif "reduction" in inspect.signature(function).parameters:
        function = functools.partial(function, reduction="none")
    classify = choice.shared.classify
    classify = _takes_classes(function) if classify is None else classify
    kind = Classes if classify else Quantity
    return kind(_PerExample(function, str(choice.name)), choice.shared.curvature or 0.0)


def _takes_classes(function: Any) -> bool:
    def runs(targets: Tensor) -> bool:
        weights = getattr(function, "weight", None)
        try:
            function(torch.ones(2, 3 if weights is None else len(weights)), targets)
        except Exception:  # it is the user's code
            return False
        return True

    return runs(torch.tensor([0, 1])) and not runs(torch.tensor([0.5, 1.5]))


class _PerExample:
    """The user's loss, whether it wants flat targets or columns, and gives a mean or not."""

    def __init__(self, function: Any, name: str) -> None:
        self._function, self._name = function, name
        self._form: Callable[[Tensor, Tensor], Tensor] | None = None

    def __call__(self, out: Tensor, y: Tensor) -> Tensor:
        if self._form is None:
            rows = torch.zeros(out.shape[1] + 2, dtype=torch.long)  # no other size is this one
            self._form = self._find_form(out.detach()[rows], y[rows])
        return self._form(out, y).reshape(len(out), -1).sum(1)

    def _find_form(self, out: Tensor, y: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        def in_columns(out: Tensor, y: Tensor) -> Tensor:
            return self._function(out, y.view_as(out) if y.is_floating_point() else y)

        fault: object = None
        for form in (in_columns, self._function):
            try:
                shape = form(out, y).shape
                if not shape:  # a mean over the batch
                    form = torch.vmap(lambda o, t, form=form: form(o[None], t[None]))
                    shape = form(out, y).shape
                if shape in (out.shape, out.shape[:1]):
                    return form
                fault = f"it gives the shape {list(shape)}"
            except Exception as error:  # it is the user's code
                fault = repr(error)
        raise InputError(
            f"The loss {self._name} fails on outputs of shape {list(out.shape)} and their targets: "
            f"{fault}. Return a number per example, and check loss.classify."
        )
