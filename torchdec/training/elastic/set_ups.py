"""An elastic rank's attempts to run its job, each with a set-up of its own."""

from collections.abc import Callable
from typing import TypeVar

from ...errors import CommunicationError, TorchdecError
from ...network.collectives.collective import DataChanged
from ...network.elastic.group import leave_all_groups
from ...network.elastic.known_job import GaveUp
from .site_memory import SetUpAgain, SiteMemory

T = TypeVar("T")


def until_it_runs(attempt: Callable[[], T], memory: SiteMemory, note: Callable[[str], None]) -> T:
    """Once a job runs it handles lost ranks itself, so such an error here is of the set-up."""
    while True:
        try:
            return attempt()
        except GaveUp:
            raise
        except DataChanged as error:
            memory.known.outgrown = error.set_up
        except SetUpAgain as reason:
            note(f"{reason} The job is set up again, and goes on from its last step.")
        except CommunicationError as error:
            note(f"{str(error).partition('. A rank')[0]}. Waiting for all ranks to start again.")
        except TorchdecError as error:  # a newcomer's mistake must not end a job that has run
            if not (memory.known.job and getattr(error, "blamed_on", None) == "another rank"):
                raise
            note(f"{error} Waiting for it to start again.")
        leave_all_groups()
