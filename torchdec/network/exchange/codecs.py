"""Compressors that pack each agent's row into bytes, and unpack them."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._checks import number_in, whole_number
from ..._random import rounding_noise
from ...errors import InputError

_BLOCK = 256


class Gains(NamedTuple):
    """How much of a compressed message can be trusted. The values are measured, not proven."""

    reference: float  # the share of a difference that the running reference takes up
    mixing: float  # of the pull, on the iterate
    correction: float  # of the pull, on a correction term


class Compression:
    """Packs rows into bytes, of the same length in every round and on any placement."""

    is_sparse: ClassVar[bool] = False  # whether it leaves out most entries
    is_blockwise: ClassVar[bool] = False  # whether a long row may be packed in runs
    _is_keyless: ClassVar[bool] = False  # whether all agents and rounds decode alike

    def encode(self, rows: Tensor, agents: range, round_: int) -> Tensor:
        raise NotImplementedError

    def decode(self, packed: Tensor, width: int, dtype: torch.dtype, round_: int) -> Tensor:
        raise NotImplementedError

    def encode_each(self, rows: Tensor, agents: range, rounds: list[int]) -> Tensor:
        """`encode` of `rows[:, k]` for `rounds[k]`, stacked alike."""
        if self._is_keyless:
            return self.encode(rows.flatten(0, 1), agents, 0).unflatten(0, rows.shape[:2])
        return torch.stack(
            [self.encode(rows[:, k], agents, own) for k, own in enumerate(rounds)], 1
        )

    def decode_each(
        self, packed: Tensor, width: int, dtype: torch.dtype, rounds: list[int]
    ) -> Tensor:
        if self._is_keyless or len(rounds) == 1:
            return self.decode(packed.flatten(0, 1), width, dtype, rounds[0]).unflatten(
                0, packed.shape[:2]
            )
        found = [self.decode(packed[:, k], width, dtype, own) for k, own in enumerate(rounds)]
        return torch.stack(found, 1)

    def gains(self) -> Gains:
        raise NotImplementedError

    def usable(self, pull: Tensor, round_: int) -> Tensor:
        return pull


def to_bytes(values: Tensor) -> Tensor:
    return values.contiguous().view(torch.uint8)


def from_bytes(packed: Tensor, dtype: torch.dtype) -> Tensor:
    return packed.reshape(-1).clone().view(dtype).view(len(packed), -1)  # the copy is aligned


def pack_bits(codes: Tensor, bits: int) -> Tensor:
    """Cut each row into 8 runs, and lay the runs' k-th codes end to end in `bits` bytes."""
    runs = _padded(codes, 8).view(len(codes), 8, -1)
    if bits == 4:
        return torch.add(runs[:, ::2], runs[:, 1::2], alpha=16).flatten(1)
    packed = runs.new_zeros(len(codes), bits, runs.shape[2])
    for run in range(8):
        byte, shift = divmod(run * bits, 8)
        packed[:, byte] |= runs[:, run] << shift
        if shift + bits > 8:
            packed[:, byte + 1] |= runs[:, run] >> (8 - shift)
    return packed.flatten(1)


def unpack_bits(packed: Tensor, bits: int) -> Tensor:
    """The codes, and up to 7 zeros after them."""
    packed, runs = packed.unflatten(1, (bits, -1)), []
    if bits == 4:
        return torch.stack([packed & 15, packed >> 4], 2).flatten(1)
    for run in range(8):
        byte, shift = divmod(run * bits, 8)
        runs.append(packed[:, byte] >> shift)
        if shift + bits > 8:
            runs[-1] |= packed[:, byte + 1] << (8 - shift)
    return torch.cat(runs, dim=1) & (2**bits - 1)


def _padded(rows: Tensor, multiple: int) -> Tensor:
    return pad(rows, (0, spare)) if (spare := -rows.shape[1] % multiple) else rows


