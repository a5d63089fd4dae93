"""`torchdec predict`, `torchdec report` and `torchdec configs`."""

import sys
from pathlib import Path
from typing import Any

from rich.table import Table

from .._checks import printable
from ..config import ready
from ..display import console
from ..errors import InputError
from ..experiments import predict as predicting
from ..experiments.tables import cell_text
from ..runs.logs import csv_text


def predict(words: list[str]) -> None:
    """CSV on standard output, and any score on standard error."""
    if len(words) < 2:
        raise InputError(
            "Give a run's folder and a file, as in: torchdec predict runs/mine new.csv"
        )
    result = predicting.predict(Path(words[0]), Path(words[1]), words[2:])
    columns: dict[str, Any] = {"prediction": result.values}
    if result.probabilities is not None:
        for label, own in zip(result.classes or (), result.probabilities.T, strict=True):
            columns[f"p({label})"] = [f"{value:.6g}" for value in own]
    columns |= {"file": result.files} if result.files else {}
    rows = [[_as_text(cell) for cell in row] for row in zip(*columns.values(), strict=True)]
    sys.stdout.write(csv_text([map(printable, columns), *rows], spares_numbers=True))
    if result.score:
        print(", ".join(f"{k} {cell_text(k, v)}" for k, v in result.score.items()), file=sys.stderr)


def _as_text(cell: Any) -> Any:
    return printable(cell) if isinstance(cell, str) else cell


def report(words: list[str]) -> None:
    from ..report import write_report

    if len(words) != 1:
        raise InputError("Give a run's folder, as in: torchdec report runs/mine")
    print(f"Wrote {printable(write_report(Path(words[0])))}")


def configs(words: list[str]) -> None:
    if len(words) > 2:
        raise InputError("Give a config's name, and perhaps a folder: torchdec configs digits mine")
    if words:
        for path in ready.copy_out(words[0], Path(*words[1:])):
            print(f"Wrote {path}")
    else:
        table = Table.grid(padding=(0, 2))
        table.add_column(no_wrap=True)
        for name, path in ready.paths().items():
            table.add_row(name, ready.description(path))
        console().print(table)
