"""A method's arithmetic as pure functions, and the one driver that runs them, plainly or compiled.

A *formula* takes tiles of matrices and `n`, the step's numbers, and returns new tiles by name. It
works entry by entry, and knows nothing of messages, buffers or the size of a tile.
"""

from .arithmetic import Numbers, Results, plus, plus_product, plus_ratio, prox, sgd_direction
from .driver import Driver, RawGradients
from .tiles import by_parameter, per_agent
