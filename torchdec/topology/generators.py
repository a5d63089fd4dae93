"""The usual graphs, with default weights."""

from collections.abc import Sequence

import numpy as np

from .._checks import whole_number
from ..errors import InputError
from .arcs import Arcs, check_size
from .graph import Topology, from_arcs


def from_ends(size: int, senders: np.ndarray, receivers: np.ndarray, directed: bool) -> Topology:
    return from_arcs(Arcs.between(size, senders, receivers, both_ways=not directed), directed)


def circulant(n: int, offsets: Sequence[int], directed: bool) -> Topology:
    check_size(n, n * len(offsets))
    senders = np.repeat(np.arange(n), len(offsets))
    return from_ends(n, senders, (senders + np.tile(offsets, n)) % n, directed)


def powers_of_two(n: int) -> list[int]:
    return [2**k for k in range((check_size(n) - 1).bit_length())]


def ring(n: int, directed: bool = False) -> Topology:
    """Agent i is linked to i + 1, and the last to the first.

    >>> ring(4, directed=True)
    Topology(4 agents, 4 edges, directed)
    """
    return circulant(check_size(n), [1], directed)


def exponential(n: int, directed: bool = True) -> Topology:
    """Agent i sends to i + 1, i + 2, i + 4, ... (mod n)."""
    return circulant(n, powers_of_two(n), directed)


def hypercube(n: int) -> Topology:
    """Agents are linked if their numbers differ in one bit. n must be a power of two."""
    bits = powers_of_two(n)
    if n != 2 ** len(bits):
        raise InputError(
            f"A hypercube needs a power of two of agents, but got {n}. Use {bits[-1]} or "
            f"{2 * bits[-1]} agents, or the exponential graph, which takes any number."
        )
    senders = np.repeat(np.arange(check_size(n, n * len(bits))), len(bits))
    return from_ends(n, senders, senders ^ np.tile(bits, n).astype(int), directed=False)


def complete(n: int) -> Topology:
    """Every agent is linked to every other."""
    return circulant(n, range(1, check_size(n)), directed=False)


def line(n: int) -> Topology:
    """Agent i is linked to i + 1."""
    agents = np.arange(check_size(n))
    return from_ends(n, agents[:-1], agents[1:], directed=False)


def star(n: int) -> Topology:
    """Agent 0 is linked to each of the n − 1 others."""
    agents = np.arange(check_size(n))
    return from_ends(n, np.zeros_like(agents), agents, directed=False)


def grid(rows: int, columns: int) -> Topology:
    """A lattice, numbered row by row."""
    cells = _cells(rows, columns)
    senders = np.append(cells[:-1], cells[:, :-1])
    return from_ends(cells.size, senders, np.append(cells[1:], cells[:, 1:]), directed=False)


def torus(rows: int, columns: int) -> Topology:
    """A lattice whose opposite borders are joined."""
    cells = _cells(rows, columns)
    receivers = np.append(np.roll(cells, 1, axis=0), np.roll(cells, 1, axis=1))
    return from_ends(cells.size, np.append(cells, cells), receivers, directed=False)


def _cells(rows: int, columns: int) -> np.ndarray:
    size = check_size(whole_number("rows", rows) * whole_number("columns", columns))
    return np.arange(size).reshape(rows, columns)


def random(n: int, edges: int | None = None, *, directed: bool = False, seed: int = 0) -> Topology:
    """A (strongly) connected graph with exactly `edges` edges or arcs, 2n by default.

    It is a random tree, or a random cycle if directed, plus uniformly drawn edges. The same seed
    gives the same graph on every rank.
    """
    n = check_size(n)
    least = n if directed and n > 1 else n - 1
    most = n * (n - 1) // (1 if directed else 2)
    edges = min(2 * n, most) if edges is None else whole_number("edges", edges, 0)
    if not least <= edges <= most:
        raise InputError(
            f"A connected graph of {n} agents has {least} to {most} edges, but edges is {edges}."
        )
    check_size(n, edges if directed else 2 * edges)
    rng = np.random.default_rng(whole_number("seed", seed, 0))

    def encode(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        keys = u * n + v if directed else np.minimum(u, v) * n + np.maximum(u, v)
        return keys[u != v]

    order = rng.permutation(n)
    if directed:
        keys = encode(order, np.roll(order, 1))
    else:
        keys = encode(order[1:], order[rng.integers(np.arange(1, n))])
    while len(keys) < edges:
        keys = np.append(keys, encode(*rng.integers(n, size=(2, 2 * edges))))
        keys = keys[np.sort(np.unique(keys, return_index=True)[1])][:edges]
    return from_ends(n, *np.divmod(keys, n), directed=directed)
