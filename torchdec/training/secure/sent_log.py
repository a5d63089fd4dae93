"""sent.csv, a site's own record of all that it has sent."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..._checks import listing
from ...files import disk
from ...runs.logs import Metrics, csv_text, drop_cut_line
from ...topology.varying import union_of
from ..feature import Feature, RunContext
from ..job import Job

_FIELDS = ("step", "kind", "to", "bytes", "masked")


class SentLog(Feature):
    """A line adds up what went to one site since the last logged step. Step 0 is the set-up."""

    _path: Path | None = None
    _is_whole = False  # whether the file is known to end with a whole line

    def __init__(self, job: Job) -> None:
        self._job, self._ranks = job, job.network.ranks

    def run(self, finish: Callable[[], None], context: RunContext) -> None:
        own = "" if context.folder.writes else f"-rank-{self._job.network.rank}"
        self._path = context.folder.path / f"sent{own}.csv"
        try:
            self.metrics()
            finish()
        finally:
            self.metrics()

    def summary(self) -> dict[str, Any]:
        """Whose record this folder's sent.csv is."""
        nodes = union_of(self._job.network.topology).nodes
        return {"sent_by": listing(nodes[agent] for agent in self._job.network.local)}

    def metrics(self) -> Metrics:
        if self._path:
            step, name = self._job.step, self._ranks.name
            lines = [
                (step, label.kind, name(peer), count, "yes" if label.is_masked else "no")
                for (label, peer), count in sorted(self._ranks.sent.items())
                if count
            ]
            with disk.writing(self._path):
                if not self._is_whole:
                    drop_cut_line(self._path)
                self._is_whole = False
                with self._path.open("a", encoding="utf-8") as file:
                    file.write(csv_text(lines if file.tell() else [_FIELDS, *lines]))
                self._is_whole = True
            self._ranks.sent.clear()
        return {}
