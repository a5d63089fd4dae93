"""Checkpoints: a folder per step, with a file from each rank.

Ranks write into `step-N.<token>.partial`. Once all have finished, one rank per disk renames that to
`step-N`, and only once every disk has it are older steps removed.
"""

import contextlib
import functools
import inspect
import io
import re
import secrets
import shutil
import warnings
import zipfile
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import torch

from .._checks import listing, whole_number
from ..errors import InputError, TorchdecError
from ..files import disk
from ..network import Cause, Network, Summary
from ..network.placement import name_agents
from ..optim import DecentralizedOptimizer
from ..optim.state.saving import without_copies
from ..topology.varying import fingerprint
from . import snapshot

FORMAT = 1

_P = ParamSpec("_P")
_T = TypeVar("_T")


class _Unusable(Exception):
    """A step that this rank cannot resume from."""


def _per_site(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """An elastic job's ranks each keep their own checkpoints, and never wait for another's."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        given = inspect.signature(function).bind(*args, **kwargs)
        network = getattr(unwrapped(given.arguments["optimizer"]), "network", None)
        if not (network and network.ranks.can_lose_ranks):
            return function(*args, **kwargs)
        if network.membership.elastic.recovers:  # else the trainer has given it its own folder
            given.arguments["folder"] = Path(given.arguments["folder"], f"rank-{network.rank}")
        with network.ranks.on_its_own():
            return function(*given.args, **given.kwargs)

    return wrapped


@_per_site
def save_checkpoint(
    folder: str | PathLike[str],
    step: int,
    model: Any,
    optimizer: DecentralizedOptimizer,
    *,
    keep: int = 2,
    **others: Any,
) -> None:
    """Save every agent's state and torch's, NumPy's and Python's random state. All ranks call it.

    Args:
        folder: Where the steps are kept. The ranks need not share it.
        step: The number of steps done, which `load_checkpoint` returns.
        model: A module, `Agents`, a parameter, or a list of parameters.
        optimizer: Its optimizer.
        keep: How many of the newest steps to keep.
        others: More to save by name: dicts of plain values, and objects with a `state_dict`, such
            as a scheduler or a `GradScaler`.
    """
    optimizer = unwrapped(optimizer)
    folder, network = _place_of(folder, optimizer)
    step, keep = whole_number("step", step, 0), whole_number("keep", keep)
    network.ranks.require_same({"the checkpoint's step": step})
    token = network.ranks.first(Summary.SIGNALS, secrets.token_hex(4))
    final, partial = folder / _name(step), folder / f"{_name(step)}.{token}.partial"
    local = network.local
    try:
        with network.ranks.together(Cause.FOLDER), disk.writing(folder):
            if (newest := max(steps_in(folder), default=0)) > step:
                raise InputError(
                    f"{folder} holds step {newest}, later than step {step}. Resume from it with "
                    "td.load_checkpoint, or save to another folder."
                )
            things = {"model": model, "optimizer": optimizer, **others}
            with without_copies():
                parts = {
                    name: snapshot.capture(thing, len(local)) for name, thing in things.items()
                }
            _require_loadable({name: part["rest"] for name, part in parts.items()})
            header = {"format": FORMAT, "step": step, "token": token, "size": network.size}
            partial.mkdir(parents=True, exist_ok=True)
            with disk.replacing(partial / f"agents-{local[0]}-{local[-1]}.pt") as file:
                torch.save(header | {"parts": parts, "random": snapshot.random_state()}, file)
    except TorchdecError as error:
        if not network.ranks.has_failed:  # else another disk may have committed this step
            shutil.rmtree(partial, ignore_errors=True)
        raise error
    leads = [block.start for block in sorted(_files_in(partial), key=min)][:1] == [local.start]
    with network.ranks.together(Cause.FOLDER), disk.writing(final):
        if leads:
            if final.exists():
                final.rename(folder / f"{final.name}.{token}.replaced")
            partial.rename(final)
            disk.sync_folder(folder)
    if leads:
        kept = [_name(number) for number in sorted(steps_in(folder))[-keep:]]
        for entry in folder.iterdir():
            found = re.fullmatch(r"step-(\d{9,})(\.\w+\.(partial|replaced|damaged))?", entry.name)
            if found and entry.name not in kept and int(found[1]) <= step:
                shutil.rmtree(entry, ignore_errors=True)
    network.ranks.barrier()  # no rank starts the next save while this one is being tidied


@_per_site
def load_checkpoint(
    folder: str | PathLike[str], model: Any, optimizer: DecentralizedOptimizer, **others: Any
) -> int:
    """Restore the newest whole checkpoint and return its step, or 0 if there is none.

    All ranks call it, with the arguments of `save_checkpoint`. The number of processes may differ
    from the saved one if each can reach the files of its agents.
    """
    optimizer = unwrapped(optimizer)
    folder, network = _place_of(folder, optimizer)
    things = {"model": model, "optimizer": optimizer, **others}
    steps = sorted(
        {step for own in network.ranks.values(Summary.SIGNALS, steps_in(folder)) for step in own}
    )
    faults: dict[int, str] = {}
    for step in reversed(steps):
        saved, fault = None, None
        with network.ranks.together(Cause.CHECKPOINT):
            try:
                saved = _read(folder, step, network)
            except _Unusable as error:
                fault = str(error)
        tokens = network.ranks.values(Summary.SIGNALS, saved and saved["token"])
        if lacking := [rank for rank, token in enumerate(tokens) if not token]:
            fault = fault or f"step {step} is missing or damaged on rank {listing(lacking)}"
        if saved and len(set(tokens)) == 1:
            with network.ranks.together(Cause.CHECKPOINT):
                _restore(saved, things, network.local)
            if faults:
                _set_aside(folder, faults, step, network)
            return step
        faults[step] = fault or f"the files of step {step} come from different runs"
    if faults:
        raise TorchdecError(
            f"No checkpoint in {folder} can be used: {'; '.join(faults.values())}. Bring back the "
            "files, or use the earlier number of processes. To start afresh, remove the folder."
        )
    return 0


def load_weights_if_moved(folder: Path, model: Any, network: Network) -> int | None:
    """If this rank's newest checkpoint is of another graph or place in it, load only the model."""
    for step in sorted(steps_in(folder), reverse=True):
        for agents, path in _files_in(folder / _name(step)).items():
            with contextlib.suppress(_Unusable):
                parts = _load_file(path)["parts"]
                graph = parts["optimizer"]["rest"]["torchdec"]["graph"]
                if (agents, graph) == (network.local, fingerprint(network.topology)):
                    return None
                snapshot.restorer("model", model, parts["model"], network.local)()
                return step
    return None


def remove_steps_after(folder: Path, step: int) -> None:
    for later in (own for own in steps_in(folder) if own > step):
        shutil.rmtree(folder / _name(later))


def unwrapped(optimizer: Any) -> Any:
    """The optimizer inside the wrappers of Accelerate, Lightning and Opacus."""
    optimizer = getattr(optimizer, "original_optimizer", optimizer)
    while isinstance(inner := getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        if inner.param_groups is not optimizer.param_groups:
            break
        optimizer = inner
    return optimizer


def _place_of(folder: str | PathLike[str], optimizer: Any) -> tuple[Path, Network]:
    if not isinstance(optimizer, DecentralizedOptimizer):
        raise InputError(f"optimizer must be one of td.optim, but is {type(optimizer).__name__}.")
    part = optimizer.network.router.part
    return Path(folder, "" if part is None else f"part-{part}"), optimizer.network


def _name(step: int) -> str:
    return f"step-{step:09d}"


def steps_in(folder: Path) -> list[int]:
    found = (re.fullmatch(r"step-(\d{9,})", entry.name) for entry in folder.glob("step-*"))
    return [int(match[1]) for match in found if match]


def _files_in(folder: Path) -> dict[range, Path]:
    with contextlib.suppress(OSError):
        found = {p: re.fullmatch(r"agents-(\d+)-(\d+)\.pt", p.name) for p in folder.iterdir()}
        return {range(int(m[1]), int(m[2]) + 1): path for path, m in found.items() if m}
    return {}


def _require_loadable(parts: dict[str, Any]) -> None:
    """A checkpoint that the safe loader refuses would be found out only when it is needed."""
    for name, rest in parts.items():
        try:
            torch.save(rest, buffer := io.BytesIO())
            torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
        except Exception as error:
            raise InputError(
                f"The state of {name!r} holds objects that cannot be loaded without running code. "
                "Save tensors, numbers, strings, lists and dicts."
            ) from error


def _read(folder: Path, step: int, network: Network) -> dict[str, Any]:
    """This rank's agents at `step`. A crash may have kept this disk from its rename."""
    local, name = network.local, _name(step)
    for place in [folder / name, *sorted(folder.glob(f"{name}.*.partial"))]:
        files = _files_in(place)
        blocks = sorted(
            (b for b in files if b.start < local.stop and local.start < b.stop), key=min
        )
        held = [_load_file(files[block]) for block in blocks]
        if held and held[0]["size"] != network.size:
            raise InputError(
                f"The checkpoint in {folder} is of {held[0]['size']} agents, but this network has "
                f"{network.size}. Use the graph that was saved."
            )
        if blocks and [a for b in blocks for a in b if a in local] == list(local):
            if len({saved["token"] for saved in held}) > 1 or held[0]["step"] != step:
                raise _Unusable(f"the files in {place} do not belong together")
            start, stop = local.start - blocks[0].start, local.stop - blocks[0].start
            for key, part in held[0]["parts"].items():
                part["rows"] = snapshot.join([s["parts"][key]["rows"] for s in held], start, stop)
            return held[0]
    raise _Unusable(
        f"{folder / name} lacks the file of {name_agents(local)} on rank {network.rank}"
    )


def _load_file(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            # torch.load checks no sums, and torch.save can be told to write none.
            if any(entry.CRC for entry in archive.infolist()) and archive.testzip():
                raise ValueError("a checksum is wrong")
        saved = torch.load(path, map_location="cpu", weights_only=True)
        version = saved["format"]
    except Exception as error:  # damage can take any form
        raise _Unusable(f"{path} is damaged ({str(error)[:80]})") from error
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, newer than {FORMAT}. Upgrade torchdec.")
    return saved


def _restore(saved: dict[str, Any], things: dict[str, Any], agents: range) -> None:
    things = {
        name: thing
        for name, thing in things.items()
        if name in saved["parts"] or not isinstance(thing, snapshot.AgentRows)
    }
    if absent := [name for name in things if name not in saved["parts"]]:
        raise InputError(
            f"The checkpoint has no {listing(absent)}; it holds {listing(saved['parts'])}. Load "
            "with the names that were saved."
        )
    steps = {
        n: snapshot.restorer(n, thing, saved["parts"][n], agents) for n, thing in things.items()
    }
    steps.pop("optimizer")()  # first, since it checks as it loads
    for restore in steps.values():
        restore()
    snapshot.set_random_state(saved["random"])


def _set_aside(folder: Path, faults: dict[int, str], step: int, network: Network) -> None:
    warnings.warn(
        f"Resuming from the earlier checkpoint of step {step}: {'; '.join(faults.values())}.",
        stacklevel=3,
    )
    for later in faults:
        with contextlib.suppress(OSError):  # another rank on this disk may be first
            (folder / _name(later)).rename(
                folder / f"{_name(later)}.{secrets.token_hex(4)}.damaged"
            )
    network.ranks.barrier()
