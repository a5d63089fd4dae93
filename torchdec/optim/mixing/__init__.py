"""What a method calls to reach its neighbours. `Neighbours` hands out the other classes.

It imports `state`, `tuning` and `network.exchange`.
"""

from .exact_mean import ExactMean
from .matrix_link import MatrixLink
from .neighbours import Neighbours
from .polynomial_link import PolynomialLink
from .relay_sum import RelaySum
from .running_sums import RunningSums
from .state_links import PushSum, StateLink
from .tree_sum import TreeSum
