"""A target such as `grade > 0`, which makes two classes of a column of numbers."""

import dataclasses
import operator
import re

import numpy as np

from ...errors import InputError
from ..options import Column
from .table import Table, name_key

_SIGNS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_FORM = re.compile(rf"(.+?)\s*({'|'.join(_SIGNS)})\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)")


@dataclasses.dataclass(frozen=True)
class Threshold:
    sign: str
    level: float

    def applied(self, table: Table, column: int) -> Table:
        """With 1 in the column where the comparison holds, and 0 where it does not."""
        for row in np.flatnonzero(table.words.get(column, np.zeros(0, object)) != "")[:1]:
            raise InputError(
                f"{table.place(row, column)}: {table.words[column][row]!r} is not a number, so it "
                f"cannot be compared with {self.level:g}. Correct it, or add it to "
                "data.missing_values."
            )
        numbers, values = table.numbers.copy(), table.numbers[:, column]
        numbers[:, column] = np.where(
            np.isnan(values), np.nan, _SIGNS[self.sign](values, self.level)
        )
        spellings = {k: own for k, own in table.spellings.items() if k != table.names[column]}
        exact = {k: own for k, own in table.exact.items() if k != column}
        declared = {k: own for k, own in table.declared.items() if k != table.names[column]}
        return dataclasses.replace(
            table, numbers=numbers, spellings=spellings, exact=exact, declared=declared
        )


def split_target(target: Column | None, table: Table) -> tuple[Column | None, Threshold | None]:
    """The target's column, and its threshold. A column of that very name comes first."""
    found = _FORM.fullmatch(target.strip()) if isinstance(target, str) else None
    if not found or name_key(found[0]) in map(name_key, table.names):
        return target, None
    return found[1], Threshold(found[2], float(found[3]))
