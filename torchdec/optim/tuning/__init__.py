"""Stability, steps and momentum on a graph, and which method suits which network.

It sends nothing, and imports `state` and `topology`.
"""

from .analysis import Analysis
from .momentum import Loop
from .round_momentum import RoundMomentum
from .rounds import MixingPolynomial, check_rounds, mixing_polynomial
from .steps import auto_momentum, step_limit
from .suitability import METHODS, Traits, check_network, check_setting, methods_with, refuse, suits
