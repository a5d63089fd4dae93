"""Parameters and state as matrices with a row per agent: their layout, saving and rescaling.

It imports no other room of `optim`.
"""

from .edits import EditWatch
from .freezing import average_newly_frozen
from .parameters import any_trained, is_own, is_trained, own_shape, shared_groups, with_agents
from .pieces import Piece
from .progress import Progress
from .repair import PresentAgents
from .rescaling import follow_lr, follow_momentum
from .rows import Group, Rows, Scale, Span
from .saving import RUNNING, plain
