"""Records all that a process hands to gloo or to a store, below any code of torchdec."""

import contextlib
import zlib

import torch
import torch.distributed as dist


def start_recording():
    """The list that this process's messages are added to, from now on."""
    sent = []

    def keep(value):
        if isinstance(value, list):
            for item in value:
                keep(item)
        elif torch.is_tensor(value):
            sent.append(value.detach().reshape(-1).clone().view(torch.uint8).numpy().tobytes())
        elif isinstance(value, str | bytes):
            sent.append(value.encode() if isinstance(value, str) else value)
            with contextlib.suppress(zlib.error):
                sent.append(zlib.decompress(sent[-1]))

    def watch(owner, name):
        def watched(self, *arguments, original=getattr(owner, name), **options):  # noqa: B008
            keep([*arguments, *options.values()])
            return original(self, *arguments, **options)

        setattr(owner, name, watched)

    for group in (dist.ProcessGroup, dist.ProcessGroupGloo):
        for name in ("send", "broadcast", "allreduce", "allgather", "gather", "scatter"):
            watch(group, name)
    for name in ("set", "append", "multi_set"):
        watch(dist.Store, name)
    return sent
