"""Text for a language model. Its tokens are UTF-8's bytes, so agents need share no vocabulary."""

import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..files.text import decode, read_bytes
from ..network import Cause, Network, Summary
from .loaded import Examples, Loaded, Request
from .options import Texts
from .own_files import own_paths
from .partitions import held_count


class Windows(Examples):
    """Runs of bytes, each with the byte that follows every one of them."""

    def __init__(self, windows: Tensor) -> None:
        super().__init__(windows[:, :-1], windows[:, 1:])

    def take(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.x[rows].long(), self.y[rows].long()


def load_texts(options: Texts, network: Network, request: Request) -> Loaded:
    if not request.classify:
        raise InputError("Text is predicted byte by byte. Set loss: cross_entropy.")
    with network.ranks.together(Cause.DATA):
        whole = [_windows(path, options) for path in own_paths(options.files, network)]
    held = [held_count(len(own), options.test_fraction) for own in whole]
    train, test = zip(
        *(own.split([len(own) - k, k]) for own, k in zip(whole, held, strict=True)), strict=True
    )
    facts = [
        [len(own) - k, k, zlib.crc32(own.numpy().data)] for own, k in zip(whole, held, strict=True)
    ]
    sizes, tests, sums = np.concatenate(network.ranks.values(Summary.CHECKSUMS, facts)).T
    return Loaded(
        Windows(torch.cat(train)),
        sizes,
        Windows(torch.cat(test)),
        int(tests.sum()),
        (options.context,),
        [str(byte) for byte in range(256)],
        {"tokens": "the bytes of UTF-8", "context": options.context, "checksums": sums.tolist()},
        sequences=True,
        has_own_files=True,
        test_is_split=True,
        test_owners=np.repeat(network.local, held),
    )


def _windows(path: Path, options: Texts) -> Tensor:
    data = decode(read_bytes(path), path, options.encoding).encode()
    if len(data) <= options.context:
        raise InputError(
            f"{path} has {len(data)} bytes, too few for data.context={options.context}. Give each "
            "agent a longer text, or lower that."
        )
    text = torch.frombuffer(bytearray(data), dtype=torch.uint8)
    return text.unfold(0, options.context + 1, options.context).contiguous()
