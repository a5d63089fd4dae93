"""Hold every frame between pairs of tap devices back for a fixed time, as a long link would.

python benchmarks/delay_line.py MILLISECONDS TAP TAP [TAP TAP ...]

It serves kernels that lack netem. Segments pass whole, as they do through a network card with
offloading, so that long messages cost little CPU and none of their frames are dropped.
"""

import collections
import fcntl
import os
import select
import struct
import sys
import time

# From linux/if_tun.h.
_SET_INTERFACE, _SET_OFFLOAD = 0x400454CA, 0x400454D0
_TAP, _NO_PACKET_INFO, _OFFLOAD_HEADER = 0x2, 0x1000, 0x4000
_CHECKSUMS, _TCP_SEGMENTS = 0x1, 0x2


def open_tap(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR)
    flags = _TAP | _NO_PACKET_INFO | _OFFLOAD_HEADER
    fcntl.ioctl(tap, _SET_INTERFACE, struct.pack("16sH22x", name.encode(), flags))
    fcntl.ioctl(tap, _SET_OFFLOAD, _CHECKSUMS | _TCP_SEGMENTS)
    return tap


def carry(seconds: float, taps: list[int]) -> None:
    other_end = {tap: taps[place ^ 1] for place, tap in enumerate(taps)}
    held: collections.deque[tuple[float, int, bytes]] = collections.deque()
    while True:
        patience = max(held[0][0] - time.monotonic(), 0) if held else None
        for tap in select.select(taps, [], [], patience)[0]:
            held.append((time.monotonic() + seconds, other_end[tap], os.read(tap, 2**17)))
        while held and held[0][0] <= time.monotonic():
            os.write(*held.popleft()[1:])


if __name__ == "__main__":
    carry(float(sys.argv[1]) / 1000, [open_tap(name) for name in sys.argv[2:]])