@dataclass(frozen=True)
class Quantize(Compression):
    """Unbiased stochastic rounding to `bits` bits (2 to 8), with a scale per 256 entries.

    With 16 bits, each entry is sent as the nearest bfloat16.
    """

    bits: int = 4
    seed: int = 0
    is_blockwise: ClassVar[bool] = True
    _is_keyless: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0)
        if whole_number("bits", self.bits, 2) > 8 and self.bits != 16:
            raise InputError(f"bits must be 2 to 8, or 16, but is {self.bits}.")

    def encode(self, rows: Tensor, agents: range, round_: int) -> Tensor:
        return self.encode_each(rows[:, None], agents, [round_])[:, 0]

    def encode_each(self, rows: Tensor, agents: range, rounds: list[int]) -> Tensor:
        if self.bits == 16:
            return to_bytes(rows.bfloat16())
        shape, rows = rows.shape[:2], rows.flatten(0, 1)
        (count, width), top = rows.shape, 2 ** (self.bits - 1) - 1
        blocks = _padded(rows, _BLOCK).view(count, -1, _BLOCK)
        levels = blocks.abs()
        scales = (levels.amax(2, keepdim=True) / top).float()
        torch.div(blocks, scales.clamp_min(torch.finfo(torch.float32).tiny), out=levels)
        drawn = [rounding_noise((self.seed, own), agents, width) for own in rounds]
        noise = torch.from_numpy(
            drawn[0] if len(drawn) == 1 else np.stack(drawn, 1).reshape(count, -1)
        )
        levels = (
            levels.flatten(1)[:, :width].add_(noise.to(rows.device, non_blocking=True)).add_(top)
        )
        # torch converts to a signed type several times faster than to uint8.
        codes = levels.to(torch.int16).clamp_(0, 2 * top).to(torch.uint8)
        return torch.cat([to_bytes(scales[:, :, 0]), pack_bits(codes, self.bits)], 1).unflatten(
            0, shape
        )

    def decode(self, packed: Tensor, width: int, dtype: torch.dtype, round_: int) -> Tensor:
        if self.bits == 16:
            return from_bytes(packed, torch.bfloat16).to(dtype)
        blocks = math.ceil(width / _BLOCK)
        scales = from_bytes(packed[:, : 4 * blocks], torch.float32)
        codes = _padded(unpack_bits(packed[:, 4 * blocks :], self.bits), _BLOCK)
        levels = codes.sub_(2 ** (self.bits - 1) - 1).view(torch.int8).to(dtype)
        return (
            levels.view(len(packed), blocks, _BLOCK).mul_(scales[:, :, None]).flatten(1)[:, :width]
        )

    def gains(self) -> Gains:
        return {2: Gains(0.5, 0.3, 0.1), 3: Gains(1, 0.7, 0.5)}.get(self.bits, Gains(1, 1, 1))


@dataclass(frozen=True)
class _Sparsifier(Compression):
    fraction: float = 0.1
    is_sparse: ClassVar[bool] = True

    def __post_init__(self) -> None:
        number_in("fraction", self.fraction, 0, 1, "(]")

    def _kept(self, width: int) -> int:
        return math.ceil(self.fraction * width)


@dataclass(frozen=True)
class TopK(_Sparsifier):
    """The `fraction` of the entries that are largest in size, with their 32-bit positions."""

    _is_keyless: ClassVar[bool] = True

    def encode(self, rows: Tensor, agents: range, round_: int) -> Tensor:
        places = rows.abs().topk(self._kept(rows.shape[1]), sorted=False).indices
        return torch.cat([to_bytes(places.int()), to_bytes(rows.gather(1, places))], dim=1)

    def decode(self, packed: Tensor, width: int, dtype: torch.dtype, round_: int) -> Tensor:
        split = 4 * self._kept(width)
        places, values = from_bytes(packed[:, :split], torch.int32), packed[:, split:]
        rows = packed.new_zeros(len(packed), width, dtype=dtype)
        return rows.scatter_(1, places.long(), from_bytes(values, dtype))

    def gains(self) -> Gains:
        return Gains(1, self.fraction, self.fraction**2)


@dataclass(frozen=True)
class RandomK(_Sparsifier):
    """A random `fraction` of the entries. Their positions follow from `seed` and are not sent."""

    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("seed", self.seed, 0)

    def _places(self, width: int, round_: int) -> Tensor:
        rng = np.random.default_rng([self.seed, round_])
        return torch.from_numpy(rng.choice(width, self._kept(width), replace=False))

    def encode(self, rows: Tensor, agents: range, round_: int) -> Tensor:
        return to_bytes(rows[:, self._places(rows.shape[1], round_)])

    def decode(self, packed: Tensor, width: int, dtype: torch.dtype, round_: int) -> Tensor:
        rows = packed.new_zeros(len(packed), width, dtype=dtype)
        rows[:, self._places(width, round_)] = from_bytes(packed, dtype)
        return rows

    def gains(self) -> Gains:
        return Gains(1, 1, self.fraction)

    def usable(self, pull: Tensor, round_: int) -> Tensor:
        """All agents refresh the same entries. The others may be stale for very long."""
        places, fresh = self._places(pull.shape[1], round_), torch.zeros_like(pull)
        fresh[:, places] = pull[:, places]
        return fresh
