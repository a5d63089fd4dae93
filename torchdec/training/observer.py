"""What a run tells whoever watches it. This one says nothing."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..runs.folder import RunFolder
from ..runs.logs import Metrics
from .job import Job


class Observer:
    def beside(self, folder: RunFolder) -> "Observer":
        """The observer for this rank, now that it is known whether it writes its folder."""
        return self

    def understood(self, job: Job) -> None:
        pass

    def note(self, text: str) -> None:
        pass

    @contextlib.contextmanager
    def progress(self, done: int, total: int) -> Iterator[None]:
        yield

    def advanced(self, done: int, metrics: Metrics) -> None:
        pass

    def finished(self, summary: dict[str, Any], folder: Path) -> None:
        pass

    def compared(self, rows: list[dict[str, Any]], folder: Path) -> None:
        pass

    def described(self, lines: list[dict[str, Any]], warnings: list[Any], folder: Path) -> None:
        pass
