"""False messages. An attack sees all honest rows, and may tell each receiver something else."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import choose
from ..._random import derive_seed
from ...config.sections import load_code
from ...errors import InputError
from ...topology.arcs import Arcs

_LARGE = 100  # the deviation of `noise`


class Liars:
    """What `Router.liars` holds."""

    def __init__(self, agents: list[int], attack: Any, seed: int) -> None:
        self.agents, self.step, self._seed = agents, 0, seed
        known: dict[str, Callable[..., Tensor]] = {
            "noise": self._noise,
            "sign_flip": lambda honest, *_: -honest.mean(0),
            "alie": lambda honest, *_: honest.mean(0) - 2 * honest.std(0, correction=0),
            "dissensus": self._dissensus,
        }
        if isinstance(attack, str) and ":" not in attack:
            self._attack = known[choose("liars.attack", attack, known)]
            return
        own = load_code("liars.attack", attack)[1] if isinstance(attack, str) else attack
        if not callable(own):
            raise InputError(f"liars.attack is {attack!r}. Give a name, or a function.")
        self._attack = lambda honest, *_: own(honest)

    def messages(self, rows: Tensor, arcs: Arcs) -> Tensor:
        """`[receivers, liars, entries]`, or what broadcasts to that."""
        honest = ~np.isin(np.arange(len(rows)), self.agents)
        told = self._attack(rows[torch.from_numpy(honest)], rows, honest, arcs)
        try:
            return told.expand(len(rows), len(self.agents), rows.shape[1])
        except (RuntimeError, AttributeError) as error:
            raise InputError(
                f"liars.attack must return a tensor of {rows.shape[1]} entries, or a row of them "
                f"for each liar, or those for each receiver: {error}."
            ) from error

    def _noise(self, honest: Tensor, *_: Any) -> Tensor:
        rng = torch.Generator().manual_seed(derive_seed(self._seed, self.step, 11))
        noise = torch.randn(len(self.agents), honest.shape[1], generator=rng)
        return _LARGE * noise.to(honest)

    def _dissensus(self, _: Tensor, rows: Tensor, honest: np.ndarray, arcs: Arcs) -> Tensor:
        """Together, an agent's lying neighbours cancel the pull of its honest ones."""
        is_true = honest[arcs.senders]
        ends = [
            torch.from_numpy(own[is_true]).to(rows.device) for own in (arcs.senders, arcs.receivers)
        ]
        pull = torch.zeros_like(rows).index_add_(0, ends[1], rows[ends[0]] - rows[ends[1]])
        lying = np.bincount(arcs.receivers[~is_true], minlength=len(rows)).clip(1)
        return (rows - pull / torch.from_numpy(lying).to(rows)[:, None])[:, None]
