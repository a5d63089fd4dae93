"""The noise of a step: each agent's own, and that which two neighbours add with opposite signs."""

import hashlib
import json

import numpy as np
from torch import Tensor

from ..network import Network, Summary
from ..topology.arcs import Arcs
from ..topology.varying import union_of
from .libraries import x25519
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
        """`step` must never come twice."""
        return self._secret.normal(width, agent, "noise", step).mul_(float(self.own[agent]))


class PairwiseNoise(OwnNoise):
    """Keys are made anew in each process and whenever agents leave or join, and never stored."""

    def __init__(
        self, network: Network, secret: Secret, needed: np.ndarray, colluders: int
    ) -> None:
        require_affordable(network.size, colluders, network.ranks.is_elastic)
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
            noise.add_(secret.normal(width, step), alpha=sign * self.pair)
        return noise

    def _agree(self) -> None:
        network, self._agreements = self._network, self._agreements + 1
        private = {
            agent: x25519.X25519PrivateKey.from_private_bytes(
                self._secret.key(agent, "key", self._agreements)
            )
            for agent in network.local
        }
        own = [
            [agent, needed, key.public_key().public_bytes_raw().hex()]
            for (agent, key), needed in zip(private.items(), self._needed.tolist(), strict=True)
        ]
        told = {row[0]: row for rows in network.ranks.values(Summary.KEYS, own) for row in rows}
        present = np.array(network.alive)
        links = self._links_of(network.membership.graph if network.membership else network.topology)
        self._choose_levels(np.array([told[agent][1] for agent in present]), present, links)
        # One rank's levels, so that the last bits of a pair's noise cancel too.
        self.pair = network.ranks.first(Summary.SETTINGS, self.pair)
        job = hashlib.sha256(json.dumps(sorted(told.items())).encode()).hexdigest()
        self._shared = {agent: [] for agent in network.local}
        for pair in present[links].tolist():
            for sign, (agent, other) in zip((1, -1), (pair, pair[::-1]), strict=True):
                if agent in private:
                    public = x25519.X25519PublicKey.from_public_bytes(bytes.fromhex(told[other][2]))
                    agreed = Secret(private[agent].exchange(public))
                    self._shared[agent].append((sign, Secret(agreed.key(job, pair))))

    def _choose_levels(self, needed: np.ndarray, present: np.ndarray, links: np.ndarray) -> None:
        if self._levels_for != (asked := [needed.tolist(), present.tolist()]):
            own, self.pair = noise_levels(needed, links, self._colluders)
            self.own[present], self._levels_for = own, asked

    @staticmethod
    def _links_of(topology: object) -> np.ndarray:
        """`[links, 2]`. An arc in either direction makes a pair, as the secret needs no message."""
        arcs = union_of(topology).mixing.arcs  # type: ignore[arg-type]
        both = Arcs.between(arcs.size, arcs.senders, arcs.receivers, both_ways=True)
        return np.stack([both.senders, both.receivers], 1)[both.senders < both.receivers]
