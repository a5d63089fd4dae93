"""What the terminal shows of a run."""

import contextlib
import itertools
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich import box, progress
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from ._checks import listing, printable
from ._launcher import speaks
from .experiments.tables import cell_text, cells_of, with_intervals
from .runs.folder import RunFolder
from .runs.logs import Metrics
from .topology.varying import union_of
from .training.job import Job
from .training.observer import Observer

_SHOWN = ("loss", "error", "worst_agent_accuracy")
_NOT_SHOWN = ("curves", "versions", "coefficient_terms", "sent_by", "penalty_path")
_OF_STEPS = ["steps", "best_step", "lr", "sparsity", "bytes_sent", "consensus_error", "distance"]
_OF_STEPS += ["worst_agent_accuracy", "resumed_from", "objective_gap"]
_MOST_LINES = 200  # of one site's description
_MOST_SITES = 50  # in the closing table; summary.json has them all


def is_first_rank() -> bool:
    return os.environ.get("RANK", "0") in ("", "0")


def observer() -> Observer:
    """One rank on each machine speaks."""
    return Display() if speaks() else Observer()


def console() -> Console:
    """Names from users' files are never markup, and output to a file is never wrapped."""
    plain = Console(markup=False, highlight=False, emoji=False)
    if not (plain.is_terminal or plain.is_jupyter):
        plain.width = 10_000
    return plain


def cell(key: str, value: Any) -> Text:
    return Text(cell_text(key, value))


def pairs(values: dict[str, Any]) -> Table:
    table = Table.grid(padding=(0, 2))
    for key, value in values.items():
        table.add_row(Text(key.replace("_", " "), "dim"), cell(key, value))
    return table


def columns(rows: list[dict[str, Any]], width: int = 10_000) -> Group:
    """As many tables as it takes to keep every number whole. Each repeats the first column."""
    lines = list(zip(*cells_of(rows), strict=True))
    sizes = [max(map(len, [*header.split(), *cells])) for header, *cells in lines]
    sizes[0] = min(sizes[0], width // 3)
    parts = [[0]]
    for index in range(1, len(lines)):
        if sum(sizes[k] + 2 for k in (*parts[-1], index)) > width and parts[-1][1:]:
            parts.append([0])
        parts[-1].append(index)
    tables = [Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), show_edge=False) for _ in parts]
    for table, part in zip(tables, parts, strict=True):
        for k in part:
            table.add_column(
                lines[k][0], overflow="fold", width=sizes[k] if width < 10_000 else None
            )
        for row in zip(*(lines[k][1:] for k in part), strict=True):
            table.add_row(*map(Text, row))
    return Group(*(item for table in tables for item in (Text(), table)), Text())


