"""Messages between two ranks on torch.distributed, with a deadline and a named failure.

It knows ranks and not graphs, and only `network` imports it.
"""

from .endpoint import STEPS, Label, Transport  # pickles of 0.1.0 name it here
from .messages import Exchange, finish_at_exit, message_tag
from .process_group import (
    DEFAULT_TIMEOUT,
    LEAST_START_TIMEOUT,
    find_group,
    is_alone,
    is_mesh,
    may_share_memory,
    place_from_environment,
)
from .shared_memory import LEAST_SHARED_BYTES, SameMachine, SharedBuffer, machine_identity
