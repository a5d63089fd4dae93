"""How a job whose agents leave and return is set up, again and again if it must be."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ...errors import CommunicationError, InputError, TorchdecError
from ...network import is_alone
from ...network.collectives.collective import DataChanged
from ...network.elastic.group import leave_all_groups
from ...network.elastic.known_job import GaveUp
from ..feature import Feature, Plan, SetUp
from ..job import Job
from .changing_members import ChangingMembers
from .site_memory import KEEPS_ITS_SITES, SetUpAgain, SiteMemory
from .sites import Site, SiteInLockstep


class ElasticPlan(Plan):
    _memory: SiteMemory | None = None

    def around(self, attempt: Callable[[SetUp], Any], set_up: SetUp, note: Any) -> Any:
        config, folder = set_up.config, set_up.folder
        if not config.elastic or (is_alone() and not config.sites):
            return attempt(set_up)
        self._memory = memory = SiteMemory(config, None if set_up.overwrite else folder)

        memory.known.begins_anew = set_up.overwrite and bool(config.sites)

        def once() -> Any:
            # Any other run's folder may name values that are too rare to be sent.
            memory.folder = folder if memory.known.job else None
            overwrite = set_up.overwrite and not memory.known.job
            return attempt(dataclasses.replace(set_up, overwrite=overwrite))

        return _until_it_runs(once, memory, note)

    def prepare(self, set_up: SetUp) -> None:
        config = set_up.config
        set_up.network_options = {"elastic": bool(config.outages)}
        if config.elastic:
            if set_up.compares:
                raise InputError("A comparison is not elastic. Simulate failures with outages.")
            self._memory = memory = self._memory or SiteMemory(config, None)
            needs_all = config.secure or config.train.coefficients
            set_up.network_options, memory.known.least = (
                {"elastic": memory.known},
                10**6 if needs_all else config.min_sites or 1,
            )
            set_up.agent_names = [name for name, _ in memory.known.sites]
            set_up.config = config.with_agents(len(set_up.agent_names))
            set_up.parts.earlier_folder = memory.folder if config.data_may_change else None

    def features(self, job: Job) -> list[Feature]:
        features: list[Feature] = []
        if job.network.membership:  # the others must see a step's weights, and so come after it
            job.features.insert(0, ChangingMembers(job))
        if self._memory and job.network.ranks.can_lose_ranks:
            features.append((SiteInLockstep if job.config.secure else Site)(job, self._memory))
        return features


def _until_it_runs(attempt: Callable[[], Any], memory: SiteMemory, note: Any) -> Any:
    """Once a job runs it handles lost ranks itself, so such an error here is of the set-up."""
    while True:
        try:
            return attempt()
        except GaveUp:
            raise
        except DataChanged as error:
            if memory.is_fixed:
                raise InputError(
                    f"{error} {KEEPS_ITS_SITES} Bring back the earlier file."
                ) from error
            memory.known.outgrown = error.set_up
        except SetUpAgain as reason:
            note(f"{reason} The job is set up again, and goes on from its last step.")
        except CommunicationError as error:
            memory.has_met = True
            note(f"{str(error).partition('. A rank')[0]}. Waiting for all ranks to start again.")
        except TorchdecError as error:  # a newcomer's mistake must not end a job that has run
            memory.has_met = True
            waits = memory.known.job or memory.known.sites
            if not (waits and getattr(error, "blamed_on", None) == "another rank"):
                raise
            note(f"{error} Waiting for it to start again.")
        leave_all_groups()
