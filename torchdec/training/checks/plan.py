"""The warnings of a run's data, and the guard on its gradients."""

from typing import Any

from ...data.tables.checks import FIELDS
from ...files import disk
from ...network import Summary
from ...runs.folder import RunFolder
from ...runs.logs import csv_text
from ..feature import Feature, Plan
from ..inputs import note_changed_files
from ..job import Job
from ..tasks import ModelTask
from .gradient_guard import GradientGuard


class ChecksPlan(Plan):
    def features(self, job: Job) -> list[Feature]:
        if not isinstance(task := job.task, ModelTask):
            return []
        job.warnings += [own["message"] for own in task.data.warnings or ()]
        # With noisy gradients, each row's is bounded already, and a count of faults would tell.
        is_guarded = job.network.size > 1 and task.statistics.is_exact
        return [DataRecord(job, task), *([GradientGuard(task)] if is_guarded else [])]


class DataRecord(Feature):
    """What the checks found, and whether a site's file was changed during the run."""

    def __init__(self, job: Job, task: ModelTask) -> None:
        self._job, self._task, self._data = job, task, task.data

    def saved(self) -> Any:
        return [{}, self._job.changed_sites] if self._task.statistics.is_exact else None

    def restore(self, saved: Any) -> None:
        """An older checkpoint has the first part of each site's checksum."""
        now = self._data.own_checksums
        changed = [site for site, old in saved[0].items() if not now.get(site, old).startswith(old)]
        note_changed_files(self._job, changed)
        self._job.changed_sites = sorted({*self._job.changed_sites, *saved[1]})

    def summary(self) -> dict[str, Any]:
        found, names = self._data.warnings, self._task.scorer.names
        if self._data.own_checksums and self._task.statistics.is_exact:
            own = [agent for agent, name in enumerate(names) if name in self._job.changed_sites]
            changed = set().union(*self._task.statistics.each(Summary.VERDICTS, own))
            message = "At site {}, the file was changed between a stop and a resume."
            late = [
                {"site": names[k], "column": None, "message": message.format(names[k])}
                for k in sorted(changed)
            ]
            found = [*(found or ()), *late]
        return {} if found is None else {"data_warnings": found}

    def write_models(self, mean: Any, folder: RunFolder) -> None:
        with folder.writing():
            if folder.writes:
                write_description(self._data.description, folder)


def write_description(lines: list[dict[str, Any]], folder: RunFolder) -> None:
    if lines:
        rows = [FIELDS, *(line.values() for line in lines)]
        disk.write_text(folder.path / "describe.csv", csv_text(rows))
