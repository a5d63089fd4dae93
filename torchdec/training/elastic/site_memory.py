"""Stores the list of members. It changes when most sites' files agree on a new one."""

import contextlib
import json
import time
import warnings
from pathlib import Path
from typing import Any

from ..._checks import listing
from ...config import Config
from ...config.kinds.graphs import build_topology
from ...errors import InputError, SiteWarning, TorchdecError
from ...network.elastic.group import ElasticGroup
from ...network.elastic.known_job import KnownJob, Roster, roster_digest
from ...sites import find_site, read_sites
from ...topology.naming import with_names

KEEPS_ITS_SITES = "Under secure, totals before and after such a change would show the difference."
_REREAD_SECONDS = 1.0


class SetUpAgain(Exception):
    """The job stops, to go on from a new set-up in the same process."""


class SiteMemory:
    """It lasts through all of a command's set-ups, and in `members.json` through its restarts."""

    def __init__(self, config: Config, folder: Path | None) -> None:
        """`folder` is None if nothing is to be taken from an earlier life."""
        self.folder, self._path, self._complaint = folder, config.sites, ""
        self._config, self.is_fixed = config, bool(config.secure)
        self.has_met = False  # the other sites, in a set-up that then failed
        self.absences: list[dict[str, Any]] = []
        self.known = KnownJob(site=config.site or "", is_waiting=self._follow_the_file)
        if config.sites:
            find_site(read_sites(config.sites), self.known.site, config.sites)
            self.known.sites = self._read()
        self._file_then = roster_digest(self.known.sites)  # when the sites were last agreed
        self._next_read = time.monotonic() + _REREAD_SECONDS
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
            saved = json.loads((folder / "members.json").read_text()) if folder else {}
            self.known.job, self.known.addresses = saved["job"], saved["addresses"]
            if config.sites and self.known.site in dict(saved["sites"]):
                self.known.sites, self._file_then = saved["sites"], saved["sites_file"]

    def record(self, group: ElasticGroup) -> dict[str, Any]:
        known, self.known.begins_anew = self.known, False
        known.job, known.addresses = (
            group.job,
            [m.address for m in group.view.members] if group.view else [],
        )
        if self.proposal() == known.sites:
            self._file_then = roster_digest(known.sites)
        sites = {"sites": known.sites, "sites_file": self._file_then} if self._path else {}
        return {"job": known.job, "addresses": known.addresses, **sites}

    def proposal(self) -> Roster:
        """The sites that this site's file lists now. A file with a mistake changes nothing."""
        try:
            sites = self._read()
            if self.is_fixed and (self.known.job or self.has_met) and sites != self.known.sites:
                raise InputError(f"The sites file has changed. {KEEPS_ITS_SITES}")
            return sites
        except InputError as error:
            if str(error) != self._complaint:
                self._complaint = str(error)
                warnings.warn(f"{error} The job keeps its sites.", SiteWarning, stacklevel=2)
            return self.known.sites

    def decide(self, proposals: list[Roster], requests: set[str], set_up: str) -> None:
        """Raise `SetUpAgain` if the job must. All ranks pass the same, and so decide alike."""
        sites, wanted = self.known.sites, max(proposals, key=proposals.count)
        # A site that is added must be there, or the job would stop only to wait for it.
        is_ready = all(site in sites for site in wanted) or roster_digest(wanted) in requests
        if wanted != sites and 2 * proposals.count(wanted) > len(sites) and is_ready:
            self._adopt(wanted)
        if set_up in requests:
            self.known.outgrown = set_up
            raise SetUpAgain("A rank has returned with other rows.")

    def _adopt(self, sites: Roster) -> None:
        if self.known.site not in (name for name, _ in sites):
            raise TorchdecError(
                f"A majority has taken {self.known.site} out of the sites file, so it is out of "
                "the job. Its folder keeps its last checkpoint."
            )
        self.known.sites, self._file_then = sites, roster_digest(self.proposal())
        raise SetUpAgain(f"The sites are now: {listing((name for name, _ in sites), 50)}.")

    def _follow_the_file(self) -> None:
        """While no job runs there is no majority to ask, so an edited file holds at once."""
        if self._path and time.monotonic() > self._next_read:
            self._next_read, listed = time.monotonic() + _REREAD_SECONDS, self.proposal()
            if listed != self.known.sites and roster_digest(listed) != self._file_then:
                self._adopt(listed)

    def _read(self) -> Roster:
        sites = [[own.name, own.address] for own in read_sites(self._path)] if self._path else []
        if sites != self.known.sites:  # the graph must be one that can be built for them
            config = self._config.with_agents(len(sites))
            with_names(build_topology(config.topology, config.seed)[0], [name for name, _ in sites])
        return sites
