"""Long messages between the ranks of one machine, copied straight into the receiver's memory.

The receiver posts its receive as ever, into a buffer that it shares. A sender that finds the
buffer open for its round fills it, and sends only the message's first entry, which gloo accepts.
Otherwise it sends the whole message. So nothing is waited for, and failures show as on sockets.
"""

import contextlib
import hashlib
import os
import secrets
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

# Below this, a message costs the kernel too little to matter.
LEAST_SHARED_BYTES = 2**20
_MOST_OWN = 128  # each holds a file descriptor
_own: weakref.WeakSet["SharedBuffer"] = weakref.WeakSet()


class SharedBuffer:
    """A header, then `data`. The header has the open tag, and each rank's start and length."""

    def __init__(self, descriptor: int, ranks: int) -> None:
        size, path = os.fstat(descriptor).st_size, f"/proc/self/fd/{descriptor}"
        whole = torch.from_file(path, shared=True, size=size, dtype=torch.uint8, device="cpu")
        header, self.data = whole.tensor_split([_header_bytes(ranks)])
        numbers = header.view(torch.int64).numpy()
        self._tag, self._places = numbers[:1], numbers[1 : 1 + 2 * ranks].reshape(ranks, 2)

    def open_for(self, tag: int, receives: Sequence[tuple[int, torch.Tensor]]) -> None:
        """Let each of these ranks fill its view of `data`. The owner must be done with them."""
        for rank, rows in receives:
            self._places[rank] = rows.data_ptr() - self.data.data_ptr(), rows.nbytes
        self._tag[0] = tag

    def place_for(self, tag: int, rank: int, message: torch.Tensor) -> torch.Tensor | None:
        """Where `rank` may put this message, if it may."""
        if self._tag[0] != tag or self._places[rank, 1] != message.nbytes:
            return None
        start = int(self._places[rank, 0])
        return self.data[start : start + message.nbytes].view(message.dtype).view(message.shape)


class SameMachine:
    """The ranks whose memory this one can open. Without Linux's `/proc`, there are none."""

    def __init__(self, rank: int, identities: list[Any]) -> None:
        """`identities` holds each rank's `machine_identity()`, or None."""
        self._identities, self._rank, own = identities, rank, identities[rank]
        self.ranks = {
            k for k, identity in enumerate(identities) if own and identity and identity[0] == own[0]
        }

    def create(self, name: str, size: int) -> SharedBuffer | None:
        """The memory has no path, so it ends with its processes, however they die."""
        if len(_own) >= _MOST_OWN:
            return None
        with contextlib.suppress(OSError, RuntimeError), contextlib.ExitStack() as on_failure:
            descriptor = os.memfd_create(self._title(self._rank, name))
            on_failure.callback(os.close, descriptor)
            os.ftruncate(descriptor, _header_bytes(len(self._identities)) + size)
            buffer = SharedBuffer(descriptor, len(self._identities))
            weakref.finalize(buffer, on_failure.pop_all().close)
            _own.add(buffer)
            return buffer
        return None

    def find(self, rank: int, name: str) -> SharedBuffer | None:
        """The buffer that `rank` has created under this name, if it has."""
        target = f"/memfd:{self._title(rank, name)} (deleted)"
        with contextlib.suppress(OSError, RuntimeError):
            for link in Path(f"/proc/{self._identities[rank][1]}/fd").iterdir():
                if _target_of(link) == target:
                    descriptor = os.open(link, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY)
                    try:  # the owner may have closed it, and opened another file, in between
                        if _target_of(Path(f"/proc/self/fd/{descriptor}")) == target:
                            return SharedBuffer(descriptor, len(self._identities))
                    finally:
                        os.close(descriptor)
        return None

    def _title(self, rank: int, name: str) -> str:
        return f"torchdec-{self._identities[rank][2]}-{name}"


def machine_identity() -> list[Any] | None:
    """This process's machine, its id, and a token that sets its buffers apart from all others.

    Network namespaces count as machines, so that emulated hosts keep to their links.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        spaces = [os.readlink(f"/proc/self/ns/{kind}") for kind in ("net", "pid")]
    except OSError:
        return None
    machine = hashlib.sha256(repr([boot, spaces, os.getuid()]).encode()).hexdigest()
    return [machine, os.getpid(), secrets.token_hex(8)] if hasattr(os, "memfd_create") else None


def _header_bytes(ranks: int) -> int:
    return -(-8 * (1 + 2 * ranks) // 4096) * 4096


def _target_of(link: Path) -> str | None:
    try:
        return os.readlink(link)
    except OSError:
        return None
