"""The codec of SparseLoCo: the largest entries of each chunk, in a few bits."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._checks import number_in, whole_number
from ...errors import InputError
from .codecs import Compression, Gains, from_bytes, pack_bits, to_bytes, unpack_bits

_MOST_CHUNK = 2**12


@dataclass(frozen=True)
class Sparse(Compression):
    """The largest `fraction` of each chunk of up to 4096 entries.

    What is not sent is kept for later. An entry takes 12 bits for its place, and `bits` bits (2 to
    8) for its sign and its size. With the defaults, a message is about 70 times shorter than in
    float32. See Sarfi and others, "Communication Efficient LLM Pre-training with SparseLoCo".
    """

    fraction: float = 0.03
    bits: int = 2
    is_sparse: ClassVar[bool] = True
    is_blockwise: ClassVar[bool] = True
    _is_keyless: ClassVar[bool] = True

    def __post_init__(self) -> None:
        number_in("fraction", self.fraction, 0, 1, "(]")
        if whole_number("bits", self.bits, 2) > 8:
            raise InputError(f"bits must be 2 to 8, but is {self.bits}.")

    def _layout(self, width: int) -> tuple[int, int, int]:
        """The number of chunks, their length, and the entries that each keeps."""
        chunks = math.ceil(width / _MOST_CHUNK)
        length = math.ceil(width / chunks)
        return chunks, length, math.ceil(round(self.fraction * length, 9))

    def encode(self, rows: Tensor, agents: range, round_: int) -> Tensor:
        (chunks, length, kept), top = self._layout(rows.shape[1]), 2 ** (self.bits - 1) - 1
        spare = chunks * length - rows.shape[1]
        values = (pad(rows, (0, spare)) if spare else rows).unflatten(1, (chunks, length))
        sizes, places = values.abs().topk(kept, sorted=False)
        low, high = ends = self._levels(sizes).bfloat16()
        steps = ((sizes - low) / (high - low).to(sizes) * top).nan_to_num_(0, 0, 0)
        signs = (values.gather(2, places) < 0) * (top + 1)
        codes = steps.round_().clamp_(0, top).add_(signs).flatten(1).to(torch.uint8)
        places = places.flatten(1)
        parts = [to_bytes(torch.cat([*ends], 2).flatten(1)), (places & 255).to(torch.uint8)]
        parts += [pack_bits((places >> 8).to(torch.uint8), 4), pack_bits(codes, self.bits)]
        return torch.cat(parts, 1)

    def _levels(self, sizes: Tensor) -> Tensor:
        """Each chunk's least and greatest level. Two levels are the means of two halves."""
        if self.bits > 2:
            return torch.stack(sizes.aminmax(dim=2, keepdim=True))
        mean = sizes.mean(2, keepdim=True)
        halves = torch.stack([sizes <= mean, sizes >= mean])
        return (sizes * halves).sum(3, keepdim=True) / halves.sum(3, keepdim=True).clamp_(min=1)

    def decode(self, packed: Tensor, width: int, dtype: torch.dtype, round_: int) -> Tensor:
        (chunks, length, kept), top = self._layout(width), 2 ** (self.bits - 1) - 1
        count, runs, shape = chunks * kept, math.ceil(chunks * kept / 8), (-1, chunks, kept)
        ends, low_bytes, high_bits, codes = packed.split(
            [4 * chunks, count, 4 * runs, self.bits * runs], 1
        )
        low, high = from_bytes(ends, torch.bfloat16).view(-1, chunks, 2).to(dtype).split(1, 2)
        places = (unpack_bits(high_bits, 4)[:, :count].long() << 8) + low_bytes
        codes = unpack_bits(codes, self.bits)[:, :count].reshape(shape)
        sizes = torch.lerp(low, high, (codes & top).to(dtype) / top)
        rows = packed.new_zeros(len(packed), chunks, length, dtype=dtype)
        rows.scatter_(2, places.view(shape), sizes.where(codes <= top, -sizes))
        return rows.flatten(1)[:, :width]

    def gains(self) -> Gains:
        return Gains(1, self.fraction, self.fraction**2)
