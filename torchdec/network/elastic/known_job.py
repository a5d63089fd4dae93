"""What a rank knows of its job before it has heard from anyone."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field

from ...errors import CommunicationError

Roster = list[list[str]]  # each site's name and address, in the order of their ranks


def roster_digest(sites: Roster) -> str:
    return hashlib.sha256(repr(sites).encode()).hexdigest()[:12] if sites else ""


@dataclass
class KnownJob:
    """Without `sites`, the environment says where the rank is.

    Attributes:
        job: The job's token, from an earlier life.
        addresses: Where its ranks were then.
        outgrown: A set-up of the job that no longer fits this rank's data.
        least: The fewest ranks that may go on without the others.
        begins_anew: If so, the rank joins a job only if a majority is still running it.
        is_waiting: Called again and again while the rank waits for a job to start.
    """

    job: str | None = None
    addresses: list[str] = field(default_factory=list)
    sites: Roster = field(default_factory=list)
    site: str = ""
    outgrown: str | None = None
    least: int = 1
    begins_anew: bool = False
    is_waiting: Callable[[], None] = lambda: None


class GaveUp(CommunicationError):
    """The other ranks did not come in time."""
