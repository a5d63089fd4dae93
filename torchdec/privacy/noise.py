"""The noise of a step: each agent's own, and that which two neighbours add with opposite signs."""

from typing import Any

import numpy as np
from torch import Tensor

from ..errors import InputError
from ..network import Cause, Network, Summary
from ..topology.arcs import Arcs
from ..topology.varying import union_of
from .pair_levels import noise_levels, require_affordable
from .randomness import Secret


class OwnNoise:
    """Deviations are those in an estimate of a whole shard's sum, with a clip of 1.

    In that unit all agents' sums count alike in the objective, so a pair's noise cancels in it.

    Attributes:
        own: Every agent's deviation.
        pair: That of each link.
    """

    def __init__(self, network: Network, secret: Secret, needed: np.ndarray) -> None:
        """All ranks. `needed` hides a row of each local agent with no help from others."""
        self._network, self._secret, self._needed = network, secret, needed
        self.own = np.concatenate(network.ranks.as_at_set_up(Summary.SIZES, needed.tolist()))
        self.own[network.local] = needed
        self.pair = 0.0

    def prepare(self) -> None:
        """All ranks, before each step."""

    def draw(self, agent: int, width: int, step: int) -> Tensor:
        """In units of the agent's own deviation. `step` must never come twice."""
        return self._secret.normal(width, agent, "noise", step)


class PairwiseNoise(OwnNoise):
    """Keys are made anew in each process and whenever agents leave or join, and never stored."""

    def __init__(
        self, network: Network, secret: Secret, needed: np.ndarray, colluders: int
    ) -> None:
        self._ranks = network.ranks.of_agents
        # One process is a simulation, in which each agent stands for a site.
        self._holders = self._ranks if self._ranks.any() else np.arange(network.size)
        require_affordable(self._holders, colluders, network.ranks.can_lose_ranks)
        super().__init__(network, secret, needed)
        self._colluders, self._epoch, self._agreements = colluders, -1, 0
        self._levels_for: object = None
        self._choose_levels(self.own, np.arange(network.size), self._links_of(network.topology))
        self._shared: dict[int, list[tuple[int, Secret]]] = {}  # by agent: a sign and a secret

    def prepare(self) -> None:
        membership = self._network.membership
        if self._epoch != (epoch := membership.epoch if membership else 0):
            self._agree()
            self._epoch = epoch

    def draw(self, agent: int, width: int, step: int) -> Tensor:
        noise = super().draw(agent, width, step)
        for sign, secret in self._shared[agent]:
            noise.add_(secret.normal(width, step), alpha=sign * self.pair / self.own[agent])
        return noise

    def _agree(self) -> None:
        network, self._agreements = self._network, self._agreements + 1
        labels = {agent: (agent, "key", self._agreements) for agent in network.local}
        pairs = self._agree_on_levels()
        keys = self._keys_of_neighbours(labels, pairs)
        self._shared = {agent: [] for agent in network.local}
        for pair in pairs.tolist():
            for sign, (agent, other) in zip((1, -1), (pair, pair[::-1]), strict=True):
                if agent in labels:
                    agreed = self._secret.shared_with(keys[other], *labels[agent])
                    label = pair, [keys[member] for member in pair]
                    self._shared[agent].append((sign, Secret(agreed.key(*label))))

    def _agree_on_levels(self) -> np.ndarray:
        """Compute the levels for the agents that are present, and return their pairs."""
        network, present = self._network, np.array(self._network.alive)
        own = list(zip(network.local, self._needed.tolist(), strict=True))
        told = dict(pair for pairs in network.ranks.values(Summary.KEYS, own) for pair in pairs)
        needed = np.array([told[agent] for agent in present])
        links = self._links_of(network.membership.graph if network.membership else network.topology)
        self._choose_levels(needed, present, links)
        return present[links]

    def _keys_of_neighbours(self, labels: dict[int, Any], pairs: np.ndarray) -> dict[int, str]:
        """Public keys by agent, each from its owner, who must have computed the same levels.

        The other sites' needs were passed along, so a site on the way could have changed them.
        """
        ranks, local = self._network.ranks, self._network.local
        keys = {agent: self._secret.public_key(*label) for agent, label in labels.items()}
        near = pairs[np.isin(pairs, local).any(1)].flatten()
        peers = sorted(set(self._ranks[np.setdiff1d(near, local)].tolist()))
        levels = [self.pair, *self.own[self._network.alive].tolist()]
        told = ranks.swap_with(peers, Summary.KEYS, [list(keys.values()), levels])
        with ranks.together(Cause.SETTINGS):
            for rank, (own_keys, own_levels) in told.items():
                if len(own_levels) != len(levels) or not np.allclose(own_levels, levels, 1e-9, 0):
                    raise InputError(
                        f"{ranks.name(rank)} has computed other levels of noise than this site, so "
                        "some site has passed on false figures. Run the same version at every "
                        "site, or use own noise."
                    )
                keys |= zip(np.flatnonzero(self._ranks == rank).tolist(), own_keys, strict=True)
        return keys

    def _choose_levels(self, needed: np.ndarray, present: np.ndarray, links: np.ndarray) -> None:
        if self._levels_for != (asked := [needed.tolist(), present.tolist()]):
            own, self.pair = noise_levels(needed, links, self._holders[present], self._colluders)
            self.own[present], self._levels_for = own, asked

    @staticmethod
    def _links_of(topology: object) -> np.ndarray:
        """`[links, 2]`. An arc in either direction makes a pair, as the secret needs no message."""
        arcs = union_of(topology).mixing.arcs  # type: ignore[arg-type]
        both = Arcs.between(arcs.size, arcs.senders, arcs.receivers, both_ways=True)
        return np.stack([both.senders, both.receivers], 1)[both.senders < both.receivers]
