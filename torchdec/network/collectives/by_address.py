"""Small messages between sites that count only if they come from the sender's listed address.

gloo learns its peers' addresses from a store that every member can write to. The tunnel, however,
lets a packet bear a site's address only if that site's key has signed it.
"""

import contextlib
import json
import socket
import time
from collections.abc import Callable
from typing import Any

from ...errors import CommunicationError
from ..summaries import Summary
from ..transport import Transport

_PATIENCE = 10.0  # seconds
_MOST_BYTES = 2**16


def swap_by_address(
    transport: Transport,
    peers: list[int],
    data: bytes,
    gather: Callable[[Summary, Any], list[Any]],
) -> dict[int, Any]:
    """Send JSON to each peer and return theirs. `gather` is `Collective.values`."""
    hosts, own = transport.hosts, transport.hosts[transport.rank]
    family = socket.AF_INET6 if ":" in own else socket.AF_INET
    try:
        with socket.create_server((own, 0), family=family, backlog=1024) as listener:
            told = gather(Summary.MACHINE, listener.getsockname()[1])
            ports = dict(zip(transport.present, told, strict=True))
            for peer in peers:
                with socket.create_connection(
                    (hosts[peer], ports[peer]), _PATIENCE, (own, 0)
                ) as to:
                    to.sendall(b"[%d,%s]" % (transport.rank, data))
            gather(Summary.SIGNALS, None)  # a site that has died shows here, with no wait
            return receive_from(listener, {peer: hosts[peer] for peer in peers})
    except OSError as error:
        raise CommunicationError(f"A neighbour could not be reached directly: {error}.") from error


def receive_from(listener: socket.socket, hosts: dict[int, str]) -> dict[int, Any]:
    """One value from each of these ranks. Whatever comes from another address is ignored."""
    found: dict[int, Any] = {}
    deadline = time.monotonic() + _PATIENCE
    while len(found) < len(hosts):
        listener.settimeout(max(deadline - time.monotonic(), 0.001))
        link, (source, *_) = listener.accept()
        with link, link.makefile("rb") as stream, contextlib.suppress(ValueError, TypeError):
            link.settimeout(_PATIENCE)
            rank, value = json.loads(stream.read(_MOST_BYTES) if source in hosts.values() else b"")
            if hosts.get(rank) == source:
                found[rank] = value
    return found
