"""`torchdec describe`: a run's set-up, with its checks of the data, and no step."""

import dataclasses
from pathlib import Path
from typing import Any

from ..config import Layers
from ..errors import InputError
from ..runs.folder import claim
from .checks.plan import write_description
from .observer import Observer
from .opening import Opened, with_job
from .tasks import ModelTask


@dataclasses.dataclass
class Description:
    """The result of `td.describe`, on every rank.

    Attributes:
        lines: A dict for each line of describe.csv.
        warnings: As `data_warnings` in a run's summary.
        folder: Where describe.csv is.
    """

    lines: list[dict[str, Any]] = dataclasses.field(repr=False)
    warnings: list[dict[str, Any]]
    folder: Path


def describe(layers: Layers, observer: Observer) -> Description:
    config = layers.config()
    if config.privacy:
        raise InputError(
            "describe sends exact figures. With privacy, train makes the checks that need none. "
            "Leave out privacy here, if the sites agree to that."
        )
    if "missing" not in config.data_keys:
        raise InputError("describe is for tables. Name yours in data.file or data.files.")
    own: dict[str, Any] = {"out": str(config.out / "described")} if config.out else {}
    own |= {"data": {"missing": "fill"}} if config.data_keys["missing"] == "error" else {}
    layers = dataclasses.replace(layers.with_overrides(own), name=f"{layers.name}-described")

    def run(opened: Opened) -> Description:
        task = opened.job.task
        assert isinstance(task, ModelTask)
        if not task.data.description:
            raise InputError("describe is for dense tables of numbers and words, and this is none.")
        with claim(opened.path, task.network) as folder, folder.writing():
            if folder.writes:
                write_description(task.data.description, folder)
        found = Description(task.data.description, task.data.warnings or [], opened.path)
        observer.beside(folder).described(found.lines, found.warnings, found.folder)
        return found

    return with_job(layers, False, observer.note, run, describes=True)
