"""The papers' problems, each with a solution that does not come from torchdec's optimizers.

It imports `prox` and `network`.
"""

from .catalog import PROBLEMS
from .problem import Problem

__all__ = ["PROBLEMS", "Problem"]
