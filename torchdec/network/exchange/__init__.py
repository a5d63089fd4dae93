"""One round of messages along the graph's arcs: routes, buffers, channels and codecs.

It imports `transport` and `collectives`. Optimizers reach it through `Router`.
"""

from .channel import Channel, column_of
from .codecs import Compression, Gains
from .compressed_channel import CompressedChannel
from .round_buffers import RoundBuffers, Traffic
from .router import Router
