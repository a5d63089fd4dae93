"""Finding or starting the process group."""

import atexit
import os
import secrets
import sys
import time
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ..._checks import listing
from ...errors import CommunicationError, InputError

DEFAULT_TIMEOUT = 300.0
_LAZY = "TORCH_GLOO_LAZY_INIT"

# Processes start seconds apart even when a step takes milliseconds.
LEAST_START_TIMEOUT = 30.0


def is_mesh(group: Any) -> bool:
    return hasattr(group, "mesh_dim_names")


def find_group(group: Any, timeout: float) -> "dist.ProcessGroup | None":
    """The group to talk on, or None if this process is alone."""
    if is_mesh(group):
        if group.ndim != 1:
            raise InputError(
                f"group must be one dimension of a DeviceMesh, but this has {group.ndim}. Pass the "
                'one along which the agents lie, as in mesh["agents"].'
            )
        group = group.get_group()
    if group is not None:
        if not isinstance(group, dist.ProcessGroup):
            raise InputError(
                "This process is not a member of the given group. Build the Network only on the "
                "ranks that are."
            )
        return group
    if not (dist.is_available() and dist.is_initialized()):
        if is_alone():
            return None
        _start(max(timeout, LEAST_START_TIMEOUT))
    return dist.group.WORLD


def _number_from_environment(name: str, default: int) -> int:
    text = os.environ.get(name) or str(default)
    if not text.isdecimal():
        raise InputError(f"The environment variable {name} must be a whole number, not {text!r}.")
    return int(text)


def may_share_memory() -> bool:
    return _number_from_environment("TORCHDEC_SHARED_MEMORY", 1) != 0


def is_alone() -> bool:
    return _number_from_environment("WORLD_SIZE", 1) == 1


def place_from_environment() -> tuple[int, int, str]:
    """This rank, the number of ranks, and the address at which they meet."""
    missing = [name for name in ("RANK", "MASTER_ADDR", "MASTER_PORT") if not os.environ.get(name)]
    if missing:
        raise InputError(
            f"WORLD_SIZE is {os.environ['WORLD_SIZE']}, but the environment lacks "
            f"{listing(missing)}. Start the job with torchrun, or unset WORLD_SIZE to run alone."
        )
    rank, ranks = _number_from_environment("RANK", 0), _number_from_environment("WORLD_SIZE", 1)
    if rank >= ranks:
        raise InputError(f"RANK is {rank}, but must be below WORLD_SIZE, which is {ranks}.")
    port = _number_from_environment("MASTER_PORT", 0)
    return rank, ranks, f"{os.environ['MASTER_ADDR']}:{port}"


def _start(timeout: float) -> None:
    rank, ranks, address = place_from_environment()
    nccl = torch.cuda.is_available() and dist.is_nccl_available()
    limit = timedelta(seconds=timeout)
    # Else gloo connects every pair of ranks at once. Only its transport on Linux can wait.
    is_lazy = sys.platform == "linux" and _LAZY not in os.environ
    if is_lazy:
        os.environ[_LAZY] = "1"
    try:
        store, _, _ = next(dist.rendezvous("env://", timeout=limit))
        store = dist.PrefixStore(_agree_on_attempt(store, rank, ranks, timeout), store)
        dist.init_process_group(
            "cpu:gloo,cuda:nccl" if nccl else "gloo",
            store=store,
            rank=rank,
            world_size=ranks,
            timeout=limit,
        )
    except CommunicationError:
        raise
    except RuntimeError as error:
        raise CommunicationError(
            f"rank {rank} could not join its {ranks - 1} peers at {address}: {error}\nCheck that "
            "every rank has started, and that GLOO_SOCKET_IFNAME names an interface they all reach."
        ) from error
    finally:
        if is_lazy:
            del os.environ[_LAZY]
    atexit.register(_close)


def _agree_on_attempt(store: "dist.Store", rank: int, ranks: int, timeout: float) -> str:
    """A name that only the living ranks know.

    torchrun keeps its store across restarts, with the addresses of dead workers in it, and nodes
    may count restarts differently. So each rank leaves a fresh token, which rank 0 answers.
    """
    token = secrets.token_hex(8)
    if rank > 0:
        store.set(f"torchdec/hello/{rank}", token)
        attempt = store.get(f"torchdec/answer/{token}").decode()
        store.set(f"torchdec/{attempt}/joined/{rank}", "")
        return attempt
    deadline, absent = time.monotonic() + timeout, list(range(1, ranks))
    while absent := [
        peer for peer in absent if not store.check([f"torchdec/{token}/joined/{peer}"])
    ]:
        if time.monotonic() > deadline:
            raise CommunicationError(
                f"{listing(f'rank {peer}' for peer in absent)} did not join within {timeout:g} s. "
                "Check that every rank has started, or raise the timeout."
            )
        for peer in absent:
            if store.check([f"torchdec/hello/{peer}"]):
                store.set(f"torchdec/answer/{store.get(f'torchdec/hello/{peer}').decode()}", token)
        time.sleep(0.01)
    return token


def _close() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
