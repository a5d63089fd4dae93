"""The warnings of a run's data, and the guard on its gradients."""

import warnings
from typing import Any

from ...data.tables.checks import FIELDS
from ...errors import InputError, SiteWarning
from ...files import disk
from ...network import Summary
from ...runs.folder import RunFolder
from ...runs.logs import csv_text
from ..feature import Feature, Plan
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
        return [DataRecord(task), *([GradientGuard(task)] if is_guarded else [])]


class DataRecord(Feature):
    """What the checks found, and whether a site's file has changed since the last checkpoint."""

    def __init__(self, task: ModelTask) -> None:
        self._task, self._data, self._changed = task, task.data, set[str]()

    def saved(self) -> Any:
        own = self._data.own_checksums
        return [own, sorted(self._changed)] if own and self._task.statistics.is_exact else None

    def restore(self, saved: Any) -> None:
        before, self._changed = saved[0], set(saved[1])
        for site, checksum in self._data.own_checksums.items():
            if before.get(site, checksum) != checksum:
                self._changed.add(site)
                text = f"The file of site {site} has changed since the run stopped."
                if self._task.statistics.hides_models:
                    raise InputError(
                        f"{text} Its totals would show the change. Bring the file back."
                    )
                warnings.warn(f"{text} To begin anew, pass --overwrite.", SiteWarning, 2)

    def summary(self) -> dict[str, Any]:
        found, names = self._data.warnings, self._task.scorer.names
        if self._data.own_checksums and self._task.statistics.is_exact:
            own = [agent for agent, name in enumerate(names) if name in self._changed]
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
