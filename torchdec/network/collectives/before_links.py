"""What the ranks settle through the job's store, before they can send each other anything."""

import contextlib
import hashlib
import json
from datetime import timedelta
from typing import Any

import torch

from ..._checks import listing
from ..._devices import own_gpu
from ...errors import CommunicationError, InputError
from ..summaries import Summary
from ..transport import LEAST_START_TIMEOUT, Transport


def through_the_store(transport: Transport, value: Any) -> list[Any]:
    """Every rank's JSON value, in rank order."""
    store, serial = transport.group.get_group_store(), transport.next_serial()
    keys = [f"torchdec/{serial}/{rank}" for rank in transport.present]
    patience = max(transport.timeout, LEAST_START_TIMEOUT)
    try:
        store.set(keys[transport.rank], json.dumps(value))
        store.wait(keys, timedelta(seconds=patience))
        everyone = list(map(json.loads, store.multi_get(keys)))
        # The store may be rank 0's, which must not fail and exit before all have read it.
        if store.add(f"torchdec/{serial}/read", 1) == len(keys):
            store.set(f"torchdec/{serial}/done", "")
        if transport.members[transport.rank] == 0:
            store.wait([f"torchdec/{serial}/done"], timedelta(seconds=patience))
    except RuntimeError as error:
        with contextlib.suppress(RuntimeError):
            if absent := [r for r, key in enumerate(keys) if not store.check([key])]:
                raise CommunicationError(
                    f"Stopped during set-up: {listing(map(transport.name, absent))} did not "
                    f"build the Network within {patience:g} s. See its own output."
                ) from error
        raise CommunicationError(
            f"Stopped during set-up: the job's store is gone: {error}"
        ) from error
    return everyone


def start_nccl(transport: Transport, device: torch.device | None) -> None:
    """Choose how tensors on `device` travel. None stands for those of a group without gloo."""
    gpu = device if device is not None and device.type == "cuda" else None
    has_gloo = "gloo" in transport.backend
    gpu = gpu if has_gloo else gpu or transport.gpu or own_gpu()
    name = gpu and hashlib.sha256(str(torch.cuda.get_device_properties(gpu).uuid).encode())
    names = through_the_store(transport, Summary.MACHINE.checked(name and name.hexdigest()))
    transport.uses_nccl = None not in names and len(set(names)) == len(names)
    if gpu and transport.uses_nccl:
        transport.start_on(gpu)
    elif not has_gloo:
        raise InputError(
            "Two ranks have chosen the same GPU, which NCCL does not allow. Call "
            'torch.cuda.set_device on each, or start the group with "cpu:gloo,cuda:nccl".'
        )
