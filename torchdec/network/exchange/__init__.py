"""One round of messages along the graph's arcs: routes, buffers, channels and codecs.

It imports `transport`. Optimizers reach it through `Router`.
"""

from .all_ranks import AllRanks
from .channel import Channel, Differences, column_of
from .codecs import Compression, Gains
from .compressed_channel import CompressedChannel
from .deceived_channel import open_channel
from .rank_sum import RankSum, hops_for
from .round_buffers import RoundBuffers, Traffic
from .router import Router
