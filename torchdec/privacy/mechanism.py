"""A private step: Poisson batches, clipped gradients and noise, paid for beforehand."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import choose, number_in, whole_number
from .._torch import uncompiled
from ..agents import Agents
from ..agents.tensors import tensors_of
from ..errors import InputError
from ..network import Cause, Summary
from ..network.multi_rank_agents import inner_module, is_sharded
from .budget import Budget
from .clipping import ClippedSum
from .model_checks import refuse_known_faults, try_on_three_rows
from .noise import OwnNoise, PairwiseNoise
from .row_gradients import Batch, Losses, trained_parameters

Fetch = Callable[[Tensor], Batch]  # from row numbers; it must treat each row by itself

NOISES = ("own", "pairwise")
_MOST_RATES = 8  # with more, each is rounded up for the accountant, which takes time for each


class Mechanism:
    """Agent i's gradient is `(Σ clipped / q_i + clip · noise) / mean shard size`, at its rate q_i.

    Attributes:
        rates: Each local agent's chance of taking a row into a batch.
        multipliers: The accountant's, for those rates.
    """

    def __init__(
        self,
        model: nn.Module,
        budget: Budget,
        shards: Sequence[Any],
        batch_size: int | None,
        steps: int,
        clip: float,
        noise: str,
        colluders: int,
    ) -> None:
        """All ranks. A `batch_size` of None takes all rows."""
        self._budget, network = budget, budget.network
        with network.ranks.together(Cause.SETTINGS):
            self._clip = number_in("clip", clip, 0, math.inf, "()")
            steps, noise = whole_number("steps", steps), choose("noise", noise, NOISES)
            colluders = whole_number("colluders", colluders, 0)
            batch = math.inf if batch_size is None else whole_number("batch_size", batch_size)
            self._shards = _checked_shards(shards, len(network.local))
        network.ranks.require_same({"clip": self._clip, "noise": noise, "colluders": colluders})
        with network.ranks.together(Cause.MODEL):
            self._source = _checked_model(model, len(network.local))
            self._plain = self._source[0] if isinstance(self._source, Agents) else self._source
            refuse_known_faults(self._plain)
        self._trained = trained_parameters(self._source)
        own = [len(shard) for shard in self._shards]
        self.sizes = np.concatenate(network.ranks.values(Summary.SIZES, own))
        rates = np.minimum(batch / self.sizes, 1)
        self.rates = accounted = rates[network.local]
        if len(np.unique(rates)) > _MOST_RATES:
            accounted = np.exp2(np.ceil(4 * np.log2(self.rates)) / 4).clip(self.rates, 1)
        with network.ranks.together(Cause.FOLDER):
            self.multipliers = budget.plan(accounted, steps)
        parts = network, budget.secret, self.multipliers / self.rates
        self.noise = PairwiseNoise(*parts, colluders) if noise == "pairwise" else OwnNoise(*parts)
        self._sum = ClippedSum(self._plain, self._clip)
        self._tried: object = None

    def try_model(self, losses: Losses, fetch: Fetch) -> None:
        """Raise if the model or the loss is unfit. It is tried again when its mode changes."""
        inner = self._source.module if isinstance(self._source, Agents) else self._source
        modes = [layer.training for layer in inner.modules()]
        if list(map(id, trained_parameters(self._source))) != list(map(id, self._trained)):
            raise InputError(
                "Other parameters train now than when the private gradients were set up. Set them "
                "up again, with the same ledger."
            )
        if self._tried == modes:
            return
        for layer, is_training in zip(self._plain.modules(), modes, strict=True):
            layer.training = is_training
        refuse_known_faults(self._plain)
        shard = max(self._shards, key=len)
        with _own_generators(), torch.enable_grad():
            rows = shard[torch.linspace(0, len(shard) - 1, 3).long()]
            try_on_three_rows(self._plain, losses, fetch(rows))
        self._tried = modes

    def set_gradients(self, losses: Losses, fetch: Fetch, factor: float = 1.0) -> Tensor:
        """All ranks. Spend a step of the budget, and return the exact losses of its rows."""
        budget, local = self._budget, self._budget.network.local
        self.try_model(losses, fetch)
        self.noise.prepare()
        budget.spend_step()
        like, widths = self._trained[0], self._sum.widths
        matrix, seen = like.new_empty(len(local), sum(widths)), []
        with _own_generators(), torch.enable_grad():
            for place, agent in enumerate(local):
                total, own_losses = self._clipped_sum(losses, fetch, place, agent)
                noise = self.noise.draw(agent, len(total), budget.steps_left)
                unit = self.noise.own[agent] * self._clip
                matrix[place] = noise.add_(total.cpu(), alpha=1 / (self.rates[place] * unit))
                matrix[place] *= unit * factor / self.sizes.mean()
                seen.append(own_losses)
        for parameter, own in zip(self._trained, matrix.split(widths, 1), strict=True):
            parameter.grad = own.reshape(parameter.shape).to(parameter.dtype)
        return torch.cat(seen)

    def _clipped_sum(
        self, losses: Losses, fetch: Fetch, place: int, agent: int
    ) -> tuple[Tensor, Tensor]:
        secret, step, shard = self._budget.secret, self._budget.steps_left, self._shards[place]
        if isinstance(self._source, Agents):
            stacked = tensors_of(self._source.module)
            for name, tensor in tensors_of(self._plain).items():
                tensor.data = stacked[name].data[place]
        is_taken = secret.uniform(len(shard), agent, "batch", step) < self.rates[place]
        rows = torch.from_numpy(shard.numpy()[is_taken])
        # With a known seed, one more row would shift the dropout masks of all rows after it.
        reseed = functools.partial(secret.seed_torch, self._trained[0].device, agent, step)
        reseed("batch")
        batch = fetch(rows) if len(rows) else (rows,)
        return self._sum(losses, batch, reseed)


def _own_generators() -> Any:
    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    return torch.random.fork_rng(devices=gpus)


def _checked_shards(shards: Sequence[Any], count: int) -> list[Tensor]:
    if len(shards) != count:
        raise InputError(
            f"There are {len(shards)} shards, but this process hosts {count} agents. Give the row "
            "numbers of each of its own agents, as in [shards[k] for k in network.local]."
        )
    own = [torch.as_tensor(shard, device="cpu") for shard in shards]
    for rows in own:
        is_listed = rows.ndim == 1 and len(rows) and rows.dtype in (torch.int32, torch.int64)
        if not is_listed:
            raise InputError("Each shard must be a list of row numbers, and none may be empty.")
    if len(torch.cat(own).unique()) < sum(map(len, own)):
        raise InputError("A row is listed twice, and so would not be hidden. List each row once.")
    return own


def _checked_model(model: nn.Module, count: int) -> nn.Module:
    model = uncompiled(model)
    if inner_module(model) is not model or any(map(is_sharded, model.parameters())):
        raise InputError("An agent that spans several ranks cannot clip its rows. Use one rank.")
    holds_agents = any(isinstance(layer, Agents) for layer in model.modules())
    if not isinstance(model, Agents) and (count > 1 or holds_agents):
        raise InputError(
            f"This process hosts {count} agents. Pass td.Agents(model, network) as the model."
        )
    return model
