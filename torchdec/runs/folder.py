"""A run's folder: who may write it, and whether what it holds may be continued."""

import contextlib
import json
import secrets
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from .._launcher import is_restart
from ..errors import InputError
from ..files import disk
from ..network import Cause, Network, Summary

FORMAT = 1
COMPARISON = "the comparison"  # the one setting in a comparison's folder
_OF_A_COMPARISON = (
    "tensorboard",
    "finished",
    "curves.csv",
    *(f"results.{kind}" for kind in ("csv", "md", "tex")),
    *(f"plot.{kind}" for kind in ("png", "svg", "pdf")),
)
_OF_A_RUN = (
    "summary.json",
    "checkpoints",
    "model.pt",
    "metrics.csv",
    "events.out.tfevents.*",
    "agent_curves",
    "penalty_path.csv",
    "data.json",
    "agents.csv",
    "members.json",
    "config.yaml",
)
_LENGTH = ("train.steps", "train.epochs")


class Begun(NamedTuple):
    """What a stored run began with."""

    rules: int
    steps: int


def begun_in(path: Path) -> Begun | None:
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        saved = json.loads((path / "run.json").read_text())
        return Begun(int(saved.get("rules", 1)), int(saved["steps"]))
    return None


class RunFolder:
    """Ranks may share a folder or not. The lowest rank that sees a folder `writes` it."""

    def __init__(self, path: Path, network: Network, writes: bool) -> None:
        self.path, self.writes, self._network = path, writes, network

    def admit(
        self,
        settings: dict[str, Any],
        steps: int,
        overwrite: bool,
        watched: dict[str, str],
        rules: int,
    ) -> bool:
        """Clear the folder or check that it holds this run. Returns whether that is finished.

        A change of `settings` makes it another run. A change of what is `watched` only warns.
        """
        settings = {key: value for key, value in settings.items() if key not in _LENGTH}
        record = {"format": FORMAT, "steps": steps, "settings": settings, "watched": watched}
        record["rules"] = rules
        restarted = any(self._network.ranks.values(Summary.SIGNALS, is_restart()))
        with self.writing():
            finished = not self.writes or self._settle(record, overwrite, restarted)
        if all(self._network.ranks.values(Summary.SIGNALS, finished)):
            return True
        with self.writing():
            if self.writes:
                if COMPARISON not in settings:
                    (self.path / "summary.json").unlink(missing_ok=True)
                self.write_json("run.json", record)
        return False

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """A block whose failure to write stops every rank with that cause."""
        with self._network.ranks.together(Cause.FOLDER), disk.writing(self.path):
            yield

    def write_json(self, name: str, value: Any) -> None:
        disk.write_text(self.path / name, json.dumps(value, indent=2) + "\n")

    def _settle(self, record: dict[str, Any], overwrite: bool, restarted: bool) -> bool:
        if not (self.path / "run.json").exists():
            for entry in self._files_of(record):  # not ours, so not even --overwrite removes it
                raise InputError(
                    f"{self.path} is not a run's folder, but holds {entry.name}. Set another out."
                )
            return False
        try:
            saved = json.loads((self.path / "run.json").read_text())
            conflict = _conflict(saved, record)
        except (ValueError, LookupError, TypeError):
            saved, conflict = record, "has a damaged run.json"
        if conflict and not overwrite:
            raise InputError(f"{self.path} {conflict}. Set another out, or pass --overwrite.")
        if overwrite and (conflict or not restarted):  # a restart keeps its own progress
            for entry in [*self._files_of(saved), *self._later_files()]:
                if entry.is_dir() and not entry.is_symlink():
                    shutil.rmtree(entry)
                else:
                    entry.unlink()
            return False
        for key in (k for k, v in record["watched"].items() if saved["watched"].get(k, v) != v):
            warnings.warn(
                f"Since the run in {self.path} began, {key} changed. --overwrite starts afresh.",
                stacklevel=2,
            )
        done = all((self.path / name).exists() for name in ("summary.json", "model.pt"))
        return done and saved["steps"] == record["steps"]

    def _later_files(self) -> list[Path]:
        """Those that only a run's folder is known to have from torchdec."""
        names = ("describe.csv", "coefficients.csv", "sent*.csv", "report.html")
        return [entry for name in names for entry in self.path.glob(name)]

    def _files_of(self, record: dict[str, Any]) -> list[Path]:
        settings = record.get("settings", {})
        patterns = [*(_OF_A_COMPARISON if COMPARISON in settings else _OF_A_RUN)]
        patterns += ["adapter", "pretrained"] * (settings.get("model.name") == "pretrained")
        patterns += ["personal"] * bool(
            settings.keys() & {"model.personal", "model.site_intercepts"}
        )
        return [entry for pattern in patterns for entry in self.path.glob(pattern)]


def _conflict(saved: dict[str, Any], record: dict[str, Any]) -> str | None:
    if saved["format"] > FORMAT:
        return f"has format {saved['format']}, which needs a newer torchdec"
    old, new = saved["settings"], record["settings"]
    new = new | {key: old.get(key) for key, value in new.items() if value is None}  # free to change
    changes = [
        f"{k} was {old.get(k)}, and is now {new.get(k)}"
        for k in old | new
        if old.get(k) != new.get(k) and k != "topology.weights"  # "the graph" has the weights
    ]
    if record["steps"] < saved["steps"]:
        changes.append(f"train.steps was {saved['steps']}, and is now only {record['steps']}")
    return f"holds a run with other settings: {'; '.join(changes[:4])}" if changes else None


@contextlib.contextmanager
def claim(path: Path, network: Network) -> Iterator[RunFolder]:
    """Lock `path` against other jobs. The lock ends with the process, however that ends."""
    prefix = f".rank-{network.ranks.first(Summary.SIGNALS, secrets.token_hex(4))}-"
    probe, held = path / f"{prefix}{network.rank}", None
    try:
        with network.ranks.together(Cause.FOLDER):
            try:
                path.mkdir(parents=True, exist_ok=True)
                probe.touch()
            except OSError as error:
                raise InputError(
                    f"out is {path}, which cannot be written: {error.strerror}."
                ) from error
        with network.ranks.together(Cause.FOLDER):
            writes = network.rank == min(
                int(p.name[len(prefix) :]) for p in path.glob(f"{prefix}*")
            )
            try:
                if writes:
                    lock = disk.lock_for(path / ".lock")
                    lock.acquire(blocking=False)
                    held = lock
            except filelock.Timeout as error:
                raise InputError(
                    f"Another job is writing {path}. Wait for it to end, or set another out."
                ) from error
        probe.unlink()
        yield RunFolder(path, network, writes)
    finally:
        if held:
            held.release()
        with contextlib.suppress(OSError):
            probe.unlink()
