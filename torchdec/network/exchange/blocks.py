"""Runs of a long row's columns, so that buffers and temporaries need not be as long as the row."""

import math

CACHED_ENTRIES = 2**18  # of one agent, for which a step's passes over them stay in the cache
_LEAST_MESSAGE = 2**20  # entries; each further message costs a latency
MOST_MESSAGES = 16


def runs(width: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, width)) for start in range(0, width, length)]


def message_blocks(width: int, most: int = MOST_MESSAGES) -> list[slice]:
    """The columns of a long row's messages: of about equal length, with the longest first."""
    count = min(math.ceil(width / _LEAST_MESSAGE), most, MOST_MESSAGES)
    return runs(width, math.ceil(width / count))
