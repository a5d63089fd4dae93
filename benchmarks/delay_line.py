"""Hold every frame between pairs of tap devices back for a fixed time, as a long link would.

python benchmarks/delay_line.py MILLISECONDS MBITS TAP TAP [TAP TAP ...]

Frames into the first tap of a pair also queue for a line of MBITS a second, unless that is 0.

It serves kernels that lack netem. Segments pass whole, as they do through a network card with
offloading, so that long messages cost little CPU and none of their frames are dropped.
"""

import fcntl
import heapq
import itertools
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


def carry(seconds: float, bits_per_second: float, taps: list[int]) -> None:
    other_end = {tap: taps[place ^ 1] for place, tap in enumerate(taps)}
    free_at = dict.fromkeys(taps[::2] if bits_per_second else [], 0.0)
    held: list[tuple[float, int, int, bytes]] = []
    order = itertools.count()
    while True:
        patience = max(held[0][0] - time.monotonic(), 0) if held else None
        for tap in select.select(taps, [], [], patience)[0]:
            frame, sent = os.read(tap, 2**17), time.monotonic()
            if tap in free_at:
                sent = free_at[tap] = max(sent, free_at[tap]) + 8 * len(frame) / bits_per_second
            heapq.heappush(held, (sent + seconds, next(order), other_end[tap], frame))
        while held and held[0][0] <= time.monotonic():
            os.write(*heapq.heappop(held)[2:])


if __name__ == "__main__":
    milliseconds, mbits, *names = sys.argv[1:]
    carry(float(milliseconds) / 1000, float(mbits) * 1e6, [open_tap(name) for name in names])
