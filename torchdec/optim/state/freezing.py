"""Gives all agents one value of a parameter that is frozen after it has trained."""

import itertools
from typing import Any

from torch import Tensor

from ...network import Network, Summary
from .parameters import is_trained, with_agents
from .repair import PresentAgents
from .rows import Group


def average_newly_frozen(groups: list[Group], state: dict[Tensor, Any], network: Network) -> None:
    """No later step would bring its copies together. A group lists those done in "averaged"."""
    frozen = []
    for group in groups:
        places = [k for k, parameter in enumerate(group["params"]) if not is_trained(parameter)]
        done = [place for place in group.pop("averaged", ()) if place in places]
        group.update({"averaged": done} if done else {})
        frozen += [(group, place) for place in places if place not in done]
    new = [k for k, (group, place) in enumerate(frozen) if state.get(group["params"][place])]
    if frozen and network.membership:  # a rank that has just joined has no state to tell by
        new = sorted(set(itertools.chain(*network.ranks.values(Summary.SIGNALS, new))))
    copies = []
    for group, place in map(frozen.__getitem__, new):
        group.setdefault("averaged", []).append(place)
        copies.append(with_agents(group["params"][place]))
    present = PresentAgents.of(network)
    for own, is_alike in zip(copies, present.alike(copies), strict=True):
        if not is_alike:
            own.copy_(present.mean(own.reshape(len(own), -1)).view(own.shape[1:]))
