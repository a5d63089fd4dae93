"""The learning rate: its formula, and its course as a function of the step alone."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field

from ...errors import InputError
from ...optim.tuning import steps as rules

_SYMBOLS = ("L", "mu", "limit", "lambda_min")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
}


def constant(step: int, steps: int) -> float:
    """The step size stays as it is."""
    return 1.0


def cosine(step: int, steps: int) -> float:
    """The step size falls to 0 along half a cosine wave."""
    return (1 + math.cos(math.pi * step / steps)) / 2


def diminishing(
    step: int,
    steps: int,
    power: Annotated[float, Field(gt=0, le=1)] = 0.5,
    offset: Annotated[float, Field(ge=0)] = 0.0,
) -> float:
    """`lr / (k + offset)^power` at step k, as in the papers on subgradient methods."""
    return rules.diminishing(step, power, offset)


KINDS: dict[str, Callable[..., Any]] = {f.__name__: f for f in (constant, cosine, diminishing)}


def check_lr(value: Any) -> Any:
    if not isinstance(value, str) or value == "auto":
        return value
    try:
        return float(value)
    except ValueError:
        try:
            _evaluate(_parse(value), lambda symbol: math.nan)
        except (SyntaxError, KeyError, ArithmeticError) as error:
            raise ValueError(
                f"It must be a number, auto, or a formula of {', '.join(_SYMBOLS)}, such as 0.5/L"
            ) from error
    return value


def lr_of(formula: str, lookup: Callable[[str], float]) -> float:
    try:
        lr = _evaluate(_parse(formula), lookup)
    except (ZeroDivisionError, OverflowError):
        lr = math.inf
    if not 0 < lr < math.inf:
        raise InputError(f"optimizer.lr is {formula!r}, which comes to {lr:g}. Make it positive.")
    return lr


def _parse(formula: str) -> ast.expr:
    if len(formula) > 150:
        raise SyntaxError
    return ast.parse(formula.strip().replace("^", "**"), mode="eval").body


def _evaluate(node: ast.expr, lookup: Callable[[str], float]) -> float:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return float(number)
        case ast.Name(id=symbol) if symbol in _SYMBOLS:
            return lookup(symbol)
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_evaluate(operand, lookup))
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_evaluate(left, lookup), _evaluate(right, lookup))
    raise SyntaxError
