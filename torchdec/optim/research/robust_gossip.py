"""Gossip in which no few neighbours can pull an agent far."""

from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import laplacian
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._checks import choose, whole_number
from ...errors import InputError
from ...network import Network
from ...network.exchange.blocks import runs
from ..base import DecentralizedOptimizer
from ..mixing import Neighbours, StateLink
from ..signatures import Options
from ..state import Rows
from ..tuning import Analysis, Traits

_MOST_AGENTS = 3000
_ENTRIES_AT_ONCE = 2**22  # of the differences between a block of agents and their neighbours


class _Scratch(NamedTuple):
    wire: Neighbours
    link: StateLink
    places: tuple[np.ndarray, np.ndarray]  # of each incoming arc: its agent, and its number there
    degrees: Tensor


class RobustGossip(DecentralizedOptimizer[_Scratch]):
    """Gossip SGD on an undirected graph that withstands b liars among each agent's neighbours.

        z = x − α g        x⁺ = prox(z_i + η Σ_j clip(z_j − z_i, τ_i), α)

    τ_i is the length of the difference that comes after the 2b longest, and η is 1 over the largest
    eigenvalue of the graph's Laplacian. This is the clipping rule of Gaucher, Dieuleveut and
    Hendrikx, "Unified Breakdown Analysis for Byzantine Robust Gossip". It is not exact, and with
    small batches it needs momentum. The honest agents' Laplacian must have a second eigenvalue
    above 4b. As b liars lower it by b at most, a graph whose own is not above 5b is refused.

    Args:
        tolerate: b.
        rule: With "trimmed_mean", an agent instead leaves out the b largest and the b smallest
            differences of each entry.
    """

    traits = Traits(weights="symmetric")
    gossip_step: float

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float,
        *,
        tolerate: int = 2,
        rule: Literal["clip", "trimmed_mean"] = "clip",
        **options: Unpack[Options],
    ) -> None:
        self._liars = whole_number("tolerate", tolerate, 0)
        self._rule = choose("rule", rule, ("clip", "trimmed_mean"))
        super().__init__(params, network, lr, **options)

    def shared_options(self) -> dict[str, Any]:
        return {"tolerate": self._liars, "rule": self._rule}

    def settings_for(self, graph: Analysis) -> dict[str, Any]:
        if graph.size == 1:
            return {"gossip_step": 0.0}
        if graph.size > _MOST_AGENTS:
            raise InputError(f"RobustGossip takes at most {_MOST_AGENTS} agents. Use fewer.")
        links = (np.ones(len(graph.senders)), (graph.receivers, graph.senders))
        values = np.linalg.eigvalsh(laplacian(sp.coo_array(links, (graph.size,) * 2)).toarray())
        if values[1] < 5 * self._liars + 1e-9:
            raise InputError(
                f"This graph cannot tolerate {self._liars} liars: its Laplacian has the gap "
                f"{values[1]:.3g}, which must be above {5 * self._liars}. Add links or agents, or "
                "lower tolerate. A complete graph's is its number of agents."
            )
        return {"gossip_step": 1 / float(values[-1])}

    def make_scratch(self, rows: Rows, wire: Neighbours) -> _Scratch:
        graph = wire.graph
        agents = graph.receivers[wire.incoming] - self.network.local.start
        places = agents, np.arange(len(agents)) - np.searchsorted(agents, agents)
        most = max(np.bincount(graph.receivers, minlength=1).max(), 2 * self._liars + 1)
        wire.numbers.setdefault("clipped", np.zeros((rows.count, most)))
        degrees = torch.from_numpy(np.bincount(agents, minlength=rows.count)).to(rows.like().device)
        return _Scratch(wire, wire.link("x"), places, degrees)

    def update(self, rows: Rows, gradient: Tensor) -> None:
        wire, link, (agents, numbers), degrees = self.scratch
        z, clipped = rows.descend(rows.read(), gradient), wire.numbers["clipped"]
        link.receive()
        blocks = runs(rows.count, max(_ENTRIES_AT_ONCE // (clipped.shape[1] * rows.width), 1))
        arcs = [slice(*np.searchsorted(agents, [own.start, own.stop])) for own in blocks]
        for own, into, heard in zip(blocks, arcs, link.differences_in(arcs), strict=True):
            apart = z.new_zeros(*clipped[own].shape, rows.width)
            # What is not finite counts as very far, and so is cut like any other lie.
            heard.nan_to_num_(1e15, 1e15, -1e15).clamp_(-1e15, 1e15)
            apart[agents[into] - own.start, numbers[into]] = heard
            kept = self._kept_shares(apart, degrees[own])
            clipped[own] += (1 - kept.mean(2)).cpu().numpy()
            z[own].add_(apart.mul_(kept).sum(1), alpha=self.gossip_step)
        rows.commit()

    def _kept_shares(self, apart: Tensor, degrees: Tensor) -> Tensor:
        """Of `[agents, neighbours, entries]`, in which zeros fill up the rows of a lower degree."""
        if self._rule == "clip":
            lengths = apart.norm(dim=2)
            bound = lengths.topk(2 * self._liars + 1).values[:, -1:]
            return torch.where(lengths > bound, bound / lengths, 1)[..., None]
        is_arc = (torch.arange(apart.shape[1], device=apart.device) < degrees[:, None])[..., None]
        order = apart.where(is_arc, torch.inf).argsort(1).argsort(1)
        return ((order >= self._liars) & (order < degrees[:, None, None] - self._liars)).to(apart)

    def clipped_shares(self) -> dict[tuple[int, int], float]:
        """By local agent and neighbour, the mean share that was cut off their difference."""
        if not self._progress.steps:
            return {}
        self._laid_out()
        wire, graph = self.scratch.wire, self.scratch.wire.graph
        arcs = zip(
            *(own[wire.incoming].tolist() for own in (graph.receivers, graph.senders)), strict=True
        )
        shares = wire.numbers["clipped"][self.scratch.places] / wire.round
        return dict(zip(arcs, shares.tolist(), strict=True))
