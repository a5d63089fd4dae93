"""Runs an exact method to a checked optimum, and chooses every constant on the way."""

from .script import solve
from .solver import Solver
from .term import Term
from .verdict import Solution

__all__ = ["Solution", "Solver", "Term", "solve"]
