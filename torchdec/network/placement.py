"""Which rank hosts which agents, and which parameters have a row per agent or are never sent."""

import numpy as np
import torch

from ..errors import InputError

_STACKED, _UNSENT = "_torchdec_stacked", "_torchdec_personal"


class Placement:
    """Contiguous blocks of agents, one per rank, whose sizes differ by at most one."""

    def __init__(self, agents: int, ranks: int, rank: int) -> None:
        if ranks > agents:
            raise InputError(
                f"There are {ranks} processes but only {agents} agents, and every process needs "
                f"an agent. Start at most {agents} processes, or use a larger graph."
            )
        sizes = agents // ranks + (np.arange(ranks) < agents % ranks)
        self.bounds = np.concatenate([[0], np.cumsum(sizes)])
        self.rank = rank
        self.local = self.block(rank)

    def block(self, rank: int) -> range:
        return range(int(self.bounds[rank]), int(self.bounds[rank + 1]))

    def owners(self, agents: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.bounds, agents, side="right") - 1


def name_agents(block: range) -> str:
    return f"agent {block[0]}" if len(block) == 1 else f"agents {block[0]}-{block[-1]}"


class StackedParameter(torch.nn.Parameter):
    """A parameter with a row per local agent. Copies keep the class, and pickles the mark."""

    def __new__(cls, data: torch.Tensor, requires_grad: bool = True) -> "StackedParameter":
        parameter = super().__new__(cls, data, requires_grad)
        mark_stacked(parameter)
        return parameter

    def __deepcopy__(self, memo: dict[int, object]) -> torch.Tensor:
        copy = super().__deepcopy__(memo)
        if not is_sent(self):
            mark_unsent(copy)
        return copy


def mark_stacked(parameter: torch.Tensor) -> None:
    setattr(parameter, _STACKED, True)


def is_stacked(parameter: torch.Tensor) -> bool:
    return getattr(parameter, _STACKED, False)


def mark_unsent(parameter: torch.Tensor) -> None:
    setattr(parameter, _UNSENT, True)


def is_sent(parameter: torch.Tensor) -> bool:
    return not getattr(parameter, _UNSENT, False)


def is_shared(rows: torch.Tensor) -> bool:
    """Whether several agents' rows are one piece of memory, as those of a frozen base are."""
    return rows.layout == torch.strided and rows.ndim > 0 and len(rows) > 1 and rows.stride(0) == 0


def unshare(parameter: torch.Tensor) -> None:
    if is_shared(parameter):
        parameter.data = parameter.data.contiguous()


@torch.no_grad()
def copy_rows(rows: torch.Tensor, values: torch.Tensor) -> None:
    """`rows.copy_(values)`. Shared rows stay so if the values are all alike."""
    if is_shared(rows) and (is_shared(values) or bool((values == values[:1]).all())):
        rows[0].copy_(values[0])
    else:
        unshare(rows)
        rows.copy_(values)
