"""The losses that a config can name, each giving one number per example."""

import contextlib
import copy
import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from ...errors import InputError
from ...targets import Classes, Counts, Quantity, Survival, Target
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


def cox() -> Target:
    """Proportional hazards, with `data.time`, and with the event in `data.target`.

    Each agent has its own baseline hazard, and tied times follow Efron's rule.
    """
    return Survival()


def poisson() -> Target:
    """For counts, or with `data.exposure` for rates. The output is the logarithm of the rate."""
    return Counts()


KINDS: dict[str, Callable[..., Any]] = {
    build.__name__: build for build in (cross_entropy, logistic, least_squares, huber, cox, poisson)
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
            with warnings.catch_warnings(action="ignore"):  # of shapes that only this trial has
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
        self._whole: Any = None  # the form that gives one number for a batch, if it does
        self._is_coupled = False

    def __call__(self, out: Tensor, y: Tensor) -> Tensor:
        if self._form is None:
            rows = torch.zeros(out.shape[1] + 2, dtype=torch.long)  # no other size is this one
            self._form = self._find_form(out.detach()[rows], y[rows])
            self._require_rows_apart(self._form, out.detach(), y)
        return self._form(out, y).reshape(len(out), -1).sum(1)

    def _require_rows_apart(self, form: Any, out: Tensor, y: Tensor) -> None:
        """Agents' rows are padded and joined, so a row's loss may depend on no other."""
        y = y[torch.linspace(0, len(y) - 1, out.shape[1] + 4).long()]
        out = torch.arange(len(y) * out.shape[1]).sin().to(out).view(len(y), -1) / 4 + 0.5
        with torch.no_grad(), contextlib.suppress(RuntimeError, ValueError):
            each = form(out, y).reshape(len(y), -1).sum(1)
            halves = [form(out[own], y[own]) for own in (slice(2), slice(2, None))]
            is_apart = torch.allclose(
                torch.cat(halves).reshape(len(y), -1).sum(1), each, 1e-2, 1e-4, True
            )
            if self._whole is not None:
                whole = self._whole(out, y)
                shares = (1, 1 / len(y), 1 / out.numel())
                is_apart &= any(
                    torch.allclose(whole, each.sum() * s, 1e-2, 1e-4, True) for s in shares
                )
            self._is_coupled = not is_apart
        if self._is_coupled:
            raise InputError(
                f"The loss {self._name} of several rows is not the sum or the mean of each row's "
                "own. Return a number per example that depends on no other. For survival times, "
                "set loss: cox."
            )

    def _find_form(self, out: Tensor, y: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        def in_columns(out: Tensor, y: Tensor) -> Tensor:
            return self._function(out, y.view_as(out) if y.is_floating_point() else y)

        fault: object = None
        for form in (in_columns, self._function):
            self._whole = None
            try:
                shape = form(out, y).shape
                if not shape:  # a mean over the batch
                    self._whole = form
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
