"""What each agent has spent, on the disk before anything that it pays for is sent."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import disk
from .accounting import History, Use

FORMAT = 1


@dataclasses.dataclass
class Account:
    uses: list[Use] = dataclasses.field(default_factory=list)  # the last is that of the steps
    statistics: dict[str, Any] = dataclasses.field(default_factory=dict)  # noisy, and paid for
    delta_spent: float = 0.0  # on thresholds, which the accountant does not see
    planned_steps: int = 0
    steps_spent: int = 0  # of the job, with any that were lost or that the agent missed
    revision: int = 0  # tells the newer of two files, after a change of the processes

    @property
    def history(self) -> History:
        return tuple(self.uses)

    def after(self, steps: int) -> "Account":
        if not steps:
            return self
        *earlier, last = self.uses
        uses = [*earlier, last._replace(times=last.times + steps)]
        return dataclasses.replace(self, uses=uses, steps_spent=self.steps_spent + steps)


class Ledger:
    """A file for each process in `folder`. With None, nothing outlasts the process."""

    def __init__(
        self, folder: Path | None, names: Sequence[str], terms: dict[str, Any], is_sole: bool
    ) -> None:
        """`names` are those of the local agents, and `terms` what a ledger is bound to.

        With `is_sole`, no other process may keep its ledger in the folder.
        """
        self._is_sole = is_sole
        self.folder, self._names, self._terms = folder, list(names), terms
        self.accounts = self._read()

    def keep_in(self, folder: Path) -> None:
        self.folder = folder
        self.write()

    def _read(self) -> list[Account]:
        paths = sorted(self.folder.glob("ledger-*.json")) if self.folder else []
        files = list(map(self._accounts_in, paths))
        stored = ([own[name] for own in files if name in own] for name in self._names)
        return [max(own, key=lambda account: account.revision, default=Account()) for own in stored]

    def write(self, steps_ahead: int = 0) -> None:
        """Steps that are booked ahead count as spent if the process dies."""
        if self.folder is None:
            return
        with disk.writing(self.folder):
            if not self.folder.exists():
                self.folder.mkdir(parents=True, exist_ok=True)
                disk.sync_folder(self.folder.parent)
            lock = disk.lock_for(self.folder / ".lock")
        with lock:
            file = self.folder / f"ledger-{self._names[0]}.json"
            if self._is_sole and set(self.folder.glob("ledger-*.json")) - {file}:
                raise InputError(f"{self.folder} is another site's. Give each site its own out.")
            pairs = zip(self._read(), self.accounts, strict=True)
            if any(stored.revision > own.revision for stored, own in pairs):
                raise InputError(
                    f"Another job has spent from the ledger in {self.folder} since this one read "
                    "it. Run one at a time, or give each a ledger and a share of epsilon."
                )
            for account in self.accounts:
                account.revision += 1
            accounts = [vars(account.after(steps_ahead)) for account in self.accounts]
            content = {"format": FORMAT, "terms": self._terms}
            content["accounts"] = dict(zip(self._names, accounts, strict=True))
            disk.write_text(file, json.dumps(content))

    def _accounts_in(self, path: Path) -> dict[str, Account]:
        try:
            content = json.loads(path.read_text())
            version, terms = content["format"], dict(content["terms"])
            if version > FORMAT:
                raise ValueError(f"it has format {version}, which needs a newer torchdec")
            accounts = {name: _account_of(own) for name, own in content["accounts"].items()}
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"The privacy ledger {path} cannot be read ({error}), so what was spent is not "
                "known. Bring it back, or start a new run in another folder."
            ) from error
        for key in (key for key in self._terms if terms.get(key) != self._terms[key]):
            raise InputError(
                f"The privacy ledger {path} was begun with {key} {terms.get(key)}, and not "
                f"{self._terms[key]}. Keep that, or start a new run in another folder."
            )
        return accounts


def _account_of(stored: dict[str, Any]) -> Account:
    values = {field.name: stored[field.name] for field in dataclasses.fields(Account)}
    uses = [Use(float(noise), float(rate), int(times)) for noise, rate, times in values["uses"]]
    return dataclasses.replace(Account(**values), uses=uses)