class Display(Observer):
    def __init__(self) -> None:
        self._console = console()
        self._shown: Metrics = {}
        self._next_refresh, self._has_steps = 0.0, True

    def beside(self, folder: RunFolder) -> Observer:
        """Where no launcher numbers a machine's ranks, those with one folder have one terminal."""
        return self if folder.writes or "LOCAL_RANK" in os.environ else Observer()

    def understood(self, job: Job) -> None:
        graph, method = union_of(job.network.topology), job.optimizer
        facts = job.task.facts
        if job.task.analysed:
            others = {key: value for key, value in facts.items() if not key.endswith("rows")}
            facts = _counts(job.task.analysed) | others
        facts = facts | {"agents": graph.size, "edges": graph.edges}
        facts["direction"] = "directed" if graph.directed else "undirected"
        if not isinstance(graph.nodes, range):
            facts["nodes"] = listing(graph.nodes)
        tuned = [
            f"{key} {getattr(method, key):.4g}"
            for key in ("theta", "epsilon", "rounds")
            if hasattr(method, key)
        ]
        tuning = job.tuning
        tuned += [f"momentum {v:.4g}" for k, v in tuning.options.items() if k == "momentum"]
        is_chosen = job.config.train.batch_size is None
        tuned += ["full batches"] * (is_chosen and job.task.has_exact_gradient)
        tuned += ["a step per column"] * (tuning.column_steps is not None)
        tuned += ["a step per agent"] * (tuning.agent_steps is not None)
        facts["method"] = job.fitted_by or ", ".join(
            [type(method).__name__, "solving" if job.driver else f"lr {job.lr:.4g}", *tuned]
        )
        self._has_steps = not job.fitted_by
        if prox := job.config.prox:
            facts["prox"] = " ".join([str(prox.name), *map(str, prox.options.values())])[:80]
        for text in job.warnings:
            self.note(f"warning: {text}")
        self._console.print(pairs(facts | {"processes": len(job.network.ranks.members)}))
        for note in job.notes:
            self.note(note)

    def note(self, text: str) -> None:
        self._console.print(printable(text))

    @contextlib.contextmanager
    def progress(self, done: int, total: int) -> Iterator[None]:
        parts = (
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
        )
        self._bar = progress.Progress(
            *parts,
            "{task.description}",
            console=self._console,
            auto_refresh=False,
            disable=not self._has_steps,
        )
        self._task, self._total = self._bar.add_task("", total=total, completed=done), total
        with self._bar:
            yield

    def advanced(self, done: int, metrics: Metrics) -> None:
        now = time.monotonic()
        if metrics.get("worst_agent_accuracy") or now > self._next_refresh or done == self._total:
            self._shown |= {key: metrics[key] for key in _SHOWN if metrics.get(key) is not None}
        if now > self._next_refresh or done == self._total:
            text = "  ".join(f"{k.replace('_', ' ')} {cell(k, v)}" for k, v in self._shown.items())
            self._bar.update(self._task, completed=done, description=text, refresh=True)
            self._next_refresh = now + 0.25

    def finished(self, summary: dict[str, Any], folder: Path) -> None:
        known = {key: value for key, value in with_intervals(summary).items() if value is not None}
        tables = [known.pop(key, []) for key in ("times", "sites", "coefficients")]
        tables[1] = [_flat(site) for site in tables[1]]
        counts = _counts(known.pop("analysed")) if "analysed" in known else {}
        known = {key: counts[key] for key in counts.keys() & {"event"}} | known
        known |= dict.fromkeys([*_NOT_SHOWN, *_OF_STEPS * ("newton_rounds" in known)])
        notes = known.pop("coefficient_notes", [])
        known["data_warnings"] = len(known.get("data_warnings", ())) or None
        known = {key: value for key, value in known.items() if value is not None}
        self._console.print(pairs(known | {"folder": folder}))
        for rows in (rows for rows in tables if 0 < len(rows) <= _MOST_SITES):
            self._console.print(columns(rows, self._console.width))
        for text in notes:
            self.note(text)

    def compared(self, rows: list[dict[str, Any]], folder: Path) -> None:
        self._console.print(columns(rows, self._console.width))
        self.note(f"The tables, the curves and the plots are in {folder}")

    def described(self, lines: list[dict[str, Any]], warnings: list[Any], folder: Path) -> None:
        for own in warnings:
            self.note(f"warning: {own['message']}")
        for site, own in itertools.groupby(lines, lambda line: line["site"]):
            self.note(f"\nSite {site}")
            shown = [{key: line[key] for key in line if key != "site"} for line in own]
            self._console.print(columns(shown[:_MOST_LINES], self._console.width))
        self.note(f"All of it is in {folder / 'describe.csv'}")


def _counts(analysed: dict[str, Any]) -> dict[str, Any]:
    """Those that say something."""
    shown = {key: analysed[key] for key in ("read_rows", "dropped_rows", "training_rows")}
    shown |= {"validation_rows": analysed["validation_rows"] or None}
    shown |= {"test_rows": analysed["test_rows"], "event": analysed["event"]}
    shown |= {
        "events_in_training": analysed["events"],
        "dropped_rows": shown["dropped_rows"] or None,
    }
    return {key: value for key, value in shown.items() if value is not None}


def _flat(site: dict[str, Any]) -> dict[str, Any]:
    alone = {f"alone_{key}": value for key, value in (site.get("alone") or {}).items()}
    return {key: value for key, value in with_intervals(site).items() if key != "alone"} | alone
