"""Messages between two ranks on torch.distributed, with a deadline and a named failure.

It knows ranks and not graphs, and only `network` imports it.
"""

from .endpoint import Transport

__all__ = ["Transport"]  # pickles of 0.1.0 name it here
