"""The Base-(k+1) graph: a sequence that gives any number of agents their exact mean.

Takezawa, Sato, Bao, Niwa and Yamada, "Beyond Exponential Graph: Communication-Efficient Topologies
for Decentralized Learning via Finite-time Convergence", Algorithms 1 to 3.
"""

import itertools
from collections.abc import Sequence

import scipy.sparse as sp

from .._checks import whole_number
from .arcs import check_size
from .graph import Topology
from .varying import TopologySequence, sequence

Round = list[tuple[int, int, float]]  # edges and their weights


def base(n: int, degree: int = 1) -> TopologySequence:
    """In each round an agent has at most `degree` neighbours, k in the paper.

    One pass through the sequence, of at most `2 log_{k+1} n + 2` rounds, leaves all with the mean.
    """
    check_size(n, n * min(whole_number("degree", degree), check_size(n)))
    degree = min(degree, max(n - 1, 1))
    size = _split(n, degree)[1]
    groups = [_simple(range(start, start + size), degree) for start in range(0, n, size)]
    across = [_by_digits(range(place, n, size), degree) for place in range(size)]
    rounds = min(_joined(groups) + _joined(across), _simple(range(n), degree), key=len)
    return sequence(_as_topology(n, edges) for edges in rounds or [[]])


def _split(n: int, degree: int) -> tuple[list[int], int]:
    """n's factors of at most `degree + 1`, smallest first, and what they leave."""
    factors = []
    for factor in range(degree + 1, 1, -1):
        while n % factor == 0:
            factors.append(factor)
            n //= factor
    return factors[::-1], n


def _by_digits(agents: Sequence[int], degree: int) -> list[Round]:
    """The paper's hyper-hypercube. Each round averages among agents that differ in one digit."""
    rounds, stride = [], 1
    for factor in _split(len(agents), degree)[0]:
        span = stride * factor
        firsts = (place for place in range(len(agents)) if place % span < stride)
        rounds.append([e for k in firsts for e in _clique(agents[k : k + span : stride])])
        stride = span
    return rounds


def _simple(agents: range, degree: int) -> list[Round]:
    """Blocks by the digits of n in base k + 1 average inside, trade with each other, and again."""
    if _split(len(agents), degree)[1] == 1:
        return _by_digits(agents, degree)
    blocks = _blocks(agents, degree)
    wholes = [range(parts[0].start, parts[-1].stop) for parts in blocks]
    inside = [_by_digits(whole, degree) for whole in wholes]
    rounds = [
        [edge for own in inside if own for edge in own[k % len(own)]] for k in range(len(inside[0]))
    ]
    again = [_joined([_by_digits(p, degree) for p in parts]) for parts in blocks]
    for turn in range(len(again[0]) + 1):
        edges = _trade(blocks[turn], agents.stop, degree) if turn < len(blocks) - 1 else []
        for number, own in enumerate(again):
            own, since = own or inside[number], turn - min(number + 1, len(blocks) - 1)
            edges += own[since % len(own)] if own and since >= 0 else []
        rounds.append(edges)
    return rounds


def _blocks(agents: range, degree: int) -> list[list[range]]:
    """For each digit a at the place p, a parts of (k + 1)^p agents."""
    blocks = []
    while agents:
        size = 1
        while size * (degree + 1) <= len(agents):
            size *= degree + 1
        blocks.append([agents[k * size : (k + 1) * size] for k in range(len(agents) // size)])
        agents = agents[size * len(blocks[-1]) :]
    return blocks


def _trade(parts: list[range], end: int, degree: int) -> Round:
    """Each later agent meets one agent of each part, which gives every part the mean of all."""
    later = range(parts[-1].stop, end)
    weight = len(parts[0]) / (end - parts[0].start)
    edges = [(agent, part[-1 - k], weight) for k, agent in enumerate(later) for part in parts]
    idle = [agent for part in parts for agent in part[: -len(later)]]
    cliques = (idle[k : k + degree + 1] for k in range(0, len(idle), degree + 1))
    return edges + [edge for clique in cliques for edge in _clique(clique)]


def _clique(agents: Sequence[int]) -> Round:
    return [(u, v, 1 / len(agents)) for u, v in itertools.combinations(agents, 2)]


def _joined(sequences: list[list[Round]]) -> list[Round]:
    """Equally long sequences on separate agents, side by side."""
    return [[edge for own in rounds for edge in own] for rounds in zip(*sequences, strict=True)]


def _as_topology(n: int, edges: Round) -> Topology:
    senders, receivers, weights = zip(*edges, (0, 0, 0.0), strict=True)
    half = sp.csr_array((weights, (senders, receivers)), (n, n))
    matrix = half + half.T
    own = sp.diags_array(1 - matrix.sum(1))
    return Topology.from_matrix(matrix + own, require_connected=False)
