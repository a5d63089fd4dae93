"""Parameters and state as matrices with a row per agent: their layout, saving and rescaling.

It imports no other room of `optim`.
"""

from .parameters import is_own, is_trained, own_shape, shared_groups
from .pieces import Piece
from .progress import Progress
from .repair import PresentAgents
from .rescaling import follow_lr, follow_momentum
from .rows import Group, Rows, Scale
from .saving import RUNNING, plain
