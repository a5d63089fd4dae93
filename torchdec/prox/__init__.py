"""Proximal operators, batched over agents.

`prox(v, step)` returns, for each agent i, the x that minimizes `r_i(x) + ‖x − v_i‖² / (2 step)`.
`v` is one parameter, `[local agents, *shape]`; `step` is a number or broadcasts against `v`.
`prox.value(x)` gives each agent's `r_i(x_i)`.

A scalar argument is a number, or a tensor with one entry per local agent. A point argument is
`[*shape]` or `[local agents, *shape]`. The weights of a penalty that is a sum over entries may be
either, so each entry can have its own. A weight that fits both readings is taken as one per agent,
with a warning.

It imports no other package.
"""

from .convex import L1, Distance, ElasticNet, GroupLasso, Hinge, NuclearNorm, SquaredL2
from .nonconvex import L0, MCP, SCAD, Lq
from .sets import Ball, Box, HalfSpace, Hyperplane, L1Ball, NonNegative, Simplex

__all__ = [
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "Ball",
    "Box",
    "Distance",
    "ElasticNet",
    "GroupLasso",
    "HalfSpace",
    "Hinge",
    "Hyperplane",
    "L1Ball",
    "Lq",
    "NonNegative",
    "NuclearNorm",
    "Simplex",
    "SquaredL2",
]
