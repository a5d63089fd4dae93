"""Where a run computes, and where its float64 numbers live."""

import os

import torch

from .errors import InputError


def float64_home(device: torch.device) -> torch.device:
    """Apple's GPUs have no float64."""
    return torch.device("cpu") if device.type == "mps" else device


def widened(tensor: torch.Tensor) -> torch.Tensor:
    """In float64, on the tensor's own device if that has it."""
    return tensor.to(float64_home(tensor.device)).double()


def own_gpu() -> torch.device:
    """The GPU that the script has chosen, or else the one of this rank's number on its machine."""
    index = torch.cuda.current_device() or int(os.environ.get("LOCAL_RANK", 0))
    return torch.device("cuda", index % max(torch.cuda.device_count(), 1))


def use_device(name: str, dtype: torch.dtype) -> torch.device:
    """The device of a config, which becomes the current one."""
    device = own_gpu() if name == "cuda" else torch.device(name)
    if device.type == "mps" and (dtype == torch.float64 or not torch.backends.mps.is_available()):
        cause = "has no float64" if dtype == torch.float64 else "is not on this machine"
        raise InputError(f"device is 'mps', which {cause}. Set device: cpu.")
    if device.type == "cuda":
        if device.index >= (count := torch.cuda.device_count()):
            raise InputError(
                f"device is {name!r}, but this machine has {count} CUDA devices. Set device: cpu."
            )
        torch.cuda.set_device(device)
    return device
