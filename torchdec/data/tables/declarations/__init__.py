"""What the files declare of their columns, settled once for all sites: codes, order and event."""

from .codes import Codes
from .event import put_event_last, with_events

__all__ = ["Codes", "put_event_last", "with_events"]
