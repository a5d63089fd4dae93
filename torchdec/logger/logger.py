"""`td.Logger`."""

import contextlib
import math
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import whole_number
from ..agents.consensus import squared_distances
from ..errors import InputError
from ..network import Cause, Summary
from ..network.multi_rank_agents import is_sharded
from ..network.network import among_present
from ..network.placement import is_stacked
from ..optim import DecentralizedOptimizer
from ..topology.varying import union_of
from .alarms import Alarms
from .board import Board

_OWN = ("consensus_error", "distance_from_mean", "lr", "bytes_sent", "sparsity", "push_sum_weight")


class Logger:
    """Writes a script's training to TensorBoard, for all agents together and for each.

    Every rank makes one and calls `log` in every step. The first rank writes. It warns, and names
    the agent, if a value or a weight is not finite or if the agents drift apart.

    Args:
        folder: Where the events go. What an earlier `Logger` wrote there is kept up to the step
            before the first `log`, so a resumed script shows no step twice.
        optimizer: The decentralized optimizer, whose parameters and settings are logged too.
        every: The steps between two times at which the ranks communicate and write.
    """

    def __init__(
        self, folder: str | PathLike[str], optimizer: DecentralizedOptimizer, every: int = 50
    ) -> None:
        optimizer = getattr(optimizer, "optimizer", optimizer)  # as other trainers wrap it
        if not isinstance(optimizer, DecentralizedOptimizer):
            raise InputError(
                f"Logger takes one of td.optim's optimizers, but got {type(optimizer).__name__}."
            )
        self._folder, self._optimizer, self._network = Path(folder), optimizer, optimizer.network
        self._every, self._nodes = (
            whole_number("every", every),
            union_of(self._network.topology).nodes,
        )
        self._board: Board | None = None
        self._shape = torch.Size([len(self._network.local)])
        self._alarms = Alarms(lambda agent: f"agent {self._nodes[agent]}")
        self._held: list[tuple[int, dict[str, Any]]] = []  # since the last logged step
        self._last, self._tags, self._can_write = -math.inf, list[str](), True
        ranks = self._network.ranks
        with ranks.on_its_own():
            ranks.require_same({"the Logger's every": every})
            with ranks.together(Cause.FOLDER):
                self._check_folder()

    def __enter__(self) -> "Logger":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Logger":
        return self  # a model that holds it is copied for its mean

    def close(self) -> None:
        """Close the files, as the end of a `with` block does."""
        board, self._board = self._board, None
        with contextlib.suppress(OSError):  # all has been written, or `log` has said why not
            if board:
                board.close()

    def log(self, step: int, **values: Any) -> None:
        """Note this step's values. They are written if `step` is a multiple of `every`.

        A value is a number, or has an entry for each local agent. Its mean over the agents goes
        under its name, and beside that `name/least`, `name/largest` and `name/by_agent`. All ranks
        must give the same names in a step that is written.
        """
        if step <= self._last:  # the script has gone back to a checkpoint
            self.close()
            self._held = []
        self._last = step
        if self._board is None and self._writes:
            self._guarded(self._open, step)
        for name, value in values.items():
            if type(value) is not Tensor or value.shape != self._shape or name in _OWN:
                values[name] = self._checked(name, value)
            elif value.requires_grad:
                values[name] = value.detach()
        self._held.append((step, values))
        if step % self._every == 0:
            among_present(self._network, lambda: self._log_now(step))
            self._held = []

    @property
    def _writes(self) -> bool:
        return self._can_write and self._network.ranks.leads and not self._network.router.part

    def _check_folder(self) -> None:
        import tensorboard  # noqa: F401  a missing library shows now, and not in the first step

        try:
            if self._writes:
                self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Logger cannot use {self._folder}: {error}. Give another.") from error

    def _open(self, step: int) -> None:
        self._board, self._tags = Board(self._folder, self._nodes, step - 1), []
        optimizer = self._optimizer
        plain = {k: v for k, v in optimizer.defaults.items() if v is not None}
        self._board.settings(
            {"method": type(optimizer).__name__, "agents": len(self._nodes)} | plain
        )

    def _guarded(self, write: Any, *arguments: Any) -> None:
        """A full disk ends the logs and not the job, whose other ranks would be left waiting."""
        try:
            write(*arguments)
        except OSError as error:
            self._can_write = False
            self.close()
            warnings.warn(f"Logger has stopped writing to {self._folder}: {error}.", stacklevel=3)

    def _checked(self, name: str, value: Any) -> Tensor | float:
        if name in _OWN:
            raise InputError(f"Logger writes {name} by itself. Give your value another name.")
        if isinstance(value, float | int):
            return value
        count = len(self._network.local)
        with contextlib.suppress(TypeError, ValueError, RuntimeError):
            own = torch.as_tensor(value).detach().as_subclass(Tensor)
            if own.numel() == 1 or own.numel() == len(own) == count:
                return own.flatten()
        got = f"has the shape {list(value.shape)}" if hasattr(value, "shape") else f"is {value!r}"
        raise InputError(
            f"The logged {name} must be a number, or have an entry for each of this process's "
            f"{count} agents, but {got}. Take the mean over its other dimensions."
        )

    @torch.no_grad()
    def _log_now(self, step: int) -> None:
        network, given, watched = self._network, self._held[-1][1], self._agreed_names(step)
        groups = self._optimizer.param_groups
        parameters = [p for group in groups for p in group["params"] if p.requires_grad]
        squares, size = squared_distances(parameters, network)
        own = {name: self._rows(given[name]) for name in sorted(given)}
        own |= {"distance_from_mean": self._rows(squares) ** 0.5} | self._of_optimizer()
        bad = {f"The logged {name}": self._first_bad(name) for name in watched}
        are_finite = math.isfinite(size) or self._are_finite(parameters)
        table = np.empty((len(network.local), len(own) + len(bad) + 1))
        for place, column in enumerate([*own.values(), *bad.values()]):
            table[:, place] = column
        table[:, -1] = np.where(are_finite, math.inf, step)
        if len(network.local) < network.size:
            table = network.ranks.rows(Summary.AGENT_FIGURES, torch.from_numpy(table)).numpy()
        figures, present = dict(zip(own, table.T, strict=False)), network.alive
        first_bad = dict(zip([*bad, "A weight"], table.T[len(own) :], strict=True))
        texts = self._alarms.look(step, first_bad, figures["distance_from_mean"], size, present)
        for text in texts:
            warnings.warn(text, stacklevel=5)
        if not self._writes:
            self.close()
        elif self._board:
            self._guarded(self._write, self._board, step, figures, present, texts)

    def _agreed_names(self, step: int) -> list[str]:
        """Those that any rank has been given since the last logged step."""
        names = set().union(*(values for _, values in self._held))
        if len(self._network.local) == self._network.size:
            return sorted(names)
        own = [step, sorted(self._held[-1][1]), sorted(names)]
        reports = self._network.ranks.values(Summary.SETTINGS, own)
        if any(report[:2] != own[:2] for report in reports):
            unlike = sorted({f"{report[1]} at step {report[0]}" for report in reports})
            raise InputError(
                "All ranks must log the same names at the same step, but they have "
                f"{' and '.join(unlike)}."
            )
        return sorted({name for report in reports for name in report[2]})

    def _write(
        self,
        board: Board,
        step: int,
        figures: dict[str, np.ndarray],
        present: list[int],
        texts: list[str],
    ) -> None:
        optimizer, count = self._optimizer, len(present)
        listed = {name: values[present].tolist() for name, values in figures.items()}
        means = {name: sum(values) / count for name, values in listed.items()}
        means["consensus_error"] = math.hypot(*listed["distance_from_mean"]) / count**0.5
        means |= {"lr": float(optimizer.param_groups[0]["lr"]), "bytes_sent": optimizer.bytes_sent}
        if weights := listed.get("push_sum_weight"):
            means |= {
                "push_sum_weight/least": min(weights),
                "push_sum_weight/largest": max(weights),
            }
        if self._network.membership:
            means["agents_present"] = count
            board.presence(step, present)
        curves = {k: own for k, own in figures.items() if k not in ("sparsity", "push_sum_weight")}
        board.by_agent(step, curves, present, means)
        if texts:
            board.events.text("warnings", step, "\n\n".join(texts))
        if not means.keys() <= set(self._tags):
            self._tags = list(dict.fromkeys([*self._tags, *means]))
            board.lay_out(self._tags)

    def _rows(self, value: Any) -> Any:
        """An entry for each local agent, or one for all."""
        return np.array(value.tolist() if isinstance(value, Tensor) else value, float)

    def _first_bad(self, name: str) -> Any:
        """For each local agent, the first of the held steps whose value is not finite."""
        held = [(step, values[name]) for step, values in self._held if name in values]
        tensors = [value for _, value in held if type(value) is Tensor]
        total = sum(value for _, value in held if type(value) is not Tensor)
        first: Any = math.inf
        if not math.isfinite(total + (torch.cat(tensors).sum().item() if tensors else 0)):
            for step, value in reversed(held):
                first = np.where(np.isfinite(self._rows(value)), first, step)
        return first

    def _as_rows(self, parameter: Any) -> Tensor:
        own = parameter.full_tensor() if is_sharded(parameter) else parameter
        return own.reshape(len(own) if is_stacked(parameter) else 1, -1)

    def _are_finite(self, parameters: list[Tensor]) -> np.ndarray:
        zeros = sum((0 * self._as_rows(parameter).float()).sum(1) for parameter in parameters)
        return self._rows(zeros) == 0

    def _of_optimizer(self) -> dict[str, Any]:
        """Of the sparsity only the mean is logged, so the local agents share one figure."""
        groups, found = self._optimizer.param_groups, dict[str, Any]()
        penalized = [self._as_rows(p) for g in groups if g["prox"] is not None for p in g["params"]]
        if penalized:
            others = sum(int(rows.count_nonzero()) for rows in penalized)
            found["sparsity"] = 1 - others / sum(rows.numel() for rows in penalized)
        if (weights := self._optimizer.push_sum_weights()) is not None:
            found["push_sum_weight"] = weights
        return found
