"""Notices that a run's data has changed since its folder was last used.

Each process keeps checksums of what it has read in a file of the folder. They are never sent.
"""

import contextlib
import json
import warnings
from pathlib import Path

from ..errors import InputError, SiteWarning
from ..runs.folder import RunFolder, begun_in
from ..topology.varying import union_of
from .job import Job
from .tasks import ModelTask

Checksums = dict[str, list[str]]  # by local agent: of its own files, and of those that all hold


def check_inputs(job: Job, folder: RunFolder, overwrite: bool) -> None:
    """Raise if what the folder holds would pass for a result of the new data. All ranks call it."""
    with folder.writing():
        begun, now = None if overwrite else begun_in(folder.path), _checksums(job)
        before = {k: v for own in _stored(folder.path).values() for k, v in own.items()}
        changed = [name for name, own in now.items() if before.get(name, own) != own]
        if not (begun and changed):
            return
        is_shared = any(before[name][1] != now[name][1] for name in changed)
        text = "The data" if is_shared else f"The file of site {changed[0]}"
        if job.config.data and job.config.data.is_code:  # it may be a repair of that code
            warnings.warn(
                f"Since the run in {folder.path} began, the data set's items changed. "
                "--overwrite starts afresh.",
                stacklevel=2,
            )
        elif not job.config.secure and begun.steps == job.steps and _has_results(folder.path, job):
            raise InputError(
                f"{text} has changed since the run in {folder.path} finished, so its results are "
                "those of the earlier data. Set another out, or pass --overwrite."
            )
        elif is_shared:
            raise InputError(
                f"Since the run in {folder.path} began, the data was changed. Set another out, or "
                "pass --overwrite."
            )
        else:
            note_changed_files(job, changed)


def note_changed_files(job: Job, sites: list[str]) -> None:
    """A run goes on with a site's new file, unless its totals must not show the change."""
    for site in (own for own in sites if own not in job.changed_sites):
        job.changed_sites.append(site)
        text = f"The file of site {site} has changed since the run stopped."
        if job.config.secure:
            raise InputError(f"{text} Its totals would show the change. Bring the file back.")
        warnings.warn(f"{text} To begin anew, pass --overwrite.", SiteWarning, stacklevel=2)


def record_inputs(job: Job, folder: RunFolder) -> None:
    """All ranks call it, once the folder has admitted the run."""
    now, name = _checksums(job), f".inputs-{job.network.local.start}.json"
    with folder.writing():
        stored = _stored(folder.path)
    with folder.writing():
        for path, own in stored.items():  # those of another number of processes
            if own != now and own.keys() & now.keys():
                path.unlink(missing_ok=True)
    with folder.writing():
        if now and stored.get(folder.path / name) != now:
            folder.write_json(name, now)


def _has_results(path: Path, job: Job) -> bool:
    return (path / "summary.json").exists() or (path / f"checkpoints/step-{job.steps:09d}").exists()


def _checksums(job: Job) -> Checksums:
    if not isinstance(job.task, ModelTask):
        return {}
    data, nodes = job.task.data, union_of(job.network.topology).nodes
    names = [str(nodes[agent]) for agent in job.network.local]
    return {name: [data.own_checksums.get(name, ""), data.shared_checksum] for name in names}


def _stored(path: Path) -> dict[Path, Checksums]:
    found = {}
    for file in path.glob(".inputs-*.json"):
        with contextlib.suppress(OSError, ValueError):
            found[file] = json.loads(file.read_text())
    return found
